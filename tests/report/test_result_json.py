import json
import math
from dataclasses import replace

import numpy as np

from krausen.optimize.result import result_to_dict
from krausen.report.result.view import RESULT_VIEW


def test_the_promised_keys_hold_strict_json(result):
    data = json.loads(json.dumps(result_to_dict(result), allow_nan=False))
    assert (data["format_version"], data["status"], data["algorithm"], data["slices"]) == (1, "optimal", "newton", 2)
    assert data["costates"] == {"菌": [1, 1, None, None]}
    assert data["replay"] == {"objective": 16 / 3, "max_violation": 0, "stepwise": False}
    assert data["timings"] == {"setup_s": 0.5, "solve_s": 0.25}
    assert data["history"][0]["dual_residual"] is None
    assert result_to_dict(replace(result, replay=None))["replay"] is None


def test_a_result_comes_back_from_json(result):
    back = RESULT_VIEW.from_dict({**json.loads(json.dumps(result_to_dict(result))), "added_later": 1})
    for field in ("name", "objective", "binding", "unmet", "starts", "replay", "timings", "warnings", "parameters"):
        assert getattr(back, field) == getattr(result, field)
    np.testing.assert_array_equal(back.controls["time"], result.controls["time"])
    np.testing.assert_array_equal(back.costates["菌"], [1, 1, np.nan, np.nan])
    assert math.isnan(back.history[0].objective)
    assert back.history[1] == result.history[1]
