"""The interpreter against the kernels and against IPOPT, and when a model is compiled."""

import json
import random
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import krausen
from krausen.codegen import cache, native, quick, sparse_lu
from krausen.dynamics.transcription import tiers
from krausen.dynamics.transcription.layout import lay_out
from krausen.dynamics.transcription.schemes import RADAU_MATRIX, Scheme
from krausen.optimize.nlp.scaling import provisional_grid

PROBLEMS = Path(__file__).parent / "problems"
# The best constant feed is 1/(2*price), for which the objective is 2/price.
TANK = """
model:
  states:
    V: {initial: 0, max: 50, rate: F}
  controls:
    F: {min: 0, max: 9}
    G: {min: 0, max: 1}
  parameters: {gain: 1}
  expressions: {cost: 0.25*F^2 + (G - 0.5)^2}
objective: {maximize: {final: gain*V, integral: -cost}}
constraints: {final: [V^2 <= 900]}
horizon: {duration: 8, steps: 4, method: rk4}
"""
EDITS = [
    ("0.25", "0.4", 5),
    ("900", "64", 6),
    ("F", "feed", 8),
    ("{gain: 1}", "{spare: 3, gain: 1}", 8),
    ("{cost:", "{shown: 2*V, cost:", 8),
]


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """As in a new process with an empty cache. It lists what LLVM optimises."""
    monkeypatch.delenv("KRAUSEN_COMPILE")
    monkeypatch.setenv("KRAUSEN_CACHE_DIR", str(tmp_path))
    for module, name in ((cache, "_loaded"), (cache, "_seen"), (tiers, "_spent")):
        monkeypatch.setattr(module, name, type(getattr(module, name))())
    sources = []
    compile_object = native.compile_object

    def counting(source, *, optimise):
        sources.extend([source] * optimise)
        return compile_object(source, optimise=optimise)

    monkeypatch.setattr(native, "compile_object", counting)
    return sources


def objective_of(text, **options):
    return krausen.solve(krausen.loads(text), replay=False, **options).objective


def test_one_start_on_a_new_or_edited_model_compiles_nothing(compilations):
    structural = [("max: 50, ", "", 8), ("G: {min: 0, max: 1}", "G: {min: 1, max: 1}", 6)]
    for old, new, objective in [("", "", 8), *EDITS, *structural]:
        assert objective_of(TANK.replace(old, new), starts=1) == pytest.approx(objective, rel=1e-6)
    assert compilations == []


def test_a_repeated_solve_compiles_once_and_edits_run_on_that_code(compilations):
    for _ in range(2):
        objective_of(TANK, starts=1)
    assert len(compilations) == 2
    for old, new, objective in EDITS:
        assert objective_of(TANK.replace(old, new), starts=2) == pytest.approx(objective, rel=1e-6)
    assert len(compilations) == 2


def test_a_loop_over_values_is_compiled_once_that_pays(compilations):
    problem = krausen.loads(TANK)
    for gain in np.linspace(0.5, 1, 60).tolist():
        result = krausen.solve(problem, parameters={"gain": gain}, starts=1, replay=False)
        assert result.objective == pytest.approx(8 * gain**2, rel=1e-6)
    assert len(compilations) == 2


def test_a_recipe_controller_compiles_when_it_is_made_and_never_in_a_step(compilations, monkeypatch):
    """Its model counts as one that is dear to compile, and that pays for it only later."""
    monkeypatch.setattr(tiers, "_compile_cost", lambda _: 1e9)
    phases = "phases: {wait: {duration: 1, controls: {F: 0}}, fill: {duration: 7}}\nhorizon: {steps: 4}"
    controller = krausen.Controller(krausen.loads(TANK.partition("horizon")[0] + phases), starts=1)
    compilations.clear()
    monkeypatch.setattr(tiers, "_compile_cost", lambda _: 0.0)
    moves = [controller.step(time) for time in (0.0, 1.0)]
    assert [each.controls["F"] for each in moves] == pytest.approx([0, 2], abs=1e-4)
    assert compilations == []


