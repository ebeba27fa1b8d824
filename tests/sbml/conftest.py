import numpy as np
import pytest

import krausen


@pytest.fixture
def saved(tmp_path):
    """Saves a model's text, and gives its path."""

    def save(text, name="model.xml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return save


@pytest.fixture
def simulated(saved):
    """Runs a model's text, and gives every name's values at the times 0, 1, 2, 3 and 4."""

    def simulate(text, **parameters):
        run = krausen.simulate(krausen.load(saved(text), duration=4), steps=4, parameters=parameters)
        rows = np.abs(run.time - np.arange(5)[:, None]).argmin(axis=1)
        found = {name: values[rows] for name, values in {**run.states, **run.algebraics, **run.outputs}.items()}
        return found | {name: np.full(5, value) for name, value in run.parameters.items()}

    return simulate
