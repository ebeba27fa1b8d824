"""The size limits of an SBML model, with the files that it links to. Each refuses a file before it costs much."""

MAX_SBML_BYTES = 20_000_000
# They are counted again with submodels and with functions written out.
MAX_SBML_ELEMENTS = 300_000
# Elements that have an id. A problem file could not hold as many names.
MAX_SBML_IDS = 30_000
# Those of one element, with the namespaces that are declared around it.
MAX_SBML_ATTRIBUTES = 200
MAX_SBML_FILES = 100
MAX_SBML_NESTING = 200
MAX_SBML_OPERANDS = 2_000
MAX_SUBMODELS = 1_000
MAX_FLATTENING_SECONDS = 60