def test_only_its_states_make_a_stiff_model_too_large_for_kernels():
    many_controls = TANK.replace("    G:", "".join(f"    G{i}: {{min: 0, max: 1}}\n" for i in range(30)) + "    G:")
    grids = [provisional_grid(each, Scheme("radau", 1)) for each in (krausen.loads(many_controls), ring(24))]
    assert [tiers.is_beyond_compiling(each) for each in grids] == [False, True]


@pytest.mark.parametrize(
    ("old", "new"), [("F^2", "F^3"), ("rate: F", "rate: F - V"), ("gain*V", "gain*G"), ("<=", ">=")]
)
def test_other_equations_have_other_code(old, new):
    assert lay_out(krausen.loads(TANK)).key != lay_out(krausen.loads(TANK.replace(old, new))).key


def test_an_unknown_policy_is_named(monkeypatch):
    monkeypatch.setenv("KRAUSEN_COMPILE", "yes")
    with pytest.raises(krausen.InputError, match="KRAUSEN_COMPILE cannot be 'yes'"):
        objective_of(TANK)


@pytest.mark.parametrize(
    "name",
    ["abs-in-objective", "final-reads-control", "minimum-time", "path-equality", "power-of-zero", "sharp-monod-radau"],
)
def test_the_interpreter_reaches_the_known_answers(name, monkeypatch):
    monkeypatch.setenv("KRAUSEN_COMPILE", "never")
    result = krausen.solve(krausen.load(PROBLEMS / f"{name}.yaml"), starts=1, slices=2, replay=False)
    answer = json.loads((PROBLEMS / "answers.json").read_text())[name]
    assert (result.algorithm, result.objective) == ("newton", pytest.approx(answer["objective"], rel=1e-5))


def test_the_interpreter_names_a_limit_that_cannot_be_met(monkeypatch):
    monkeypatch.setenv("KRAUSEN_COMPILE", "never")
    result = krausen.solve(krausen.loads(TANK.replace("V^2 <= 900", "V == 80").replace("max: 50, ", "")), starts=1)
    assert result.status == "infeasible"
    assert [(each.constraint, each.reached) for each in result.unmet] == [("V == 80", pytest.approx(72, rel=1e-4))]


def ring(size):
    """A stiff ring of reactions, whose first pool starts at a parameter."""
    draw = random.Random(size)
    parameters = {f"k{i}": round(draw.uniform(0.5, 1.5) * (300 if i % 4 == 1 else 1), 3) for i in range(size)}
    flows = {f"v{i}": f"k{i}*m{i}/(1 + m{(i + 2) % size})" for i in range(size)}
    states = {f"m{i}": {"initial": 1, "rate": f"v{(i - 1) % size} - v{i} - 0.1*m{i}"} for i in range(size)}
    states["m0"] = {"initial": "2*first", "rate": f"F + v{size - 1} - v0"}
    model = {"states": states, "controls": {"F": {"min": 0, "max": 2}}, "expressions": flows}
    model["parameters"] = parameters | {"first": 0.6, "top": 1.5}
    goal = {"maximize": {"final": "m4", "integral": "-0.05*F^2"}}
    horizon = {"duration": 4, "steps": 6, "method": "radau", "substeps": 2}
    document = {"model": model, "objective": goal, "constraints": {"path": ["m0 <= top"]}, "horizon": horizon}
    return krausen.loads(json.dumps(document))


