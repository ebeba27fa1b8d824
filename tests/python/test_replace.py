"""Problems from a dict, and changed ones. What is expected is the problem that one would have written."""

import math

import numpy as np
import pytest

import krausen
from krausen import InputError
from krausen.problem.overrides import with_horizon, with_parameters
from krausen.rpc.messages.solve import request_from_message, request_to_message

TEXT = """\
model:
  states:
    x: {initial: 2*k, min: 0, rate: u - k*x}  # kept
  controls:
    u: {min: 0, max: 1}
  parameters:
    k: 0.5
    size: {value: 1, min: 0, max: 3, optimize: true}
objective:
  maximize: {final: x*size}
horizon:
  duration: {min: 1, max: 9}
constraints:
  path: [x <= 9]
"""


def written(*changes):
    text = TEXT
    for old, new in changes:
        text = text.replace(old, new)
    return krausen.loads(text)


@pytest.mark.parametrize(
    ("arguments", "changes"),
    [
        ({}, []),
        ({"parameters": {"k": np.float32(0.25)}}, [("k: 0.5", "k: 0.25")]),
        ({"parameters": {"size": 2}}, [("value: 1, min: 0, max: 3, optimize: true", "value: 2, min: 0, max: 3")]),
        ({"initial": {"x": 3}, "parameters": {"k": -1}}, [("2*k", "3"), ("k: 0.5", "k: -1")]),
        ({"duration": 4}, [("{min: 1, max: 9}", "4")]),
        ({"duration": {"min": 2, "max": 3}}, [("{min: 1, max: 9}", "{min: 2, max: 3}")]),
        ({"steps": np.int64(7)}, [("{min: 1, max: 9}", "{min: 1, max: 9}\n  steps: 7")]),
    ],
)
def test_a_changed_problem_is_the_one_that_one_would_write_and_travels(arguments, changes):
    changed = krausen.loads(TEXT).replace(**arguments)
    assert changed == written(*changes) == request_from_message(request_to_message(changed))[0]
    assert "# kept" in changed.source


def test_changes_add_up():
    overridden = with_horizon(with_parameters(krausen.loads(TEXT), {"k": 2}), steps=5)
    changed = overridden.replace(duration=3).replace(duration=4)
    assert changed == written(("k: 0.5", "k: 2"), ("{min: 1, max: 9}", "4\n  steps: 5"))


def test_every_example_can_be_changed():
    for name in ("ecoli-recipe", "ethanol-cascade", "yeast-start-up"):
        problem = krausen.load(name)
        assert problem.replace(steps=12) == with_horizon(problem, steps=12)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"parameters": {"K": 1}}, "Did you mean 'k'"),
        ({"parameters": {"size": 4}}, "above its max"),
        ({"initial": {"y": 1}}, "not a state"),
        ({"initial": {"x": -1}}, "with these changes"),
        ({"initial": {"x": "1, rate: 0"}}, "Give a number"),
        ({"initial": [1]}, "Give a mapping"),
        ({"duration": math.nan}, "Give a number"),
        ({"duration": 0}, "with these changes"),
        ({"steps": 2.5}, "steps"),
    ],
)
def test_a_wrong_change_is_refused(arguments, said):
    with pytest.raises(InputError, match=said):
        krausen.loads(TEXT).replace(**arguments)


def test_a_dict_is_read_like_its_text():
    model = {
        "states": {"x": {"initial": "2*k", "min": np.int64(0), "max": math.inf, "rate": "u - k*x"}},
        "controls": {"u": {"min": 0, "max": 1.0}},
        "parameters": {"k": np.float64(0.5), "size": {"value": 1, "min": 0, "max": 3, "optimize": True}},
    }
    rest = {"objective": {"maximize": {"final": "x*size"}}, "constraints": {"path": ("x <= 9",)}}
    whole = {"model": model, **rest, "horizon": {"duration": {"min": 1, "max": 9}}}
    assert krausen.loads(whole) == krausen.loads(TEXT)
    assert krausen.loads(whole).replace(steps=7, initial={"x": 1}) == krausen.loads(TEXT).replace(
        steps=7, initial={"x": 1}
    )
    for wrong, said in (({"name": print}, "name cannot be a builtin"), ({"horizn": 1}, "Did you mean 'horizon'")):
        with pytest.raises(InputError, match=said) as caught:
            krausen.loads(whole | wrong)
        assert caught.value.line is None
