"""What cannot be imported is refused by name, and a file reaches nothing outside its folder."""

import os

import pytest
from sbml_models import (
    COMP,
    algebraic,
    compartment,
    event,
    function,
    initial,
    link,
    lists,
    math,
    model,
    parameter,
    rate,
    reaction,
    rule,
    species,
    submodel,
    tag,
    variable,
)

import krausen
from krausen.problem.sbml import limits

X = variable("x", 1)
CELL = compartment("c"), species("A", amount=1)
PACKAGE = 'xmlns:p="http://www.sbml.org/sbml/level3/version1/{}/version1" p:required="{}"'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
LEVEL_1 = '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model/></sbml>'
FAST = model(*CELL, reaction("r", "A", {"A": -1})).replace('reversible="', 'fast="true" reversible="')
# A parameter that replaces what its submodel does not have.
MISFIT = parameter(
    "k",
    1,
    inner=tag(
        "comp:listOfReplacedElements", tag("comp:replacedElement", **{"comp:submodelRef": "a", "comp:idRef": "z"})
    ),
)
DOUBLING = [function(f"f{i + 1}", f"lambda(x, f{i}(x)/f{i}(x))") for i in range(40)]


def nested(submodels):
    """Models m0, m1... of which each has the submodels that `submodels` gives for it."""
    parts = [tag("comp:modelDefinition", lists(X, *each), id=f"m{i}") for i, each in enumerate(submodels)]
    return model(submodel("top", "m0"), beside=tag("comp:listOfModelDefinitions", "".join(parts)), root=COMP)


