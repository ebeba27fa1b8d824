import json

import pytest

from krausen.cli.main import run
from krausen.report.result.view import RESULT_VIEW


def test_json_is_a_result_of_what_the_plant_did_and_the_report_sets_it_beside_the_plan(krausen, tank, tmp_path):
    process = krausen("control", tank(), "--plant-set", "price=2", "--upset", "2:V=V - 0.5", "--out", "out", "--json")
    answer = json.loads(process.stdout)
    assert (process.returncode, RESULT_VIEW.from_dict(answer).status) == (0, "optimal")
    assert answer["controls"]["F"] == pytest.approx([0.5] * 4 + [0.75] * 4, abs=1e-6)
    assert answer["objective"] == pytest.approx(2 * (2 * 0.25 + 2 * 0.5625), rel=1e-6)
    assert answer["open_loop"]["max_violation"] == pytest.approx(0.5, abs=1e-6)
    assert answer["estimates"]["states"]["V"] == answer["states"]["V"]
    # More volume saves feed at twice its rate, in the model's price.
    assert answer["costates"]["V"] == pytest.approx([-1] * 4 + [-1.5] * 5, abs=1e-5)
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == answer
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "would have given 2, and broken V &gt;= 2 by 0.5" in page
    assert page.count("<svg") == 3


def test_an_estimate_is_reported_beside_the_truth(tank, tmp_path, capsys):
    path = str(tmp_path / tank(("rate: F", "rate: k*F"), ("price: 1", "price: 1, k: 1")))
    options = ["--estimate", "k", "--plant-set", "k=0.8", "--noise", "V=0.002", "--delay", "V=0.5", "--every", "V=1"]
    assert run(["control", path, *options, "--out", str(tmp_path), "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["estimates"]["parameters"]["k"][:3] == [1, 1, 1]
    assert answer["parameters"]["k"] == pytest.approx(0.8, rel=0.02)
    assert [each["time"] for each in answer["measurements"]] == [0, 1, 2, 3]
    assert "truly 0.8" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_broken_limit_is_status_1(tank, tmp_path, capsys):
    assert run(["control", str(tmp_path / tank()), "--upset", "3.5:V=0"]) == 1
    assert "The plant broke V >= 2 (by 1.5)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--plant-set", "prise=2"], "Did you mean 'price'"),
        (["--plant-set", "price"], "--plant-set 'price' is not of the form"),
        (["--upset", "V=1"], "TIME:NAME=VALUE"),
        (["--upset", "9:V=1"], "from 0 to 4 h"),
        (["--upset", "1:F=1"], "only a state or a parameter"),
        (["--upset", "1:V=W"], "'W' is not"),
        (["--upset", "1:price=V"], "the upset of 'price'"),
        (["--measure", "X"], "measure: 'X'"),
        (["--noise", "V=-1"], "noise of V"),
        (["--delay", "X=1"], "delay: 'X'"),
        (["--mode", "pid"], "economic, tracking"),
        (["--tolerance", "nan"], "tolerance"),
        (["--seed", "-1"], "seed"),
    ],
)
def test_bad_options_are_refused_by_name(tank, tmp_path, capsys, options, message):
    assert run(["control", str(tmp_path / tank()), *options, "--json"]) == 2
    assert message in json.loads(capsys.readouterr().out)["message"]
