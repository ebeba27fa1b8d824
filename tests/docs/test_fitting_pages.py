"""Runs the tutorial and the examples of docs/fitting.md as they are written."""

import html
import json
import re

import manual
import pytest


def test_the_tutorial_leads_from_data_to_a_recipe(tmp_path):
    for name, text in zip(("yeast.yaml", "recipe.yaml"), manual.blocks("tutorial.md", "yaml"), strict=True):
        (tmp_path / name).write_text(text, encoding="utf-8")
    printed = "".join(manual.run_commands("tutorial.md"))
    for line in [*manual.blocks("tutorial.md", "")[0].splitlines(), "chi-square is 175.7 on 93"]:
        assert line in printed
    assert "# growth ends here" in (tmp_path / "fit" / "fitted.yaml").read_text(encoding="utf-8")
    plan = json.loads((tmp_path / "plan" / "result.json").read_text())
    assert (plan["status"], len(plan["scenarios"]), plan["objective"]) == ("optimal", 5, pytest.approx(55, abs=1.5))
    assert max(each["states"]["p"][-1] for each in plan["scenarios"]) == pytest.approx(25, rel=1e-5)
    page = html.unescape((tmp_path / "recipe" / "report.html").read_text(encoding="utf-8"))
    rows = re.findall(r"^\| (about .*) \|$", manual.text("tutorial.md"), re.MULTILINE)
    assert [cell in page for row in rows for cell in row.split(" | ")] == [True] * 9


def test_the_fitting_page_s_examples_give_scipy_s_answer(tmp_path, capsys):
    manual.run_command(manual.commands("fitting.md")[0])
    saved = json.loads((tmp_path / "fit" / "fit.json").read_text())["parameters"]["mu_max"]
    manual.run_python("fitting.md")
    value, error, verdict = capsys.readouterr().out.split()
    assert (saved["value"], saved["std_error"]) == pytest.approx((0.137382, 0.001536), rel=1e-3)
    assert (float(value), float(error), verdict) == (saved["value"], saved["std_error"], "poor")
