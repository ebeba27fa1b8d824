"""Imported models against closed forms. The parts of one model are independent, so that few have to be compiled."""

import math
import random

import numpy as np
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

T = np.arange(5.0)


def check(found, **expected):
    for name, values in expected.items():
        assert found[name] == pytest.approx(np.broadcast_to(values, 5), rel=1e-7, abs=1e-9, nan_ok=True), name


def test_a_species_is_a_concentration_unless_it_has_only_substance_units(simulated):
    text = model(
        compartment("c", 2),
        compartment("point", None, spatialDimensions=0),
        species("A", amount=6),
        species("B", concentration=1, as_amount=True, conversionFactor="own"),
        species("P", concentration=0),
        species("E", amount=5, boundary=True),
        species("N", "point", amount=7),
        parameter("k", 99),
        parameter("all", 10),
        parameter("own", 3),
        reaction("decay", "k*A*c", {"A": -1, "B": 2, "E": -1}, k=0.5),
        reaction("make", "k*E", {"P": 1, "N": 1}, k=2),
        conversionFactor="all",
    )
    left = np.exp(-0.5 * 10 * T)
    check(simulated(text), A=3 * left, B=2 + 3.6 * (1 - left), E=2.5, P=25 * T, N=7 + 50 * T, decay=3 * left, c=2)
    check(simulated(text, make_k=1), P=12.5 * T, k=99, decay_k=0.5)


def test_a_compartment_that_grows_dilutes_all_but_what_a_rule_determines(simulated):
    text = model(
        compartment("c", 1, constant=False),
        *(species("A", concentration=2), species("K", concentration=4, constant=True)),
        *(species("R", concentration=1), species("P", amount=0), variable("slope")),
        rate("c", "1"),
        rate("R", "3"),
        reaction("make", "2", {"P": "n"}),
        rule("n", "time"),
        rule("slope", "rateOf(A) + rateOf(c)"),
    )
    check(simulated(text), A=2 / (1 + T), K=4 / (1 + T), R=1 + 3 * T, P=T**2 / (1 + T), slope=1 - 2 / (1 + T) ** 2)


def test_initial_assignments_read_time_0_and_follow_the_parameters(simulated):
    text = model(
        function("twice", "lambda(k, 2*k)"),
        compartment("c", 77),
        *(species("A", amount=8), parameter("k", 1), parameter("first"), variable("x", 55), variable("y")),
        initial("c", "twice(k + 1)"),
        initial("first", "y + flux + rateOf(A)"),
        initial("x", "first"),
        initial("k", None),
        rule("y", "A + time"),
        rate("x", "first"),
        reaction("flux", "4*c", {"A": 1}),
    )
    check(simulated(text), c=4, A=2 + 4 * T, first=22, x=22 + 22 * T)
    check(simulated(text, k=3), c=8, first=37, x=37 + 37 * T)


def test_algebraic_rules_determine_what_nothing_else_does(simulated):
    text = model(
        compartment("c", None, constant=False),
        *(species("A", concentration=3), variable("x", 1), parameter("k", 2), parameter("start")),
        *(variable("a", 9), variable("b", 9), variable("root", 1), variable("square")),
        rate("x", "1"),
        algebraic("a + b - x"),
        algebraic("a - 5"),
        algebraic("c/k - x"),
        algebraic("square - x"),
        rule("square", "root^2"),
        initial("start", "c + root"),
    )
    check(simulated(text), a=5, b=T - 4, c=2 + 2 * T, A=3 / (1 + T), root=np.sqrt(1 + T), start=3)
    check(simulated(text, k=4), A=3 / (1 + T), start=5)


def test_events_follow_sbml_at_time_0_at_one_instant_and_in_a_compartment(simulated):
    text = model(
        compartment("c", 1, constant=False),
        *(species("kept", concentration=6), species("both", concentration=6), species("ruled", concentration=6)),
        *(variable(name, 0) for name in ("held", "fresh", "late", "off", "chain", "exact", "strict", "seen", "always")),
        *(variable("a", 1), variable("b", 2), variable("size")),
        rate("ruled", "0"),
        rule("size", "c"),
        event("time >= 0", {"held": "1"}),
        event("time >= 0", {"fresh": "1"}, held=False),
        event("fresh == 1", {"chain": "1"}),
        event("time >= 1", {"a": "b"}),
        event("time >= 1", {"b": "a"}),
        event("time >= 1", {"late": "a"}, from_trigger=False),
        event("time >= 1 && a < 2", {"off": "1"}, persistent=False),
        event("time == 2", {"exact": "exact + 1"}),
        event("time > 2", {"strict": "time"}),
        event("time >= 2.5", {"c": "2", "both": "10"}),
        event("kept < 4", {"seen": "size"}),
        event("true", {"always": "1"}, held=False),
        event(None, {"held": "1"}),
    )
    found = simulated(text)
    check(found, held=0, fresh=1, chain=1, off=0, a=[1, 2, 2, 2, 2], b=[2, 1, 1, 1, 1], late=[0, 2, 2, 2, 2])
    check(found, always=1, exact=[0, 0, 1, 1, 1], strict=[0, 0, 0, 2, 2], seen=[0, 0, 0, 2, 2])
    check(found, kept=[6, 6, 6, 3, 3], ruled=[6, 6, 6, 3, 3], both=[6, 6, 6, 5, 5])


