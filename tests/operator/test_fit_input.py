"""A FitJob's spec, read by the real process that the operator starts."""

import base64
import math
import os
import signal
from dataclasses import replace
from functools import partial

import pytest
from fitting_cases import DECAY, DECAY_TEXT, decay, noisy

import krausen
from krausen.estimate.fitting.fit import fit_here
from krausen.rpc.messages.fit import fit_request_from_message
from krausen.rpc.v1.fit_pb2 import FitRequest
from krausen_operator.confinement import confined
from krausen_operator.kinds import fit_files, fit_reader
from krausen_operator.kinds.fit import note_fit
from krausen_operator.kinds.fit_schema import FitJobSpec, FitJobStatus

TABLE = {"text": "time,a\n0,10\n1,7\n2,5\n"}
SHIPPED = {"example": "wort-propagation.csv"}


def gathered(*runs, **more):
    return fit_files.gather(
        lambda name: None, FitJobSpec.model_validate({"problem": {"text": DECAY_TEXT}, "runs": runs} | more)
    )


def read(files):
    return FitRequest.FromString(confined(partial(fit_reader.read, files)))


def test_the_options_reach_the_reader_and_the_fit():
    export = "Zeit;Реактор;Сахар\n0;R1;10\n30;R1;7,5\n60;R1;-999\n90;R1;5\n0;R2;8\n60;R2;4\n".encode("cp1251")
    files = [{"base64": base64.b64encode(export).decode()}]
    given = gathered(
        {"files": files, "reading": {"where": ["Реактор=R1"]}},
        {"files": files, "reading": {"where": ["Реактор=R2"]}, "name": "later", "validation": True},
        reading={"encoding": "cp1251", "timeUnit": "min", "missing": ["-999"]},
        parameters=["k=0.25", "Y=0.4", "later:Y=0.6"],
        options={"estimate": ["k"], "columns": ["a=Сахар"], "sigma": ["a=5%+0.1"], "initial": ["later:a=first"]},
    )

    problem, spec = fit_request_from_message(read(given))

    assert [parameter.value for parameter in problem.parameters] == [0.25, 0.4]
    assert (spec.estimate, spec.measurements[0].relative, spec.measurements[0].absolute) == (("k",), 0.05, 0.1)
    assert [
        (run.name, run.validation, run.parameters, run.samples[0].times, run.samples[0].values) for run in spec.runs
    ] == [
        ("run1", False, (("Y", 0.4),), (0, 0.5, 1.5), (10, 7.5, 5)),
        ("later", True, (("Y", 0.6),), (0, 1), (8, 4)),
    ]
    assert spec.runs[1].initial[0].value == 8


@pytest.mark.parametrize(
    ("runs", "cause"),
    [
        ([{"files": [TABLE, {"text": "%PDF-1.4"}]}], r"^spec\.runs\[0\]\.files\[1\]: this is a PDF"),
        ([{"files": [SHIPPED]}] * 2, "the same data"),
        ([{"files": [TABLE], "validation": True}], "nothing to fit to"),
        ([{"files": [{"example": "../wort-growth.yaml"}]}], "no shipped measurements"),
        ([{"files": [{"text": "0" * 2**20}] * 17}], "the limit of 16 MiB"),
    ],
)
def test_bad_data_are_refused_with_their_place(runs, cause):
    with pytest.raises(krausen.InputError, match=cause):
        read(gathered(*runs))


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (partial(bytearray, 2**30), "more than 20 s or 640 MiB"),
        (partial(signal.raise_signal, signal.SIGXCPU), "more than 20 s or 640 MiB"),
        (os.abort, "ended with status -6"),
    ],
)
def test_a_reader_that_runs_out_or_crashes_takes_only_itself(work, cause):
    with pytest.raises(krausen.InputError, match=cause):
        confined(work)
    assert confined(os.getpid) != os.getpid()


def test_a_status_stays_small_and_has_no_values_of_a_search_that_broke_off():
    fit = krausen.fit(DECAY, noisy(decay(), 1), starts=1)
    large = replace(fit, parameters={f"k{n}": fit.parameters["k"] for n in range(1000)}, notes=("word " * 999,) * 99)
    status, unfinished = FitJobStatus(), FitJobStatus()

    note_fit(status, large)
    note_fit(unfinished, replace(fit, status="not_converged"))

    assert len(status.model_dump_json()) < 30_000
    assert (len(status.parameters), len(status.notes)) == (100, 10)
    assert "100 of 1000" in status.warnings[0] and "90 more" in status.notes[-1]
    assert (unfinished.parameters, unfinished.verdict) == (None, None)


def test_a_campaign_reaches_the_fit_and_each_run_s_own_value_the_status():
    export = {
        "text": "time,tank,a,sd\n" + "".join(f"{t},R{k},{8 * 0.5 ** (k * t)},0.1\n" for k in (1, 2) for t in range(6))
    }
    options = {"runsBy": "tank", "perRun": ["k"], "every": ["R2:a=2"], "sigma": ["a=sd"]}
    table = {"text": "tank,a,start\nR1,4,1\nR2,8,0\n"}
    given = gathered(
        {"files": [export]}, runTable=table, options=options | {"correlatedErrors": False, "exclude": ["R1:a@4"]}
    )

    problem, spec = fit_request_from_message(read(given))
    note_fit(status := FitJobStatus(), fit_here(problem, replace(spec, starts=1)))

    assert [run.samples[0].times for run in spec.runs] == [(0, 1, 2, 3), (0, 2, 4)]
    assert (spec.correlated_errors, spec.runs[1].samples[0].sigmas) == (False, (0.1, 0.1, 0.1))
    found = {name: each.value for name, each in status.parameters.items()}
    assert found == pytest.approx({"R1:k": math.log(2), "R2:k": math.log(4)})
    assert given.digest != gathered({"files": [export]}, runTable={"text": "tank,a\nR1,5\n"}).digest
