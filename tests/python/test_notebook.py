"""Runs the shipped notebook in a real kernel, and the command that the manual gives for its fit."""

import json
import shutil

import manual
import nbformat
import pytest
from nbclient import NotebookClient

import krausen


def test_the_notebook_goes_from_raw_files_to_a_plan(tmp_path, monkeypatch):
    shutil.copytree(manual.ROOT / "examples" / "campaign", tmp_path / "campaign")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("KRAUSEN_SERVER", raising=False)
    # Without these, a kernel of the user's own could answer.
    monkeypatch.setenv("JUPYTER_PREFER_ENV_PATH", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(manual.ROOT / "examples" / "campaign.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")

    for cell in notebook.cells[2:]:
        if cell.cell_type == "code":
            shown = [set(output.data) - {"text/plain"} for output in cell.outputs if "data" in output]
            assert shown == [{"image/png" if cell.source.endswith(".plot()") else "text/html"}], cell.source
    fit, plan = (krausen.load_result(tmp_path / "out" / name) for name in ("fit", "plan"))
    found = fit.to_frame()
    truth = {"Y": 0.5, "K_waste": 30, "k_gas": 0.35, "R1:qs_max": 0.8, "R2:qs_max": 0.9, "R3:qs_max": 0.85}
    assert all(
        abs(found.value[name] - value) < 3 * found.std_error[name] < 0.5 * value for name, value in truth.items()
    )
    assert (fit.goodness.verdict, plan.status, plan.time[-1], plan.states["s"][0]) == ("good", "optimal", 14, 2)

    (words,) = (words for words in manual.commands("fitting.md") if "--runs-by" in words)
    by_command = json.loads(manual.run_command([*words, "--starts", "1", "--json"]))
    assert by_command["parameters"]["Y"]["value"] == pytest.approx(fit.values["Y"], rel=1e-4)