FORMULAS = {
    "piecewise(1, x < 0, 2, x < 1, 3)": 2,
    "piecewise(1, x < 0)": math.nan,
    "piecewise(1, x, 0) + (x > 0) + true": 3,
    "xor(x > 0, x > 0.1, x > 0.2) + implies(x > 1, false) + (x != 0.5) + (0 < x < 0.4)": 2,
    "quotient(-7*x, 1) + rem(-7*x, 2) + factorial(8*x) + ceil(x) + floor(-x)": -3 - 1.5 + 24,
    "root(3, 16*x) + log(2, x) + log10(200*x) + ln(exponentiale) + max(x) + min(3, x, 2)": 2 - 1 + 2 + 1 + 1,
    "sec(x) + csc(x) + cot(x)": 1 / math.cos(0.5) + 1 / math.sin(0.5) + 1 / math.tan(0.5),
    "sech(x) + csch(x) + coth(x)": 1 / math.cosh(0.5) + 1 / math.sinh(0.5) + 1 / math.tanh(0.5),
    "arcsec(4*x) + arccsc(4*x) + arccot(-2*x)": math.pi / 4,
    "arcsech(x) + arccsch(x) + arccoth(4*x)": math.acosh(2) + math.asinh(2) + math.atanh(0.5),
    "-x^2 + (-x)^2 + 2^-x^2 + (2^x)^2 - (x - 1) - -x": 2**-0.25 + 3,
    "avogadro*x": 3.011070895e23,
    '<apply><plus/><cn type="rational">1<sep/>4</cn><cn type="e-notation">5<sep/>-1</cn></apply>': 0.75,
    "-INF": -math.inf,
}


def test_each_function_of_mathml_has_its_meaning(simulated):
    rules = [part for i, each in enumerate(FORMULAS) for part in (variable(f"y{i}"), rule(f"y{i}", each))]
    check(simulated(model(parameter("x", 0.5), *rules)), **{f"y{i}": x for i, x in enumerate(FORMULAS.values())})


def test_random_arithmetic_keeps_its_value(simulated):
    rng = random.Random(20)

    def draw(depth):
        """A formula with all its parentheses, and its value."""
        if not depth:
            return rng.choice([("x", 1.5), ("1", 1.0), ("(-2)", -2.0), ("3e-1", 0.3)])
        (left, a), (right, b) = draw(depth - 1), draw(rng.randrange(depth))
        choices = [(f"({left} + {right})", a + b), (f"({left} - {right})", a - b), (f"({left}*{right})", a * b)]
        choices += [
            (f"(-{left})", -a),
            (f"({left}^2)", a**2),
            *([(f"({left}/{right})", a / b)] if abs(b) > 0.01 else []),
        ]
        return rng.choice(choices)

    drawn = {f"y{i}": draw(4) for i in range(150)}
    rules = [part for name, (text, _) in drawn.items() for part in (variable(name), rule(name, text))]
    check(simulated(model(parameter("x", 1.5), *rules)), **{name: value for name, (_, value) in drawn.items()})


def test_ids_keep_their_names_unless_a_formula_needs_the_word(saved):
    names = ["t", "t_", "if", "not", "and", "pi", "exp", "null", "inf", "e", "_1", "file"]
    total = "<apply><plus/><pi/>" + "".join(f"<ci>{name}</ci>" for name in names) + "</apply>"
    starts = [part for x in ("null", "inf") for part in (variable(f"x_{x}"), initial(f"x_{x}", f"<ci>{x}</ci>"))]
    rates = [rate("x_null", "<ci>null</ci>"), rate("x_inf", total)]
    problem = krausen.load(saved(model(*(parameter(name, 1) for name in names), *starts, *rates)), duration=1)
    run = krausen.simulate(problem)

    assert list(run.parameters) == ["t__", "t_", "if_", "not_", *names[4:]]
    assert (run.states["x_null"][-1], run.states["x_inf"][-1]) == pytest.approx((2, 13 + math.pi))
    assert "'t' is renamed 't__'" in problem.notes[0]


def test_level_2_has_its_defaults_and_its_formulas_for_stoichiometry(saved):
    formula = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math>'
    text = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
      <listOfCompartments><compartment id="c" size="2"/></listOfCompartments>
      <listOfSpecies><species id="P" compartment="c" initialAmount="0"/></listOfSpecies>
      <listOfParameters><parameter id="k" value="3"/></listOfParameters>
      <listOfReactions><reaction id="r"><listOfProducts>
        <speciesReference species="P"><stoichiometryMath>{formula}</stoichiometryMath></speciesReference>
        <speciesReference species="P"/></listOfProducts>
        <kineticLaw>{formula}<listOfParameters><parameter id="k" value="5"/></listOfParameters></kineticLaw>
      </reaction></listOfReactions></model></sbml>"""
    problem = krausen.load(saved(text))

    assert (problem.horizon.duration, problem.horizon.time_unit, problem.states[0].unit) == (100, "s", "mol/L")
    assert krausen.simulate(problem).states["P"][-1] == pytest.approx(4 * 5 / 2 * 100)


def test_submodels_are_flattened_from_this_file_and_from_others(simulated, saved, tmp_path):
    (tmp_path / "my parts").mkdir()
    saved(model(variable("x", 1), rate("x", "2"), id="leaf"), "my parts/leaf.xml")
    saved(model(submodel("inner", "far"), beside=link("far", "leaf.xml"), root=COMP, id="part"), "my parts/part.xml")
    near = tag("comp:modelDefinition", lists(variable("x", 5), rate("x", "-1")), id="near")
    beside = tag("comp:listOfModelDefinitions", near) + link("other", "my%20parts/part.xml", "part")
    text = model(submodel("a", "near"), submodel("b", "other"), beside=beside, root=COMP)
    check(simulated(text), a__x=5 - T, b__inner__x=1 + 2 * T)
