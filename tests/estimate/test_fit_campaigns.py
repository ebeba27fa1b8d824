"""Many runs and a table about them, sigmas from the data, and samples left out. The truths are closed forms."""

import json

import manual
import numpy as np
import pandas as pd
import pytest
from fitting_cases import DECAY, DECAY_TEXT, SIGMA, TIME, decay, decay_with, noisy, write_csv
from scipy.optimize import curve_fit

import krausen
from krausen import InputError, ServiceError
from krausen.estimate.fitting.specify import specify
from krausen.rpc.messages.fit import check_understood, fit_request_from_message, fit_request_to_message

RUNS = {"R1": {"a0": 10, "k": 0.2}, "R2": {"a0": 4, "k": 0.5}}
DOSED = decay_with(("  parameters:", "  events:\n    dose: {at: 1, set: {a: a + 1}}\n  parameters:"))


def campaign(**changes):
    return pd.concat([pd.DataFrame(decay(**own | changes)).assign(tank=name) for name, own in RUNS.items()])


def saved(tmp_path, text, name="a.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return str(tmp_path / name)


def samples(spec, name="a", run=0):
    return next(each for each in spec.runs[run].samples if each.measurement == name)


def test_each_run_has_its_own_parameter_with_scipy_s_error():
    data = campaign()
    data["a"] += 0.2 * np.random.default_rng(1).normal(size=len(data))
    options = {"runs_by": "tank", "run_table": pd.DataFrame({"a": [10, 4]}, index=list(RUNS)), "columns": {"b": ""}}
    fit = krausen.fit(DECAY, data, per_run="k", sigma={"a": 0.2}, starts=3, **options)
    for run in fit.runs:
        own = data[data.tank == run.name]
        a0 = RUNS[run.name]["a0"]
        (k,), ((variance,),) = curve_fit(lambda t, k, a0=a0: a0 * np.exp(-k * t), TIME, own.a, [0.3], [0.2] * 11, True)
        assert (run.parameters["k"].value, run.parameters["k"].std_error) == pytest.approx((k, variance**0.5), rel=1e-4)
    mean = np.mean([run.parameters["k"].value for run in fit.runs])
    assert list(fit.to_frame().index) == ["R1:k", "R2:k"]
    assert krausen.fitted_problem(DECAY, fit).parameters[0].value == pytest.approx(fit.values["k"]) == mean


def test_shared_own_and_initial_values_are_found_together_and_for_validation():
    fit = krausen.fit(
        DECAY, campaign(), runs_by="tank", per_run=["k"], validate=pd.DataFrame(decay(a0=7, k=0.9)), starts=2
    )
    assert fit.parameters["Y"].value == pytest.approx(0.5)
    found = [(run.parameters["k"].value, run.initial["a"]) for run in fit.runs]
    np.testing.assert_allclose(found, [(0.2, 10), (0.5, 4), (0.9, 7)], rtol=1e-5)


def test_files_that_measure_the_same_are_other_runs_and_those_that_complete_each_other_are_not(tmp_path):
    for name, columns in (("a", ["a"]), ("b", ["b"]), ("again", ["a"])):
        campaign()[["time", "tank", *columns]].to_csv(tmp_path / f"{name}.csv", index=False)
    joined, apart = (
        specify(DECAY, [tmp_path / "a.csv", tmp_path / f"{x}.csv"], runs_by="tank") for x in ("b", "again")
    )
    assert [(run.name, len(run.samples)) for run in joined.runs] == [("R1", 2), ("R2", 2)]
    assert [run.name for run in apart.runs] == ["R1-1", "R2-2", "R1-3", "R2-4"]
    assert "--runs-by tank" in specify(DECAY, tmp_path / "a.csv").warnings[0]
    with pytest.raises(InputError, match="Did you mean 'tank'"):
        specify(DECAY, tmp_path / "a.csv", runs_by="tnak")


@pytest.mark.parametrize(
    "table",
    [
        'run,a,Y,start,dose\nR1,9.5,0.4,2,"3,4.5"\nR2,first,,,none\n',
        "Campaign 7\nStrain;Tank;a0 (mg/L);y;Start (min);dose (min)\nwt;r1;9500;0,4;120;180 270\nwt;r2;first;-;;none\n",
        "\tinitial a\tY\tstart\tdose\n\tg/L\t-\th\th\nR2\tfirst\t\t\tnone\nR1.csv\t9.5\t0.4\t2\t3 4.5\nR9\t1\n",
    ],
)
def test_a_run_table_as_people_write_it(tmp_path, table):
    first, second = specify(DOSED, campaign(), runs_by="tank", run_table=saved(tmp_path, table), estimate="k").runs
    assert (first.initial[0].value, first.initial[0].estimate, first.parameters) == (9.5, False, (("Y", 0.4),))
    assert (first.samples[0].times[:2], first.samples[0].values[0]) == ((0, 1), pytest.approx(10 * np.exp(-0.4)))
    assert (first.events, second.events) == ((("dose", (3, 4.5)),), (("dose", ()),))
    assert (second.initial[0].value, second.parameters, len(second.samples[0].times)) == (4, (), 11)


def test_a_cell_comes_between_an_option_for_all_runs_and_one_for_its_run(tmp_path):
    table = saved(tmp_path, "run,a,k\nR1,9,0.7\nR2,8,0.8\n")
    spec = specify(DECAY, campaign(), runs_by="tank", run_table=table, initial={"a": 1, "R2:a": 2}, per_run="k")
    assert [(run.initial[0].value, run.parameters) for run in spec.runs] == [(9, (("k", 0.7),)), (2, (("k", 0.8),))]
    guessed = specify(DECAY, campaign(), runs_by="tank", run_table=table, estimate="a,Y").runs[0].initial[0]
    assert (guessed.value, guessed.estimate) == (9, True)


def test_each_run_starts_at_its_own_date_and_a_folder_may_hold_the_table(tmp_path):
    saved(
        tmp_path,
        "date,tank,a\n2025-03-18 10:00,A,5\n2025-03-18 12:00,A,4\n2025-03-25 09:00,B,5\n2025-03-25 12:00,B,4\n",
    )
    table = saved(tmp_path, "tank,start,a\nA,18.03.2025 08:30,9\nB,2025-03-25 08:00,9\n", "runs.csv")
    spec = specify(DECAY, tmp_path, runs_by="tank", run_table=table)
    assert [run.samples[0].times for run in spec.runs] == [(1.5, 3.5), (1, 4)]


def test_a_start_is_in_the_problem_s_unit(tmp_path):
    in_days = decay_with(("steps: 10", "steps: 10, time_unit: d"))
    for data in (saved(tmp_path, "time (h),a\n48,5\n72,4\n"), {"time": [2, 3], "a": [5, 4]}):
        assert samples(specify(in_days, data, reading=krausen.Reading(start="2"))).times == (0, 1)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("run,a\nR1,1\nR22,2\n", "no row for the run 'R2'. Did you mean 'R22'"),
        ("run,a\nR1,1\nr1,2\n", ":3: this row names the same run"),
        ("run,a\nR1,lots\nR2,2\n", ":2: `lots` is no value of a"),
        ("run,a (mM)\nR1,1\nR2,2\n", "in g/L in the problem, but in mM"),
        ("run,a,a0\nR1,1,1\nR2,2,2\n", "two columns give 'a'"),
        ("a,Y\n1,1\n", "no column names the runs"),
        ("run,start\nR1,soon\nR2,1\n", "not one clear date or time"),
        ("run,start\nR1,45000\nR2,1\n", "ends 44990 h before its start"),
        ("run,colour\nR1,red\n", "needs a header like"),
    ],
)
def test_a_wrong_run_table_is_refused(tmp_path, table, said):
    with pytest.raises(InputError, match=said):
        specify(DECAY, campaign(), runs_by="tank", run_table=saved(tmp_path, table))


