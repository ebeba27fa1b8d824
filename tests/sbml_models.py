"""Writes small SBML models for tests, with formulas in libSBML's infix syntax."""

import libsbml

CORE = "http://www.sbml.org/sbml/level3/version2/core"
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
_LISTS = {
    "functionDefinition": "listOfFunctionDefinitions",
    "unitDefinition": "listOfUnitDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    **dict.fromkeys(("assignmentRule", "rateRule", "algebraicRule"), "listOfRules"),
    "constraint": "listOfConstraints",
    "reaction": "listOfReactions",
    "event": "listOfEvents",
    "comp:submodel": "comp:listOfSubmodels",
}


def math(formula):
    if formula is None or formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>' if formula else ""
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("\n")[2]


def tag(element, /, inner="", **attributes):
    values = {key: str(x).lower() if isinstance(x, bool) else x for key, x in attributes.items() if x is not None}
    return f"<{element} " + " ".join(f'{key}="{x}"' for key, x in values.items()) + f">{inner}</{element}>"


def compartment(name, size=1, *, constant=True, **more):
    return tag("compartment", id=name, size=size, constant=constant, **{"spatialDimensions": 3, **more})


def species(name, place="c", /, *, amount=None, concentration=None, as_amount=False, boundary=False, **more):
    flags = {"hasOnlySubstanceUnits": as_amount, "boundaryCondition": boundary, "constant": False}
    initial = {"initialAmount": amount, "initialConcentration": concentration}
    return tag("species", id=name, compartment=place, **initial, **flags | more)


def parameter(identifier, value=None, *, constant=True, **more):
    return tag("parameter", id=identifier, value=value, constant=constant, **more)


def variable(name, value=None):
    return parameter(name, value, constant=False)


def function(name, formula, annotation=""):
    return tag("functionDefinition", annotation + math(formula), id=name)


def initial(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def rule(name, formula):
    return tag("assignmentRule", math(formula), variable=name)


def rate(name, formula):
    return tag("rateRule", math(formula), variable=name)


def algebraic(formula):
    return tag("algebraicRule", math(formula))


def reaction(name, law, changes, **local):
    """`changes` maps species to signed stoichiometries, or to the id of a product's."""

    def side(kind, chosen):
        references = [
            tag("speciesReference", species=x, constant=False, id=n)
            if isinstance(n, str)
            else tag("speciesReference", species=x, constant=True, stoichiometry=abs(n))
            for x, n in chosen
        ]
        return tag(kind, "".join(references)) if references else ""

    consumed = [(x, n) for x, n in changes.items() if not isinstance(n, str) and n < 0]
    inner = side("listOfReactants", consumed) + side(
        "listOfProducts", [x for x in changes.items() if x not in consumed]
    )
    own = "".join(tag("localParameter", id=key, value=value) for key, value in local.items())
    inner += tag("kineticLaw", math(law) + (own and tag("listOfLocalParameters", own))) if law else ""
    return tag("reaction", inner, id=name, reversible=False)


def event(trigger, changes, *, held=True, persistent=True, from_trigger=True, more=""):
    assignments = "".join(tag("eventAssignment", math(value), variable=name) for name, value in changes.items())
    inner = tag("trigger", math(trigger), initialValue=held, persistent=persistent) + more
    return tag("event", inner + tag("listOfEventAssignments", assignments), useValuesFromTriggerTime=from_trigger)


def submodel(name, definition):
    return tag("comp:submodel", **{"comp:id": name, "comp:modelRef": definition})


def link(name, source, reference=None):
    attributes = {"comp:id": name, "comp:source": source, "comp:modelRef": reference}
    return tag("comp:listOfExternalModelDefinitions", tag("comp:externalModelDefinition", **attributes))


def lists(*elements):
    found = dict.fromkeys(_LISTS.values(), "")
    for element in elements:
        found[_LISTS[element[1:].split()[0]]] += element + "\n"
    return "\n".join(tag(name, inner) for name, inner in found.items() if inner)


def model(*elements, beside="", root="", notes="", **attributes):
    """The text of a file. `beside` follows the model, and `root` has more attributes of the root."""
    body = tag("model", notes + lists(*elements), **{"id": "main", **attributes}) + beside
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="{CORE}" level="3" version="2" {root}>{body}</sbml>'
