"""Fits as jobs, on real processes. Whatever befalls one, its answer is that of one process."""

import asyncio
import json
import re
import subprocess
import sys
from dataclasses import replace

import grpc
import manual
import numpy as np
import pytest
from fitting_cases import DECAY, DECAY_TEXT, SIGMA, TIME, TRUTH, decay, decay_with, noisy, write_csv
from google.protobuf.json_format import MessageToDict, ParseDict
from stack import Stack, clean_environment, wait_until

import krausen
from krausen.rpc.v1 import jobs_pb2
from krausen.rpc.v1.jobs_pb2_grpc import JobServiceStub

RUN = noisy(decay(), 1)
# Seconds of work, in short starts.
DENSE = noisy(decay(np.linspace(0, 10, 2000)), 2)
LONG = {"sigma": SIGMA, "starts": 100}
ENDLESS = {"sigma": SIGMA, "starts": 2000}


@pytest.fixture(scope="module")
def shared_stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("fits"), checkpoint_seconds=0, log_level="debug") as stack:
        yield stack


@pytest.fixture
def stack(shared_stack):
    shared_stack.add_solvers(2 - sum(solver.running for solver in shared_stack.solvers))
    shared_stack.wait_for_solvers(2)
    return shared_stack


@pytest.fixture
def client(stack):
    with stack.client() as client:
        yield client


