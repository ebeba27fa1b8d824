"""Every example of docs/modelling.md and docs/recipes.md, against the answer that the page works out."""

import math

import manual
import pytest

import krausen

EXAMPLES = {text.split()[1]: text for page in ("modelling.md", "recipes.md") for text in manual.blocks(page, "yaml")}
OBJECTIVES = {
    "kinetics": 2,
    "amounts": 8,
    "algebraics": 3,
    "soft": 3.25,
    "moves": 11.7,
    "tables": 250,
    "events": 20,
    "constants": 50 * (1 - 1 / math.e) ** 2,
    "scenarios": 4.5,
    "phases": 4 * math.exp(0.75),
    "switch": math.exp(2.2) / 0.8,
    "top-ups": 1.28125,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_reaches_its_stated_optimum(name):
    problem = krausen.loads(EXAMPLES[name])
    result = krausen.solve(problem, starts=1)
    assert (result.status, result.algorithm) == ("optimal", "newton")
    assert result.objective == pytest.approx(OBJECTIVES[name], rel=1e-5)
    run = krausen.simulate(problem, result)
    assert run.objective == pytest.approx(OBJECTIVES[name], rel=1e-5)
    assert run.warnings == ()