def test_a_large_stiff_model_has_the_optimum_of_ipopt_and_sensitivities_that_hold(monkeypatch):
    monkeypatch.delenv("KRAUSEN_COMPILE")
    problem = ring(24)
    options = {"starts": 1, "replay": False}
    result = krausen.solve(problem, **options)
    reference = krausen.solve(problem, algorithm="ipopt", **options)
    assert (result.algorithm, result.objective) == ("newton", pytest.approx(reference.objective, rel=1e-7))
    for name in ("k0", "k2", "first", "top"):
        value = result.parameters[name]
        above, below = (
            krausen.solve(problem, parameters={name: value + x}, **options).objective for x in (1e-4, -1e-4)
        )
        assert result.sensitivities[name] == pytest.approx((above - below) / 2e-4, rel=1e-4)
        assert abs(result.sensitivities[name]) > 1e-3


@pytest.mark.parametrize(("pairs", "policy", "algorithm"), [(8, "never", "newton"), (1, "always", "ipopt")])
def test_a_radau_system_that_needs_pivoting_has_its_true_optimum(pairs, policy, algorithm, monkeypatch):
    """The model is stable, but the first pivot, 1 - h*a11*k, is next to zero. IPOPT's own factorisation pivots."""
    monkeypatch.setenv("KRAUSEN_COMPILE", policy)
    states = {}
    for i in range(pairs):
        states[f"a{i}"] = {"initial": 0.1, "rate": f"k*(a{i} - 3*b{i}) + " + (f"1.4*k*b{i - 1}" if i else "F")}
        states[f"b{i}"] = {"initial": 0.1, "rate": f"k*(2*a{i} - 3*b{i})"}
    model = {"states": states, "controls": {"F": {}}, "parameters": {"k": (1 + 1e-14) / (0.5 * RADAU_MATRIX[0][0])}}
    goal = {"maximize": {"integral": f"b{pairs - 1} - 0.02*F^2"}}
    problem = krausen.loads({"model": model, "objective": goal, "horizon": {"duration": 2, "steps": 4}})
    options = {"method": "radau", "starts": 1, "replay": False}
    result, reference = krausen.solve(problem, **options), krausen.solve(problem, algorithm="ipopt", **options)
    assert result.algorithm == algorithm
    assert result.controls["F"] == pytest.approx(reference.controls["F"], rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_sparse_factors_solve_what_lapack_does(seed):
    draw = np.random.default_rng(seed)
    size, count = draw.integers(1, 40), draw.integers(1, 10)
    pattern = draw.uniform(size=(size, size)) < 0.12
    rows, columns = np.nonzero(pattern | np.eye(size, k=1, dtype=bool) | (size == 1))
    entries = draw.uniform(-0.15, 0.15, (count, len(rows)))
    matrices = np.tile(np.eye(size), (count, 1, 1))
    matrices[:, rows, columns] += entries
    plan = sparse_lu.SparseLu(rows, columns, sparse_lu.markowitz_order(pattern)[0])
    factors = plan.factorise(entries)
    for width, transpose in ((1, False), (1, True), (2 * sparse_lu.PANEL, False)):
        right = draw.normal(size=(count, size, width))
        expected = np.linalg.solve(matrices.swapaxes(1, 2) if transpose else matrices, right)
        plan.solve(factors, right, transpose=transpose)
        np.testing.assert_allclose(right, expected, rtol=1e-10, atol=1e-12)


def test_quick_code_in_several_parts_gives_what_casadi_does(monkeypatch):
    monkeypatch.setattr(quick, "_PART", 37)
    draw = random.Random(0)
    x = ca.SX.sym("x", 5)
    terms = ca.vertsplit(x)
    for _ in range(120):
        a, b = draw.sample(terms, 2)
        terms.append(draw.choice([a * b / (1 + b**2), ca.tanh(a) + b, ca.exp(-(a**2)), ca.if_else(a < b, a, 0.3)]))
    function = ca.Function("f", [x], [ca.vertcat(*terms[-40:], 2.5), terms[0]])
    compiled = quick.QuickFunction(function)
    table = compiled.table(7)
    table[:7] = np.random.default_rng(0).normal(size=(7, 5))
    np.testing.assert_allclose(compiled(table, 7), ca.vertcat(*function(table[:7].T)).full().T, rtol=1e-12)