@pytest.fixture
def stub(stack):
    with grpc.insecure_channel(stack.address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield JobServiceStub(channel)


def same(one, other):
    return replace(one, seconds=0) == replace(other, seconds=0)


def takers(stack, job):
    """The lead comes first."""
    found = [solver for solver in stack.solvers if solver.logs("job taken", job_id=job.id)]
    return sorted(found, key=lambda solver: solver.logs("job taken", job_id=job.id)[0]["timestamp"])


def command(folder, *arguments):
    line = [sys.executable, "-m", "krausen", *arguments]
    done = subprocess.run(line, cwd=folder, env=clean_environment(), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_spread_starts_give_the_fit_of_one_process(stack, client):
    runs = [RUN, noisy(decay(a0=5), 3)]
    options = {"sigma": {"a": "1%+0.2"}, "validate": noisy(decay(a0=7), 4), "loss": "huber", "scenarios": 2, "seed": 5}
    here, there, before = [], [], stack.coordinator.metric("krausen_fit_jobs_total", outcome="optimal")

    fit = client.fit(DECAY, runs, progress=there.append, **options)

    assert same(fit, krausen.fit(DECAY, runs, progress=here.append, **options))
    assert fit.values == pytest.approx(TRUTH, rel=0.1)
    assert sorted(there, key=lambda entry: entry.start) == here
    (job,) = client.list(limit=1)
    assert (job.kind, job.summary.verdict, job.summary.objective) == ("fit", fit.goodness.verdict, fit.objective)
    assert len(takers(stack, job)) == 2
    assert client.problem(job.id) == DECAY
    assert stack.coordinator.metric("krausen_fit_jobs_total", outcome="optimal") == before + 1
    assert stack.coordinator.metric("krausen_fallbacks_total") == 0
    with pytest.raises(krausen.InputError, match=r"is a fit\. Call `fit_result`"):
        client.result(job.id)


def test_the_async_client_submits_once_for_one_request_id(stack):
    async def run():
        async with krausen.AsyncClient(stack.address) as client:
            first, again = [await client.submit_fit(DECAY, RUN, request_id="once") for _ in range(2)]
            assert first.id == again.id
            with pytest.raises(krausen.InputError, match="other data"):
                await client.submit_fit(DECAY, decay(), request_id="once")
            return await client.fit_result(first.id), await client.fit(DECAY, RUN, max_iterations=1)

    fit, cut_short = asyncio.run(run())

    assert same(fit, krausen.fit(DECAY, RUN))
    assert cut_short.status == "not_converged"
    assert cut_short.parameters["k"].std_error is None


def test_a_request_id_still_finds_its_fit_when_the_files_have_moved(stack, tmp_path):
    """As the shipped files do with an upgrade. The reader's notes name them by their paths."""
    rows = [list(RUN), *zip(*RUN.values(), strict=True)]
    ids = set()
    with stack.client() as client:
        for folder in (tmp_path / "before", tmp_path / "after"):
            folder.mkdir()
            (folder / "run.csv").write_text("# Batch 7\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
            ids.add(client.submit_fit(DECAY, folder / "run.csv", request_id="moved").id)
        (job_id,) = ids
        assert any("before" in note for note in client.fit_result(job_id).notes)


def test_a_client_without_the_sdk_needs_only_samples_and_names(stub):
    samples = [{"measurement": name, "times": TIME.tolist(), "values": decay()[name].tolist()} for name in "ab"]
    work = {"problem": {"text": DECAY_TEXT}, "spec": {"runs": [{"samples": samples}], "estimate": ["k", "Y"]}}
    job = stub.SubmitJob(ParseDict({"fit": work}, jobs_pb2.SubmitJobRequest())).job
    list(stub.WatchJob(jobs_pb2.WatchJobRequest(job_id=job.id)))

    (answer,) = stub.FetchResult(jobs_pb2.FetchResultRequest(job_id=job.id))

    fit = MessageToDict(answer)["fit"]
    assert {each["name"]: each["estimate"]["value"] for each in fit["parameters"]} == pytest.approx(TRUTH, rel=1e-6)
    assert (job.kind, fit["runs"][0]["name"], len(fit["starts"])) == (jobs_pb2.JOB_KIND_FIT, "run1", 8)


def test_the_pages_examples_run(stack, stub, monkeypatch):
    page = manual.text("jobs.md")
    monkeypatch.setenv("KRAUSEN_SERVER", stack.address)
    names = {"krausen": krausen}

    exec(manual.blocks("jobs.md", "python")[-1], names)
    request = ParseDict(json.loads(re.search(r'```json\n(\{"fit".*?)```', page, re.S)[1]), jobs_pb2.SubmitJobRequest())
    *_, last = stub.WatchJob(jobs_pb2.WatchJobRequest(job_id=stub.SubmitJob(request).job.id))

    assert (len(names["fit"].starts), names["robust"].loss) == (64, "huber")
    assert last.job.state == jobs_pb2.JOB_STATE_SUCCEEDED


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"runs": []}, "no data to fit"),
        ({"estimate": ["kk"]}, "'kk' is not a parameter"),
        ({"starts": 0}, "starts cannot be 0"),
        ({"loss": ""}, "is not a loss"),
        ({"runs": [{"samples": [{"measurement": "a", "times": [1, 2], "values": [1]}]}]}, "one value for each time"),
        ({"runs": [{"samples": [{"measurement": "a", "times": [1], "values": ["NaN"]}]}]}, "not a number"),
    ],
)
def test_the_coordinator_refuses_a_bad_specification(stub, change, cause):
    spec = {"runs": [{"samples": [{"measurement": "a", "times": [1], "values": [7]}]}], "estimate": ["k"]} | change
    request = ParseDict({"fit": {"problem": {"text": DECAY_TEXT}, "spec": spec}}, jobs_pb2.SubmitJobRequest())
    with pytest.raises(grpc.RpcError, match=cause) as refusal:
        stub.SubmitJob(request)
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_fault_that_only_a_solver_finds_is_the_local_error(client):
    problem = decay_with(("rate: -k*a", "rate: sqrt(-k*a)"))
    with pytest.raises(krausen.InputError, match="cannot be integrated") as here:
        krausen.fit(problem, RUN, starts=2)
    with pytest.raises(krausen.InputError) as there:
        client.fit(problem, RUN, starts=2)
    assert str(there.value) == str(here.value)


def test_a_result_too_large_for_one_message_comes_in_chunks(client, stub):
    run = noisy(decay(np.repeat(TIME, 5000)), 6)
    job = client.submit_fit(DECAY, run, sigma=SIGMA, starts=1)

    assert client.fit_result(job.id).runs[0].measurements["b"].measured == tuple(run["b"])
    assert next(stub.FetchResult(jobs_pb2.FetchResultRequest(job_id=job.id))).HasField("chunk")