def test_what_a_run_table_lacks_or_has_in_vain_gets_a_warning(tmp_path):
    warnings = specify(DECAY, campaign(), runs_by="tank", run_table=saved(tmp_path, "run,a,kk\nR1,1,2\n")).warnings
    assert "not used: `kk`" in warnings[0] and "no row for R2" in warnings[1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,a,a sd\n0,10,0.5\n1,8,0.2\n2,5,0.1\n", {"sigma": {"a": "a sd"}}),
        ("time,a (mg/L),SD\n2,5000,100\n0,10000,500\n1,8000,200\n", {"sigma": {"a": "sd"}}),
        ("time,a (g/L),SD (mg/L)\n0,10,500\n1,8,200\n2,5,100\n", {"sigma": {"a": "SD (mg/L)"}}),
        ("time,OD,e\n0,20,1\n1,16,0.4\n2,10,0.2\n", {"sigma": {"OD": "e"}, "columns": {"a": "OD*0.5"}}),
        ("time,a,CV (%)\n0,10,5\n1,8,2.5\n2,5,2\n", {"sigma": {"a": "CV"}}),
        ("time;a (mg/L)\n0;10000 ± 500\n1;8000+/-2,5 %\n2;5000±100\n", {}),
        ("time,tag,value\n0,a,10\n0,sd,0.5\n1,a,8\n1,sd,0.2\n2,a,5\n2,sd,0.1\n", {"sigma": {"a": "sd"}}),
    ],
)
def test_the_data_give_each_sample_its_sigma(tmp_path, text, options):
    spec = specify(DECAY, saved(tmp_path, text), **options)
    assert (samples(spec).values, samples(spec).sigmas, spec.warnings) == (
        (10, 8, 5),
        pytest.approx((0.5, 0.2, 0.1)),
        (),
    )


