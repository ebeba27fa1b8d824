"""DataFrames and Series, wherever a table is taken."""

import io

import numpy as np
import pandas as pd
import pytest
from fitting_cases import DECAY, decay, decay_with, write_csv

import krausen
from krausen import InputError, Reading
from krausen.data.run import run_to_dict

TANK = {
    "model": {
        "states": {"V": {"initial": 0, "unit": "L", "rate": "gain*F + G"}},
        "controls": {"F": {"min": 0, "max": 9, "unit": "L/h"}, "G": {"min": 0, "max": 9, "guess": 0}},
        "parameters": {"gain": {"value": 1, "min": 0, "max": 5}},
    },
    "horizon": {"duration": 10, "steps": 3},
}
PROBLEM = krausen.loads(TANK)
HOURS = [0, 1, 8]
MOMENTS = pd.Timestamp("2024-03-01 22:00") + pd.to_timedelta(HOURS, "h")
INDEXES = [
    pd.Index(HOURS),
    pd.Index(np.array(HOURS, dtype="float32"), name="hours"),
    pd.Index([0, 60, 480], name="time (min)"),
    pd.Index([0, 60, 480], name="since feed start [min]"),
    pd.to_timedelta(HOURS, "h"),
    MOMENTS,
    MOMENTS.tz_localize("Europe/Berlin").rename("Sampled"),
    MOMENTS.to_period("h"),
    pd.Index(MOMENTS.strftime("%d.%m.%Y %H:%M")),
]


def volume(controls):
    return krausen.simulate(PROBLEM, controls).states["V"][-1]


def table(source, **options):
    found = run_to_dict(krausen.read_run(source, Reading(**options)))
    return found["time"], found["columns"]


@pytest.mark.parametrize("index", INDEXES, ids=range(len(INDEXES)))
def test_an_index_is_the_time(index):
    feed = pd.Series([1, 2, 4], index=index, name="F")
    assert table(feed) == (HOURS, {"F": [1, 2, 4]})
    for controls in (feed, feed.to_frame(), {"F": feed.rename("anything")}):
        assert volume(controls) == pytest.approx(1 + 2 * 7 + 4 * 2)


def test_the_default_index_is_not_the_time():
    assert volume({"F": pd.Series([1, 2, 4])}) == volume(pd.DataFrame({"F": [1, 2, 4]})) == pytest.approx(70 / 3)
    with pytest.raises(InputError, match="no column is known to hold the time"):
        table(pd.DataFrame({"x": [1, 2]}))


def test_series_on_other_times_are_each_held():
    feed = pd.Series([1, 2, 4], index=HOURS)
    assert volume({"F": feed, "G": pd.Series([0, 1], index=[0, 5])}) == pytest.approx(23 + 5)
    assert volume({"F": feed, "G": 2}) == pytest.approx(23 + 20)
    for controls, said in [
        ({"F": feed, "G": [1, 2, 3]}, "has no times"),
        ({"F": feed, "G": feed.rename_axis("time (min)")}, "cannot be joined"),
        ({"F": feed, "other": feed}, "no control `other`"),
        ({"F": feed.where(feed < 2).set_axis([0, 1, 2]).iloc[::-1]}, "is empty"),
        (feed, "has no name"),
    ]:
        with pytest.raises(InputError, match=said):
            volume(controls)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Sampled,x (g/L),Remark\n2024-03-13 10:00,1.2,ok\n2024-03-13 14:30,<0.1,\n", {"parse_dates": ["Sampled"]}),
        ("Date,Time,x\n13.03.2024,23:00,1\n14.03.2024,01:00,\n14.03.2024,02:00,3\n", {}),
        ("time,x,s\nmin,g/L,mM\n0,1,2\n90,3,n.a.\n", {}),
        ("time,x,s\nmin,g/L,mM\n0,1,2\n90,3,4\n", {"header": [0, 1]}),
        ("Reactor 2,,\ntime (d),x,s\n0,1,2\n1,3,4\n", {}),
        ("time (d),x\n0,1\n1,3\n", {"header": None}),
        ("t,tag,value\n0,x,0.5\n0,s,20\n2,x,2\n", {"index_col": [0, 1]}),
        ("time (h),x\n0,1\n1,2\n2,3\n", {"index_col": 0}),
        ("time,x\n0,1\n1.5,\n2,3\n", {"dtype_backend": "numpy_nullable"}),
    ],
)
def test_a_frame_reads_like_its_file(tmp_path, text, options):
    (tmp_path / "a.csv").write_text(text)
    found, expected = (
        run_to_dict(krausen.read_run(x)) for x in (pd.read_csv(io.StringIO(text), **options), tmp_path / "a.csv")
    )
    for key in ("time", "columns", "units", "start", "censored"):
        assert found[key] == expected[key]


def test_rows_left_by_a_filter_keep_their_own_times():
    frame = pd.DataFrame({"t": [0, 0, 5, 5], "reactor": list("ABAB"), "x": [1, 2, 3, 4]})
    assert table(frame[frame.reactor == "B"]) == table(frame, where="reactor=B") == ([0, 5], {"x": [2, 4]})


def test_a_fit_takes_frames_with_dates_text_and_units_and_aligns_a_feed():
    start = MOMENTS[0]
    assays = pd.DataFrame({"At": start + pd.to_timedelta([0, 2, 9], "h"), "V (mL)": [0, 6e3, 38e3], "By": list("abc")})
    feed = pd.Series([1, 2, 4], index=MOMENTS)
    early = pd.concat([pd.Series([7], index=[start - pd.Timedelta("3h")]), feed])
    for data, controls in (([[assays, feed.rename("F")]], {}), (assays, {"F": early})):
        fit = krausen.fit(PROBLEM, data, controls=controls | {"G": 0}, sigma={"V": 0.1}, starts=1)
        assert fit.values["gain"] == pytest.approx(2)


def test_times_without_a_unit_are_in_the_problem_s_however_they_come(tmp_path):
    in_days = decay_with(("steps: 10", "steps: 10, time_unit: d"))
    path = write_csv(tmp_path / "a.csv", decay())
    run = krausen.read_run(path)
    for data in (path, run, pd.read_csv(path), run.to_frame(), pd.read_csv(path, index_col="time")):
        assert krausen.fit(in_days, data, starts=1).values["k"] == pytest.approx(0.3)
    stated = krausen.read_run(path, Reading(time_unit="h"))
    assert krausen.fit(in_days, stated, starts=1).values["k"] == pytest.approx(0.3 * 24)
    assert krausen.fit(DECAY, run, starts=1).values["k"] == pytest.approx(0.3)


def test_an_input_of_a_dict_may_be_a_series():
    feed = pd.Series([1000, 2000, 4000], index=MOMENTS, name="Pump (mL/h)")
    model = {"states": {"V": {"initial": 0, "rate": "F"}}}
    model["inputs"] = {"F": {"file": feed, "unit": "L/h", "interpolation": "step"}}
    (table,) = krausen.loads(TANK | {"model": model}).inputs
    assert (table.times, table.values, table.interpolation) == ((0, 1, 8), (1, 2, 4), "step")