REFUSED = {
    "events with a delay": model(X, event("time > 1", {"x": "2"}, more=tag("delay", math("1")))),
    "events with a priority": model(X, event("time > 1", {"x": "2"}, more=tag("priority", math("1")))),
    "waits for 'x == 2'": model(X, rate("x", "1"), event("x == 2", {"x": "0"})),
    r"rate rule 'x': the function delay\(\)": model(X, rate("x", "delay(x, 1)")),
    "reaction 'r': fast reactions": FAST.replace("version2", "version1").replace('version="2"', 'version="1"'),
    "flux balance": model(X, root=PACKAGE.format("fbc", "false")),
    "package 'qual'": model(X, root=PACKAGE.format("qual", "true")),
    "draws a random number": model(function("normal2", "lambda(m, s, m)", RANDOM), X, rate("x", "normal2(0, 1)")),
    "Level 1": LEVEL_1,
    "reaction 'r': it has no kinetic law": model(*CELL, reaction("r", None, {"A": -1})),
    "parameter 'k' has no value": model(X, parameter("k"), rate("x", "k")),
    "compartment 'c' has no value": model(compartment("c", None), CELL[1], reaction("r", "1", {"A": -1})),
    "'k' is not defined": model(X, rate("x", "k")),
    "'x' is used twice": model(X, X),
    "declared constant": model(parameter("x", 1), rate("x", "1")),
    "a rate rule determines 'x' already": model(X, rate("x", "1"), rule("x", "1")),
    "has a rule, and the reaction 'r'": model(*CELL, rate("A", "1"), reaction("r", "1", {"A": -1})),
    "index is above 1": model(X, rate("x", "1"), algebraic("x - time")),
    "leave open which of x, y": model(X, variable("y", 1), algebraic("x + y")),
    "does not satisfy them": model(X, parameter("k"), algebraic("x^2 - 4"), initial("k", "x")),
    "initial values form a cycle": model(X, rate("x", "1"), parameter("k"), initial("k", "x"), initial("x", "k")),
    "expressions form a cycle": model(X, variable("y"), rule("x", "y"), rule("y", "x")),
    "rateOf needs the rate of 'x'": model(X, variable("y"), rule("x", "time"), rule("y", "rateOf(x)")),
    "calls itself": model(function("f", "lambda(x, f(x))"), X, rate("x", "f(x)")),
    "written out, .* terms": model(function("f0", "lambda(x, x)"), *DOUBLING, X, rate("x", "f40(x)")),
    "contains itself": nested([[submodel("a", "m1")], [submodel("a", "m0")]]),
    "over the limit of 1,000 submodels": nested([*([submodel(x, f"m{i + 1}") for x in "ab"] for i in range(40)), []]),
    "submodel 'm1' is not defined": nested([[submodel("a", "m1")]]),
    "for a whole submodel": nested([[]]).replace('id="m0"', 'id="m0" conversionFactor="x"'),
    "rateOf under a time": nested([[variable("y"), rule("y", "rateOf(x)")]]).replace(
        'comp:id="top"', 'comp:id="top" comp:timeConversionFactor="k"'
    ),
    "nest deeper": model(X, rate("x", "<apply><abs/>" * 5000 + "<cn>1</cn>" + "</apply>" * 5000)),
    "more operands": model(X, rate("x", "<apply><plus/>" + "<cn>1</cn>" * 5000 + "</apply>")),
    "more elements": model(X, notes="<a/>" * limits.MAX_SBML_ELEMENTS),
    "more ids": model(X, notes='<a id="a"/>' * limits.MAX_SBML_IDS),
    "more attributes": model(X, root=" ".join(f'xmlns:a{i}="urn:{i}"' for i in range(1000))),
    "limit of 30,000 ids": nested([[submodel(f"s{i}", "m1") for i in range(200)], [parameter("k", 1)] * 200]),
    "is no known SBML": model(X).replace('version="2"', 'version="9"'),
    "cannot be flattened": nested([[submodel("a", "m1"), MISFIT], []]),
    "not well-formed": model(X)[:-20],
    "begins with '<html>'": "<html><body>Not found</body></html>",
    "not valid SBML": model(tag("parameter", id="x y", constant=True)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(saved, cause):
    path = saved(REFUSED[cause])
    with pytest.raises(krausen.InputError, match=cause) as raised:
        krausen.load(path)
    assert raised.value.origin == path


def test_an_oversized_file_is_refused_unread(saved):
    path = saved(model(X))
    os.truncate(path, limits.MAX_SBML_BYTES + 1)
    with pytest.raises(krausen.InputError, match="larger than the limit"):
        krausen.load(path)


@pytest.mark.parametrize("entity", ['SYSTEM "other.txt"', '"a"'])
def test_entities_are_never_read(saved, entity):
    saved("content of another file", "other.txt")
    text = model(X, name="&e;").replace("\n", f"\n<!DOCTYPE sbml [<!ENTITY e {entity}>]>", 1)
    with pytest.raises(krausen.InputError, match=r"model\.xml:2: there is a DOCTYPE"):
        krausen.load(saved(text))


@pytest.mark.parametrize("source", ["../out.xml", "%2e%2e/out.xml", "{}", "file://{}", "alias.xml", "via.xml", "urn:a"])
def test_a_link_stays_within_the_model_s_folder(saved, tmp_path, source):
    outside = saved(model(X), "out.xml")
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "alias.xml").symlink_to(outside)

    def linking(target):
        return model(submodel("a", "far"), beside=link("far", target), root=COMP)

    saved(linking("../out.xml"), "in/via.xml")
    with pytest.raises(krausen.InputError, match="not a path within the model's folder"):
        krausen.load(saved(linking(source.format(outside)), "in/model.xml"))


def test_files_that_contain_each_other_are_refused(saved):
    saved(model(submodel("a", "far"), beside=link("far", "model.xml"), root=COMP), "other.xml")
    with pytest.raises(krausen.InputError, match="contains itself"):
        krausen.load(saved(model(submodel("a", "far"), beside=link("far", "other.xml"), root=COMP)))


def test_text_is_never_taken_for_sbml():
    with pytest.raises(krausen.InputError, match="krausen import"):
        krausen.loads(model(X))


def test_without_libsbml_the_extra_is_named(saved, monkeypatch):
    monkeypatch.setattr("krausen.problem.sbml.importer.find_spec", lambda name: None)
    with pytest.raises(krausen.InputError, match=r"\[sbml\]"):
        krausen.load(saved(model(X)))
