"""The manager and the job reconciler, one round at a time: an API server in memory, and a real coordinator."""

import json
import threading
from unittest import mock

import pytest
from api_server import RefusalError
from prometheus_client import CollectorRegistry
from records import TANK
from stack import Stack, wait_until

import krausen
from krausen import UnreachableError
from krausen.sdk.endpoint import endpoint
from krausen_operator import manager
from krausen_operator.coordinator import JobTransfers
from krausen_operator.jobs.reconciler import FINALIZER
from krausen_operator.manager import Manager
from krausen_operator.metrics import OperatorMetrics

JOBS = "optimalcontroljobs"


class Operator:
    def __init__(self, api, kube, client):
        self.api, self.kube, self.client = api, kube, client
        self.restart()

    def restart(self, retention=3600):
        transfers = JobTransfers(endpoint(self.client.address, "", ""))
        metrics = OperatorMetrics(CollectorRegistry())
        self.manager = Manager(self.kube, self.client, transfers, metrics=metrics, retention=retention)

    def apply(self, name="tank", **spec):
        kind = {"apiVersion": "krausen.dev/v1alpha1", "kind": "OptimalControlJob"}
        self.api.create(JOBS, kind | {"metadata": {"name": name}, "spec": {"problem": {"text": TANK}} | spec})

    def edit(self, **spec):
        self.api.patch(JOBS, "tank", {"spec": spec})

    def round(self):
        """Rounds, until the background has nothing more to do. Gives the status of the job `tank` afterwards."""
        background = self.manager.background
        while True:
            with mock.patch.object(background, "start", wraps=background.start) as start:
                status = self.single_round()
            if not start.called:
                return status
            wait_until(lambda: background.idle)

    def single_round(self):
        for informer in self.manager.informers:
            informer.sync()
        self.manager.run_round(lambda: True)
        return (self.api.get(JOBS, "tank") or {}).get("status", {})

    def until(self, phase):
        return wait_until(lambda: (status := self.round()).get("phase") == phase and status, phase)

    def submitted(self):
        return [job.state for job in self.client.list()]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack"), queue_limit=2) as running:
        yield running


@pytest.fixture
def operator(api, kube, stack, monkeypatch):
    monkeypatch.setattr(manager, "_QUIET_OUTAGE_SECONDS", 0)
    if not stack.coordinator.running:
        stack.coordinator.start()
    with stack.client() as client:
        for job in client.list():
            client.cancel(job.id)
            client.delete(job.id)
    with stack.client(timeout=30, connect_timeout=0, reconnect_timeout=0) as client:
        yield Operator(api, kube, client)


def true_conditions(status):
    return {each["type"] for each in status["conditions"] if each["status"] == "True"}


def lose_the_answer(operator):
    """The job reaches the coordinator, and its id does not reach the status."""

    def refuse(call):
        if call.method == "PUT" and "jobId" in call.body["status"]:
            raise RefusalError(500)

    operator.api.on_call = refuse
    operator.apply()
    assert operator.round()["reason"] == "Submitting"
    operator.api.on_call = lambda call: None


def test_the_finalizer_and_the_intent_are_written_before_the_job_is_submitted(api, operator):
    known = []
    api.on_call = lambda call: call.method != "GET" and known.append(len(operator.submitted()))
    operator.apply()
    status = operator.round()
    finalizer, intent, *_ = api.writes()
    assert finalizer.body["metadata"]["finalizers"] == [FINALIZER]
    assert "submission" in intent.body["status"]
    assert known[:3] == [0, 0, 1]
    assert (status["phase"], true_conditions(status)) == ("Queued", {"Submitted"})
    assert api.events() == [("Normal", "Submitted"), ("Normal", "Queued")]


def test_nothing_is_written_while_nothing_changes(api, operator):
    operator.apply()
    operator.round()
    api.calls.clear()
    operator.round()
    operator.restart()
    operator.round()
    assert api.writes() == []


def test_a_job_whose_id_was_lost_is_found_and_not_submitted_again(operator):
    lose_the_answer(operator)
    operator.restart()
    assert [operator.round()["jobId"]] == [job.id for job in operator.client.list()]


def test_a_job_that_may_have_been_run_and_forgotten_is_not_run_again(operator):
    lose_the_answer(operator)
    (job,) = operator.client.list()
    operator.client.cancel(job.id)
    operator.client.delete(job.id)
    operator.restart(retention=0)
    assert (operator.round()["reason"], operator.submitted()) == ("Lost", [])


