"""Tenants: who they are, what they see, and their quotas and shares."""

import json
import ssl
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from certificates import certificate
from session_cases import TANK
from stack import Stack, wait_until
from stores import sql_on
from wire import GLIDE

import krausen
from krausen_coordinator.jobs.queue import MOST_CRASHES
from krausen_coordinator.tenants.quotas import Quota, read_quotas
from krausen_coordinator.tenants.token_file import read_tokens

PROBLEM = krausen.loads(GLIDE)
YEAST = krausen.load("yeast-fed-batch")
TOKENS = "# The groups\nale ale-s3cret\nlager  lager-s3cret  # Ann has it\n"


def write(path, text):
    draft = path.with_name("draft")
    draft.write_text(text)
    draft.replace(path)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Its one solver has one slot, in the pool `big`. Jobs of the pool `none` stay queued."""
    folder = tmp_path_factory.mktemp("tenants")
    write(folder / "tokens", TOKENS)
    write(folder / "quotas", "")
    files = {"tenant_tokens_file": folder / "tokens", "quotas_file": folder / "quotas"}
    with Stack(
        folder, client_token="admin-s3cret", solver_token="solver-s3cret", default_deadline=900, **files
    ) as running:
        running.add_solver(max_jobs=1, pool="big")
        yield running


@pytest.fixture
def clients(stack):
    with ExitStack() as held:
        admin, ale, lager = (
            held.enter_context(stack.client(token=f"{name}-s3cret")) for name in ("admin", "ale", "lager")
        )
        yield admin, ale, lager
        for job in admin.list():
            admin.delete(job.id)
        for session in admin.list_sessions():
            admin.close_session(session.id)
        set_quotas(stack, {})


def set_quotas(stack, quotas):
    file = stack.folder / "quotas"
    if file.read_text() != json.dumps(quotas):
        before = len(stack.coordinator.logs("file reloaded"))
        write(file, json.dumps(quotas))
        wait_until(lambda: stack.coordinator.get("/metrics") and len(stack.coordinator.logs("file reloaded")) > before)


def admitted(stack, token):
    with stack.client(token=token) as client:
        try:
            client.list()
        except krausen.AuthenticationError:
            return False
    return True


def test_a_tenant_cannot_see_or_touch_anothers_job(clients):
    admin, ale, lager = clients
    done, queued = ale.submit(PROBLEM, request_id="same"), ale.submit(PROBLEM, pool="none")
    ale.result(done.id)
    for call in (lager.get, lager.problem, lager.result, lager.cancel, lager.delete, lambda id: list(lager.watch(id))):
        for job in (done, queued):
            with pytest.raises(krausen.JobNotFoundError, match="there is no job"):
                call(job.id)
    for call in (lambda: lager.list(tenant="ale"), lambda: lager.submit(PROBLEM, tenant="ale")):
        with pytest.raises(krausen.AuthenticationError, match="Only the administrator"):
            call()
    assert (lager.list(), lager.demand().queue_depth, ale.demand().queue_depth) == ((), 0, 1)

    own = lager.submit(PROBLEM, request_id="same", starts=2)
    assert [(job.id, job.tenant) for job in admin.list()] == [(own.id, "lager"), (queued.id, "ale"), (done.id, "ale")]
    assert admin.list(tenant="ale") == ale.list()
    assert admin.cancel(queued.id).state == "cancelled"


def test_a_tenant_cannot_see_or_touch_anothers_session(stack, clients):
    admin, ale, lager = clients
    session = ale.open_session(TANK, starts=1, request_id="batch")
    borrowed = lager.open_session(TANK, starts=2, request_id="batch")
    own_id, borrowed._core.id = borrowed.id, session.id
    calls = [lager.get_session, lager.resume_session, lager.close_session, lambda _: borrowed.snapshot()]
    for call in (*calls, lambda _: borrowed.step(0), lambda _: borrowed.apply(0, {"F": 1})):
        with pytest.raises(krausen.SessionEndedError, match="there is no session"):
            call(session.id)
    assert [each.id for each in lager.list_sessions()] == [own_id]
    assert [each.tenant for each in admin.list_sessions()] == ["lager", "ale"]
    assert session.step(0).status == "optimal"
    assert stack.coordinator.metric("krausen_tenant_sessions_open", tenant="ale") == 1


def test_the_administrator_submits_for_a_tenant_and_repeats_none_of_its_own_jobs(clients):
    admin, ale, _ = clients
    earlier = admin.submit(PROBLEM, request_id="before-tenants")
    assert admin.submit(PROBLEM, request_id="before-tenants", tenant="ale").id == earlier.id
    job = admin.submit(PROBLEM, request_id="after", tenant="ale", deadline=60)
    assert [each.id for each in ale.list()] == [job.id]
    assert ale.submit(PROBLEM, request_id="before-tenants").id != earlier.id
    assert [(each.deadline_time - each.create_time).seconds for each in (earlier, job)] == [900, 60]


def test_the_token_file_is_reloaded_and_a_bad_edit_changes_nothing(stack):
    file = stack.folder / "tokens"
    assert not any(admitted(stack, token) for token in ("", "stout-s3cret", "solver-s3cret", "ale"))
    write(file, "stout stout-s3cret\n")
    wait_until(lambda: admitted(stack, "stout-s3cret"), "the new token")
    assert not admitted(stack, "ale-s3cret")
    write(file, "porter-s3cret\n")
    wait_until(lambda: admitted(stack, "stout-s3cret") and stack.coordinator.logs("file not reloaded"), "the complaint")
    write(file, TOKENS)
    wait_until(lambda: admitted(stack, "ale-s3cret"), "the old token")
    assert "s3cret" not in stack.coordinator.log_text()


def test_a_client_follows_its_token_file(stack, tmp_path, monkeypatch):
    monkeypatch.delenv("KRAUSEN_TOKEN", raising=False)
    monkeypatch.setenv("KRAUSEN_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setattr("krausen.sdk.endpoint._TOKEN_SECONDS", 0)
    write(tmp_path / "token", "expired\n")
    with krausen.Client(stack.address) as client:
        write(tmp_path / "token", "ale-s3cret\n")
        assert client.list() == ()


def test_a_quota_stops_one_tenant_and_not_the_other(stack, clients):
    admin, ale, lager = clients
    set_quotas(stack, {"default": {"max_queued": 2}, "tenants": {"ale": {"max_running": 0, "max_sessions": 0}}})
    paused = [ale.submit(PROBLEM, starts=1) for _ in range(2)]
    with pytest.raises(krausen.QueueFullError, match="queue of the tenant 'ale' is full, at its limit of 2"):
        ale.submit(PROBLEM)
    with pytest.raises(krausen.QueueFullError, match="0 open sessions of the tenant 'ale'"):
        ale.open_session(TANK)
    assert (admin.demand().queue_depth, admin.demand().solvers_wanted) == (2, 0)
    assert lager.solve(PROBLEM, starts=1).objective == pytest.approx(4)
    figures = [
        stack.coordinator.metric(f"krausen_tenant_{name}", tenant="ale") for name in ("queue_depth", "refusals_total")
    ]
    assert figures == [2, 2]
    set_quotas(stack, {})
    assert [ale.result(job.id).status for job in paused] == ["optimal"] * 2


def test_a_backlog_does_not_starve_a_later_tenant_and_priority_orders_only_ones_own_jobs(stack, clients):
    admin, ale, lager = clients
    set_quotas(stack, {"default": {"max_running": 0}})
    backlog = [ale.submit(PROBLEM, starts=1, priority=100 * (place == 29)) for place in range(30)]
    late = [lager.submit(PROBLEM, starts=1, priority=-5) for _ in range(2)]
    set_quotas(stack, {})
    for job in (*backlog, *late):
        admin.result(job.id)
    order = [line["job_id"] for line in stack.coordinator.logs("job started")][-32:]
    assert [each for each in order if each not in (late[0].id, late[1].id)] == [
        job.id for job in (backlog[-1], *backlog[:-1])
    ]
    assert order.index(late[0].id) <= 1


def test_a_job_runs_only_in_the_pool_that_it_names(clients):
    admin, ale, _ = clients
    stranded = ale.submit(PROBLEM, starts=3, pool="none")
    assert [ale.solve(PROBLEM, starts=1, pool=pool).status for pool in ("big", "")] == ["optimal"] * 2
    demand = admin.demand()
    assert [vars(each) for each in demand.pools] == [{"pool": "none", "solvers_wanted": 3, "queue_depth": 1}]
    assert (demand.solvers[0].pool, ale.get(stranded.id).state) == ("big", "queued")


def test_a_job_on_its_last_try_holds_nobody_up_until_it_can_run_and_then_runs_alone(stack, clients):
    _, ale, lager = clients
    set_quotas(stack, {"tenants": {"ale": {"max_running": 0}}})
    stranded, paused = lager.submit(PROBLEM, pool="none"), ale.submit(PROBLEM, starts=1)
    assert stack.coordinator.stop() == 0
    with sql_on(stack.store) as db:
        db.execute("UPDATE jobs SET crashes = ?", (MOST_CRASHES - 1,))
    stack.coordinator.start()
    assert lager.solve(PROBLEM, starts=1, deadline=20).objective == pytest.approx(4)

    second = stack.add_solver(max_jobs=1, pool="second")
    hog = lager.submit(YEAST, starts=1000, steps=1000, pool="second")
    wait_until(lambda: lager.get(hog.id).state == "running", "the long job")
    set_quotas(stack, {})
    later = lager.submit(PROBLEM, starts=1)
    assert [ale.get(paused.id).state, lager.get(later.id).state] == ["queued"] * 2
    lager.cancel(hog.id)
    assert [ale.result(paused.id).status, lager.result(later.id).status] == ["optimal"] * 2
    assert ale.get(paused.id).end_time <= lager.get(later.id).start_time
    assert lager.get(stranded.id).state == "queued"
    second.kill()


def test_a_spread_job_gives_a_solver_back_to_another_tenant(stack, clients):
    _, ale, lager = clients
    second = stack.add_solver(max_jobs=1)
    hog = ale.submit(YEAST, starts=1000, steps=1000)
    wait_until(lambda: stack.coordinator.metric("krausen_tenant_slots", tenant="ale") == 2, "both solvers")
    assert lager.solve(PROBLEM, starts=1).objective == pytest.approx(4)
    assert ale.cancel(hog.id).state == "cancelled"
    second.kill()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s3cret", ":1: write a tenant's name"),
        ("ale a\nS3cret_ ale", ":2: the line must start with a tenant's name"),
        ("ale s3cret\nlager s3cret", ":2: another tenant has this token"),
        ("ale admin-s3cret", "the administrator's"),
        ("ale s3crét", "printable ASCII"),
    ],
)
def test_a_fault_in_the_token_file_is_placed_and_no_token_shown(text, cause):
    with pytest.raises(krausen.InputError, match=cause) as caught:
        read_tokens(text.encode(), "tokens", ["admin-s3cret"])
    assert "3cr" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("default:\r\n  max_queue: 3", "quotas:2: unknown key 'max_queue'. Did you mean 'max_queued'"),
        ("tenants: {Ale: {}}", "not the name of a tenant"),
        ("tenants: [ale]", "write a mapping"),
        ("default: {weight: 0}", "weight must be"),
        ("default: {max_running: 1.5}", "whole number"),
        ("default: {max_running: inf}", "whole number"),
    ],
)
def test_a_fault_in_the_quotas_is_named(text, cause):
    with pytest.raises(krausen.InputError, match=cause):
        read_quotas(text.encode(), "quotas", Quota(10, 10))


def test_service_accounts_are_tenants_by_their_namespace(tmp_path):
    """A scripted API server, for the answers that a real one cannot be made to give on cue."""
    accepted = {"authenticated": True, "audiences": ["krausen"]}
    answers = {
        "a.brewer.a": accepted | {"user": {"username": "system:serviceaccount:ale:brewer"}},
        "a.unlisted.a": accepted | {"user": {"username": "system:serviceaccount:stout:brewer"}},
        "a.person.a": accepted | {"user": {"username": "ale"}},
        "a.elsewhere.a": {"authenticated": True, "user": {"username": "system:serviceaccount:ale:brewer"}},
        "a.expired.a": {"error": "token has expired"},
    }
    asked = []

    class ApiServer(BaseHTTPRequestHandler):
        def do_POST(self):
            spec = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["spec"]
            asked.append((self.headers["Authorization"], spec["audiences"], spec["token"]))
            body = json.dumps({"status": answers.get(spec["token"])}).encode()
            self.send_response(201 if spec["token"] in answers else 503)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    (tmp_path / "token").write_text("own-token\n")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate(tmp_path, "ca"))
    with HTTPServer(("127.0.0.1", 0), ApiServer) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        env = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(server.server_port)}
        with Stack(
            tmp_path, env=env, token_review=True, token_namespaces="ale,lager", service_account=tmp_path
        ) as stack:
            assert [token for token in ("", "mistyped", *answers) if admitted(stack, token)] == ["a.brewer.a"]
            with stack.client(token="a.brewer.a") as client:
                assert client.submit(PROBLEM).tenant == "ale"
            assert asked == [("Bearer own-token", ["krausen"], token) for token in answers]
            with (
                stack.client(token="a.outage.a", connect_timeout=0) as client,
                pytest.raises(krausen.UnreachableError, match="cannot ask Kubernetes"),
            ):
                client.list()
        server.shutdown()
