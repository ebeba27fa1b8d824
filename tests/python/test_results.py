"""Frames, figures, files and the notebook's display, for every kind of result."""

import json
import math
import pickle
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import manual
import numpy as np
import pytest
from fitting_cases import DECAY, SIGMA, decay, noisy, write_csv
from matplotlib import pyplot

import krausen
from krausen import InputError
from krausen.report.views import VIEWS

SAVED = Path(__file__).parents[1] / "released" / "saved"
# V' = F - V/5 from 1, so the most that F = 2 gives in 2 h is this.
FULLEST = 10 - 9 * math.exp(-0.4)
TANK = krausen.loads(
    (SAVED / "tank.yaml").read_text().replace("  parameters:", "  expressions:\n    twice: 2*V\n  parameters:")
)


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    run = write_csv(tmp_path_factory.mktemp("data") / "run.csv", noisy(decay(), 1))
    return {
        "result": krausen.solve(TANK, starts=1),
        "simulation": krausen.simulate(TANK, {"F": [2, 0]}),
        "fit": krausen.fit(DECAY, run, sigma=SIGMA, starts=1),
        "data": krausen.read_run(run),
    }


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def as_json(record):
    return next(view for view in VIEWS if isinstance(record, view.record)).to_dict(record)


def test_a_run_has_a_row_a_grid_point_and_repeats_its_last_controls(records):
    frame = records["simulation"].to_frame()
    middle = 10 - 9 * math.exp(-0.2)
    assert (frame.index.name, list(frame.index), list(frame)) == ("time", [0, 1, 2], ["V", "F", "twice"])
    assert list(frame.V) == pytest.approx([1, middle, middle * math.exp(-0.2)])
    assert (list(frame.F), list(frame.twice)) == ([2, 0, 0], list(2 * frame.V))
    again = krausen.simulate(TANK, records["result"].to_frame())
    assert again.objective == pytest.approx(FULLEST)
    assert not any("is not a control" in warning for warning in again.warnings)


def test_a_fit_has_a_row_a_parameter(records):
    frame, k = records["fit"].to_frame(), records["fit"].parameters["k"]
    assert list(frame.index) == ["k", "Y"]
    assert tuple(frame.loc["k", ["value", "std_error", "low", "high", "unit"]]) == (
        k.value,
        k.std_error,
        *k.interval,
        "1/h",
    )


def test_a_plot_shows_the_numbers_with_their_units(records):
    feed, volume, _ = records["simulation"].plot().axes
    assert (feed.get_title(), volume.get_title(), volume.get_xlabel()) == ("F (L/h)", "V (L)", "time (h)")
    assert (list(feed.lines[0].get_ydata()), feed.lines[0].get_drawstyle()) == ([2, 0, 0], "steps-post")
    assert list(records["fit"].plot().axes[0].lines[1].get_ydata()) == list(noisy(decay(), 1)["a"])


@pytest.mark.parametrize("kind", ["result", "simulation", "fit", "data"])
def test_what_is_saved_comes_back_and_is_saved_again(records, tmp_path, kind):
    written = records[kind].save(tmp_path / "first")
    for path in (tmp_path / "first", tmp_path / "first" / f"{kind}.json"):
        back = krausen.load_result(path)
        assert (type(back), as_json(back)) == (type(records[kind]), as_json(records[kind]))
    assert back.to_frame().equals(records[kind].to_frame())
    assert back.plot().axes and "<table>" in back._repr_html_()
    again = back.save(tmp_path / "second")
    assert [(path.name, path.read_bytes()) for path in again] == [(path.name, path.read_bytes()) for path in written]


def test_save_writes_what_out_writes(tmp_path):
    manual.run_command(["simulate", str(SAVED / "tank.yaml"), "--set", "k=0.3", "--out", str(tmp_path / "out")])
    simulation = krausen.simulate(krausen.load(SAVED / "tank.yaml"), parameters={"k": 0.3})
    # As a pool of processes hands it back.
    written = pickle.loads(pickle.dumps(simulation)).save(tmp_path / "saved")
    assert {path.name: path.read_bytes() for path in written} == {
        path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()
    }


def test_what_the_release_saved_opens():
    result, simulation, fit, run = (
        krausen.load_result(SAVED / f"{k}.json") for k in ("result", "simulation", "fit", "data")
    )
    assert result.to_frame().V.iloc[-1] == pytest.approx(FULLEST, rel=1e-4)
    assert simulation.states["V"][-1] == pytest.approx(5 - 4 * math.exp(-0.4))
    assert fit.to_frame().value["k"] == pytest.approx(0.5, rel=1e-3)
    assert list(run.to_frame().V) == [1, 0.6065, 0.3679]


def test_scenarios_phases_and_events_come_back(tmp_path):
    problem = krausen.loads(
        TANK.source.replace("objective:", "  events:\n    half: {at: 1, set: {V: V/2}}\nobjective:")
        + "scenarios: {cases: {slow: {k: 0.1}, fast: {k: 0.5}}}\nconstraints: {path: [V <= 1.5]}\n"
    )
    simulation = krausen.simulate(problem, {"F": 1})
    (tmp_path / "a.json").write_text(json.dumps(as_json(simulation)))
    back = krausen.load_result(tmp_path / "a.json", problem)
    assert (back.events, back.violations) == (simulation.events, simulation.violations)
    np.testing.assert_array_equal(back.scenarios[1].states["V"], simulation.scenarios[1].states["V"])
    assert [text.get_text() for text in back.plot().axes[1].get_legend().get_texts()] == ["slow", "fast"]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda data: "[1", "not valid JSON"),
        (lambda data: [data], "not a result"),
        (lambda data: data | {"format_version": 2}, "reads up to 1"),
        (lambda data: data | {"time": [0]}, "`V` does not have a value for each time"),
        (lambda data: data | {"warnings": 3}, "`warnings` cannot hold"),
        (lambda data: {key: data[key] for key in data if key != "timings"}, "no 'timings'"),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, change, said):
    changed = change(json.loads((SAVED / "result.json").read_text()))
    (tmp_path / "result.json").write_text(changed if isinstance(changed, str) else json.dumps(changed))
    with pytest.raises(InputError, match=said):
        krausen.load_result(tmp_path)


def test_a_folder_must_hold_one_result(tmp_path):
    for folder, said in ((tmp_path, "has none of"), (SAVED, "Give the path of one")):
        with pytest.raises(InputError, match=said):
            krausen.load_result(folder)


def test_names_stay_text():
    name = r"<script>$\nonsense$"
    simulation = krausen.simulate(
        krausen.loads(TANK.source.replace("name: tank", f"name: {name}").replace("L/h", name))
    )
    assert "<script>" not in simulation._repr_html_()
    assert "&lt;script&gt;" in simulation._repr_html_()
    simulation.plot().canvas.draw()


def test_pandas_is_optional():
    program = (
        "import sys; sys.modules['pandas'] = None; import krausen; print(krausen.__version__)\n"
        f"result = krausen.load_result({str(SAVED / 'result.json')!r}); result._repr_html_(); result.to_frame()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == version("krausen")
    assert "KrausenError: to_frame needs pandas" in done.stderr