def test_sigmas_from_the_data_weigh_as_scipy_s_do():
    sigmas = np.geomspace(0.02, 2, 11)
    a = decay()["a"] + sigmas * np.random.default_rng(2).normal(size=11)
    fit = krausen.fit(DECAY, {"time": TIME, "a": a, "sd": sigmas}, sigma={"a": "sd"}, starts=1)
    (k,), ((variance,),) = curve_fit(lambda t, k: 10 * np.exp(-k * t), TIME, a, [0.3], sigmas, True)
    assert (fit.values["k"], fit.parameters["k"].std_error) == pytest.approx((k, variance**0.5), rel=1e-4)
    assert (fit.sigmas["a"].source, fit.sigmas["a"].absolute) == ("data", pytest.approx(0.2))


def test_gaps_in_sigmas_are_filled_and_an_option_comes_before_the_cells(tmp_path):
    path = saved(tmp_path, "time,a,sd,none\n0,10 ± 0,-1,\n1,8 ± 0.2,1,\n2,5,1,\n3,4 ± 0.4,1,\n")
    spec = specify(DECAY, path)
    assert samples(spec).sigmas == pytest.approx((0.3, 0.2, 0.3, 0.4)) and "2 samples of a" in spec.warnings[0]
    assert samples(specify(DECAY, path, sigma={"a": "5%"})).sigmas == ()
    for header, said in (("sd", "negative"), ("none", "no positive value"), ("sdd", "Did you mean 'sd'")):
        with pytest.raises(InputError, match=said):
            specify(DECAY, path, sigma={"a": header})


