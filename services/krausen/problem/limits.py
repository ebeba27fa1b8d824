"""The size limits of a problem. Each is far above real use, and refuses a mistake before it costs time or memory."""

MAX_PROBLEM_BYTES = 2_000_000

MAX_NESTING = 20
MAX_ALIASES = 10_000
# Keys, values, lists and mappings, with every alias written out.
MAX_VALUES = 50_000
MAX_EXPRESSION_LENGTH = 100_000
MAX_PARENTHESES = 1_000
MAX_NAME_LENGTH = 200

# In any one list or mapping.
MAX_ITEMS = 10_000
MAX_ENTRIES = {
    "states": 1_000,
    "algebraics": 1_000,
    "controls": 1_000,
    "parameters": 10_000,
    "inputs": 1_000,
    "expressions": 10_000,
    "events": 1_000,
}
MAX_STATES_TIMES_SCENARIOS = 100_000
MAX_PHASES = 100
MAX_CONSTRAINTS = 5_000

MAX_STEPS = 5_000_000
MAX_SUBSTEPS = 10_000
MAX_STATES_TIMES_STEPS = 30_000_000
MAX_CONTROLS_TIMES_STEPS = 30_000_000
MAX_STEPS_TIMES_SUBSTEPS = 100_000_000