def test_a_deleted_resource_cancels_its_job_and_leaves_other_finalizers(api, operator):
    operator.apply()
    api.patch(JOBS, "tank", {"metadata": {"finalizers": ["another"]}})
    operator.round()
    api.delete(JOBS, "tank")
    operator.round()
    assert (api.get(JOBS, "tank")["metadata"]["finalizers"], operator.submitted()) == (["another"], ["cancelled"])


def test_a_suspended_job_is_cancelled_and_starts_afresh(operator):
    operator.apply()
    first = operator.round()["jobId"]
    operator.edit(suspend=True)
    status = operator.round()
    assert (status["phase"], status["interruptions"], operator.submitted()) == ("Suspended", 1, ["cancelled"])
    operator.edit(suspend=False)
    assert operator.round()["jobId"] != first
    assert sorted(operator.submitted()) == ["cancelled", "queued"]


def test_a_refused_job_can_be_corrected_but_a_submitted_one_cannot(api, operator):
    operator.apply(parameters=["gian=2"])
    status = operator.round()
    assert (status["phase"], status["reason"], operator.submitted()) == ("Failed", "InvalidProblem", [])
    assert "Did you mean 'gain'" in status["message"]
    operator.edit(parameters=["gain=2"])
    assert operator.round()["phase"] == "Queued"
    operator.edit(parameters=["gain=3"])
    assert true_conditions(operator.round()) == {"Submitted", "EditIgnored"}
    assert (api.events()[-1], operator.submitted()) == (("Warning", "EditIgnored"), ["queued"])


def test_a_job_waits_for_its_config_map(api, operator):
    operator.apply(problem={"configMapKeyRef": {"name": "models", "key": "tank"}})
    assert operator.round()["reason"] == "ConfigMapMissing"
    api.create("configmaps", {"metadata": {"name": "models"}, "data": {"tank": TANK}})
    assert operator.until("Queued")["jobId"]


def test_a_job_waits_for_room_in_the_queue(operator):
    for name in ("first", "second", "tank"):
        operator.apply(name)
    status = operator.round()
    assert (status["phase"], status["reason"], "submission" in status) == ("Pending", "QueueFull", False)


def test_a_finished_job_is_deleted_after_its_ttl(api, operator):
    operator.apply(parameters=["gian=2"], ttlSecondsAfterFinished=3600)
    assert operator.round()["phase"] == "Failed"
    api.patch(JOBS, "tank", {"status": {"completionTime": "2020-01-01T00:00:00Z"}})
    operator.round()
    assert api.list(JOBS) == []


def test_one_broken_object_does_not_stop_the_others(operator):
    operator.apply("broken", problem=7)
    operator.apply()
    assert operator.round()["phase"] == "Queued"


def test_nothing_is_written_until_a_retry_after_has_passed(api, operator):
    operator.apply("first")
    operator.apply()
    api.refuse_next("PATCH", JOBS, 429, "2")
    operator.until("Queued")
    refused, following, *_ = api.writes()
    assert following.time - refused.time >= 2


def test_a_running_job_keeps_its_phase_when_a_stopping_coordinator_lists_it_as_queued(api, operator, monkeypatch):
    def stopping():
        raise UnreachableError("it is stopping.")

    operator.apply()
    operator.round()
    api.patch(JOBS, "tank", {"status": {"phase": "Running", "reason": "Running"}})
    monkeypatch.setattr(operator.client, "demand", stopping)
    status = operator.round()
    assert (status["phase"], status["reason"]) == ("Running", "CoordinatorUnreachable")


def test_a_job_that_is_deleted_in_an_outage_is_cancelled_afterwards(api, operator, stack):
    operator.apply()
    operator.round()
    stack.coordinator.kill()
    status = operator.round()
    assert (status["phase"], status["reason"]) == ("Queued", "CoordinatorUnreachable")
    api.delete(JOBS, "tank")
    operator.round()
    assert (api.list(JOBS), api.events()[-1]) == ([], ("Warning", "CancelDeferred"))
    stack.coordinator.start()
    with stack.client() as client:
        wait_until(lambda: not operator.round() and client.list()[0].state == "cancelled")