@pytest.mark.parametrize(
    ("options", "first", "second"),
    [
        ({"exclude": "R1:a@2..8"}, [0, 1, 9, 10], range(11)),
        ({"exclude": ["a@..90min", "2:*@4..", "R1:a@5"]}, [2, 3, 4, *range(6, 11)], [2, 3]),
        ({"every": {"a": "240min", "R2:a": 5}}, [0, 4, 8], [0, 5, 10]),
        ({"every": {"a": 4}, "exclude": "R1:a@4"}, [0, 5, 8], [0, 4, 8]),
    ],
)
def test_samples_are_left_out(options, first, second):
    spec = specify(DECAY, campaign(), runs_by="tank", **options)
    assert (samples(spec).times, samples(spec, run=1).times) == (tuple(first), tuple(second))
    assert fit_request_from_message(fit_request_to_message(DECAY, spec))[1] == spec


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"exclude": "R3:a@1..2"}, "'R3' is not a run"),
        ({"exclude": "c@1..2"}, "'c' is not measured"),
        ({"exclude": "a@2..1"}, "ends before it starts"),
        ({"exclude": "a@1-2"}, "--exclude 'a@1-2'"),
        ({"exclude": "@1..2"}, "not of the form"),
        ({"exclude": "R1:*"}, "leaves nothing of the run"),
        ({"every": {"a": 0}}, "positive time"),
        ({"every": {"k": 1}}, "cannot be thinned"),
        ({"per_run": "kk"}, "not a parameter"),
    ],
)
def test_a_wrong_option_is_refused(options, said):
    with pytest.raises(InputError, match=said):
        specify(DECAY, campaign(), runs_by="tank", **options)


def test_an_excluded_stretch_has_no_say_and_is_shown_in_grey(tmp_path):
    run = decay()
    run["a"][8:] = 50
    words = ["fit", saved(tmp_path, DECAY_TEXT, "decay.yaml"), write_csv(tmp_path / "run.csv", run), "--starts", "1"]
    more = ["--exclude", "run:a@7.5..", "--exclude", "b", "--exclude", "a@0.2..0.3", "--out", str(tmp_path / "out")]
    found = json.loads(manual.run_command([*words, *more, "--json"]))
    assert found["parameters"]["k"]["value"] == pytest.approx(0.3)
    assert found["runs"][0]["excluded"][0] == {
        "measurement": "a",
        "start": 7.5,
        "end": 10,
        "times": [8, 9, 10],
        "values": [50] * 3,
    }
    assert any("'a@0.2..0.3' holds no sample" in warning for warning in found["warnings"])
    page = (tmp_path / "out" / "fit.html").read_text(encoding="utf-8")
    assert page.count("fill: #a9b0b8") == 3 + 11 and "a from 7.5 to 10 h" in page


@pytest.mark.parametrize(
    ("files", "options"),
    [
        (["time,a,dose\n0,9,\n2,8,drew 5 mL\n3,7,no\n5,6,x\n"], {}),
        (["time,a,dose\n0,9,0\n2,8,5\n3,7,-\n5,6,yes\n"], {}),
        (["time,a,Done?\n0,9,FALSE\n2,8,TRUE\n3,7,FALSE\n5,6,TRUE\n"], {"columns": {"dose": "done?"}}),
        (["time,a\n0,9\n6,8\n", "time,dose\n2,first\n5,second\n"], {}),
    ],
)
def test_words_mark_events(tmp_path, files, options):
    (run,) = specify(DOSED, [saved(tmp_path, text, f"{k}.csv") for k, text in enumerate(files)], **options).runs
    assert run.events == (("dose", (2, 5)),)


def test_a_poor_verdict_names_its_cause():
    run = noisy(decay(), 3)
    run["b"] += np.resize([0.6, -0.6], 11)
    goodness = krausen.fit(DECAY, run, sigma=SIGMA, starts=1).goodness
    assert (goodness.verdict, goodness.causes) == ("poor", ("b",)) and "comes from b" in goodness.message


def test_the_answer_of_services_that_passed_over_a_new_option_is_refused():
    plain = krausen.fit(DECAY, decay(), sigma=SIGMA, starts=1)
    for options in ({"per_run": "k"}, {"sigma": {"a": "sd"}}):
        request = fit_request_to_message(DECAY, specify(DECAY, decay() | {"sd": TIME + 1}, **options))
        with pytest.raises(ServiceError, match="too old"):
            check_understood(request, plain)
