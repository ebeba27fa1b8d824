"""Studies on real coordinator and solver processes."""

import pytest
from stack import Stack
from study_cases import TANK

import krausen
from krausen.studies.result import study_to_dict


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("studies"), 2) as stack:
        yield stack


def test_each_study_gives_what_it_gives_in_one_process(stack):
    heard = []
    with stack.client() as client:
        sweep = client.sweep(TANK, "Y=0.4:0.8:40", progress=lambda *counts: heard.append(counts))
        risk = client.risk(TANK, draws=1000, sobol=True, parameters={"Y": 0.6})
        safe = client.solve(TANK, confidence=0.9, starts=1)
        with pytest.raises(krausen.InputError, match="'y' is not a parameter"):
            client.sweep(TANK, "y=1,2")

    assert study_to_dict(sweep) == study_to_dict(krausen.sweep(TANK, "Y=0.4:0.8:40")) and heard[-1] == (2, 2)
    assert risk.any_breach == krausen.risk(TANK, draws=1000, sobol=True, parameters={"Y": 0.6}).any_breach
    assert safe.objective == pytest.approx(6 / (0.5 + 0.05 * 1.28155), rel=1e-3) and safe.confidence.asked == 0.9