def test_a_long_fit_asks_for_solvers_and_a_cancel_or_a_deadline_frees_them(client):
    job = client.submit_fit(DECAY, DENSE, **ENDLESS)
    wait_until(lambda: client.demand().solvers_wanted > 1000, "a demand for each start that is left")
    assert wait_until(lambda: client.get(job.id).latest, "progress").phase == "fit"
    assert all(solver.busy for solver in client.demand().solvers)

    assert client.cancel(job.id).state == "cancelled"
    with pytest.raises(krausen.JobDeadlineError):
        client.fit(DECAY, DENSE, deadline=0.3, **ENDLESS)

    demand = client.demand()
    assert (demand.solvers_wanted, [solver.busy for solver in demand.solvers]) == (0, [False, False])


def test_a_fit_outlives_its_lead_and_the_coordinator_and_repeats_no_stored_start(stack, client):
    def stored():
        notes = stack.coordinator.logs("note written", job_id=job.id)
        return [note["key"] for note in notes if note["key"].startswith("start/")]

    job = client.submit_fit(DECAY, DENSE, **LONG)
    wait_until(lambda: len(stored()) >= 5 and len(takers(stack, job)) == 2, "some starts")
    takers(stack, job)[0].kill()
    wait_until(lambda: stack.coordinator.logs("job lost a solver", job_id=job.id), "the loss")
    so_far = len(stored())
    wait_until(lambda: len(stored()) >= so_far + 5, "more starts")
    stack.coordinator.kill()
    stack.coordinator.start()

    assert same(client.fit_result(job.id), krausen.fit(DECAY, DENSE, **LONG))
    assert stack.coordinator.logs("job recovered", job_id=job.id)
    # The kill may have come between a write and its line in the log, but no start that was logged is done again.
    assert len(stored()) == len(set(stored()))


def test_the_commands_give_one_answer_here_on_a_server_and_on_workers(shared_stack, tmp_path):
    if not any(solver.running for solver in shared_stack.solvers):
        shared_stack.add_solver()
    (tmp_path / "decay.yaml").write_text(DECAY_TEXT)
    write_csv(tmp_path / "run.csv", RUN)
    fit = ["fit", "decay.yaml", "run.csv", "--sigma", "a=0.2,b=0.1", "--estimate", "k,Y", "--set", "k=0.2", "--json"]
    server = ["--server", shared_stack.address]

    answers = [command(tmp_path, *fit, *where) for where in (["--out", "here"], server, ["--workers", "1"])]
    header, row, *_ = (line.split() for line in command(tmp_path, "jobs", *server).splitlines())
    answers.append(command(tmp_path, "jobs", "fetch", row[0], *server, "--json", "--out", "fetched"))

    first, *others = (json.loads(answer) | {"seconds": 0} for answer in answers)
    assert others == [first] * 3
    assert first["parameters"]["k"]["guess"] == 0.2
    assert (row[header.index("KIND")], row[-1]) == ("fit", first["goodness"]["verdict"])
    assert (tmp_path / "fetched/fitted.yaml").read_text() == (tmp_path / "here/fitted.yaml").read_text()


def test_a_campaign_with_a_dense_signal_is_the_same_on_the_services_and_can_be_saved(client, tmp_path):
    time = np.arange(201) / 20
    runs = [noisy(decay(time, k=k), seed) | {"sd": 0.1 + time / 50} for seed, k in enumerate((0.2, 0.4))]
    for run in runs:
        run["b"] += 0.3 * np.sin(2 * time)
    options = {"per_run": "k", "sigma": {"a": "sd"}, "every": {"a": 1}, "exclude": "1:b@2..3", "starts": 3}
    for run in runs:
        run["a"][np.arange(201) % 10 > 0] = np.nan
    changed = DECAY.replace(parameters={"Y": 0.7}, initial={"a": 9})

    fit = client.fit_result(client.submit_fit(changed, runs, **options).id)

    assert same(fit, krausen.fit(changed, runs, **options))
    assert fit.runs[0].excluded and fit.runs[0].measurements["b"].effective_samples < 50
    assert [path.name for path in fit.save(tmp_path)] == ["fit.json", "fitted.yaml", "fit.html"]
    assert krausen.load_result(tmp_path) == fit