def test_a_solved_job_has_its_objective_and_no_finalizer(api, operator, stack):
    solver = stack.add_solver()
    operator.apply(options={"starts": 1})
    status = operator.until("Complete")
    solver.kill()
    # An even feed of 0.5 L/h for 4 h.
    assert status["objective"] == pytest.approx(4 * 0.5**2)
    assert true_conditions(status) == {"Submitted", "Complete", "Finished"}
    assert api.get(JOBS, "tank")["metadata"]["finalizers"] == []
    stored = api.get("configmaps", status["result"]["configMap"])
    assert stored["metadata"]["ownerReferences"][0]["uid"] == api.get(JOBS, "tank")["metadata"]["uid"]
    assert json.loads(stored["data"]["summary.json"])["objective"] == status["objective"]
    assert stored["data"].keys() == {"summary.json", "schedule.csv"}

    # As version 0.1.0 left it, and with a ConfigMap of the user's in the way.
    api.patch(JOBS, "tank", {"status": {"result": None}})
    api.patch("configmaps", "tank-result", {"metadata": {"ownerReferences": []}})
    assert operator.round()["result"]["configMap"].startswith("tank-result-")

    # The CRD of 0.1.0 drops the field, until it is upgraded.
    api.on_call = lambda call: call.method == "PUT" and call.body["status"].pop("result", None)
    api.patch(JOBS, "tank", {"status": {"result": None}})
    with mock.patch("krausen_operator.jobs.reconciler._OLD_DEFINITION_SECONDS", 0):
        assert "result" not in operator.round()
        assert "result" not in operator.round()
    api.on_call = lambda call: None
    assert "result" in operator.round()

    api.patch(JOBS, "tank", {"status": {"result": None}})
    api.refuse_next("POST", "configmaps", 403)
    assert operator.round()["result"].keys() == {"operatorNamespace", "accessKey"}
    assert api.events()[-1] == ("Warning", "ResultNotStored")


def test_a_job_has_its_namespace_as_its_tenant_and_says_that_its_pool_is_missing(operator):
    operator.apply(pool="big", priority=7)
    status = operator.round()
    (job,) = operator.client.list()
    assert (job.tenant, job.pool, job.priority) == ("brewery", "big", 7)
    assert (status["phase"], status["reason"]) == ("Queued", "PoolMissing")


def test_a_status_that_names_anothers_job_gets_nothing_of_it(api, operator):
    operator.apply()
    operator.round()
    (own,) = operator.client.list()
    operator.client.delete(own.id)
    lookalike = operator.client.submit(krausen.loads(TANK), request_id=own.request_id, tenant="rivals")
    api.patch(JOBS, "tank", {"status": {"jobId": lookalike.id}})
    assert (operator.round()["reason"], operator.submitted()) == ("Lost", ["queued"])


def test_a_fit_whose_files_are_slow_to_come_holds_up_no_other_job(api, operator):
    api.create("configmaps", {"metadata": {"name": "lab"}, "data": {"run": "no table"}})
    runs = [{"files": [{"configMapKeyRef": {"name": "lab", "key": "run"}}]}]
    kind = {"apiVersion": "krausen.dev/v1alpha1", "kind": "FitJob", "metadata": {"name": "slow"}}
    api.create("fitjobs", kind | {"spec": {"problem": {"text": TANK}, "runs": runs}})
    operator.apply()
    go_on = threading.Event()
    with mock.patch("krausen_operator.kinds.fit_files.config_map_entry", lambda *_: go_on.wait(60) and "no table"):
        wait_until(lambda: operator.single_round().get("phase") == "Queued")
        assert api.get("fitjobs", "slow").get("status", {}).get("phase") in (None, "Pending")
        go_on.set()
        wait_until(lambda: operator.manager.background.idle)
    operator.round()
    assert api.get("fitjobs", "slow")["status"]["reason"] == "InvalidProblem"


def test_a_short_outage_changes_no_status(api, operator, monkeypatch):
    operator.apply()
    operator.round()
    monkeypatch.setattr(manager, "_QUIET_OUTAGE_SECONDS", 3600)
    monkeypatch.setattr(operator.client, "list", mock.Mock(side_effect=UnreachableError("it is away.")))
    assert operator.round()["reason"] == "Queued"


def test_the_last_operator_says_that_it_stops_and_the_next_takes_that_back(api, operator):
    operator.apply()
    operator.round()
    ready = {"conditions": [{"type": "Ready", "status": "True"}]}
    api.create(
        "pods", {"metadata": {"name": "a", "labels": {"app.kubernetes.io/component": "operator"}}, "status": ready}
    )
    operator.round()
    operator.manager.sign_off(own_pod="b")
    assert api.get(JOBS, "tank")["status"]["reason"] == "Queued"
    operator.manager.sign_off(own_pod="a")
    assert api.get(JOBS, "tank")["status"]["reason"] == "OperatorStopped"
    operator.restart()
    assert operator.round()["reason"] == "Queued"
