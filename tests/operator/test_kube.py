"""The API client, the informer and leader election, against a server in memory that speaks real TLS."""

import asyncio
import socket
import ssl
import threading
import time

import pytest
import urllib3
from api_server import ApiServer, RefusalError, issue_certificates
from stack import Service, wait_until

from krausen.rpc.serving.tokens import UndecidedError
from krausen_coordinator.tenants.token_review import TokenReviewer
from krausen_operator.kube import client, informer
from krausen_operator.kube.client import CONFIG_MAPS, LEASES, ApiError, KubeClient
from krausen_operator.kube.informer import Informer
from krausen_operator.kube.leader_election import LEASE_NAME, LeaderElector


def config_map(name, **data):
    return {"metadata": {"name": name}, "data": data}


def watches(api):
    return [call for call in api.calls if "watch" in call.query]


@pytest.fixture
def started(kube, monkeypatch):
    """Starts an informer of ConfigMaps, and gives it with the list that grows at each of its errors."""
    monkeypatch.setattr(informer, "_FIRST_PAUSE_SECONDS", 0.01)
    cache, errors = Informer(kube, CONFIG_MAPS), []

    def start():
        cache.start(lambda: None, lambda: errors.append(1))
        wait_until(lambda: cache.has_synced)
        return cache, errors

    yield start
    cache.stop()


@pytest.fixture
def strict_by_default(monkeypatch):
    """As Python is from 3.13 on."""
    default = ssl.create_default_context

    def strict(**options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    monkeypatch.setattr(urllib3.connection, "create_urllib3_context", lambda **_: strict())


def test_certificates_without_key_identifiers_are_accepted(api, strict_by_default):
    strict = ssl.create_default_context(cafile=api.account / "ca.crt")
    with (
        socket.create_connection(("127.0.0.1", api.port)) as connection,
        pytest.raises(ssl.SSLCertVerificationError, match="Missing Authority Key Identifier"),
    ):
        strict.wrap_socket(connection, server_hostname="127.0.0.1")
    api.create("configmaps", config_map("a", key="value"))
    assert KubeClient(api.account).get(CONFIG_MAPS, "a")["data"] == {"key": "value"}


def test_the_coordinator_reviews_tokens_with_the_same_trust(api, strict_by_default):
    def review():
        api.refuse_next("POST", "", 503)
        with pytest.raises(UndecidedError):
            asyncio.run(TokenReviewer(api.account, "krausen", ()).tenant_of("a.b.c"))

    review()
    issue_certificates(api.account)
    review()
    assert [call.body["spec"]["token"] for call in api.calls] == ["a.b.c"]


def test_a_server_of_another_authority_never_gets_the_token(api):
    issue_certificates(api.account)
    with pytest.raises(ApiError, match="certificate verify failed") as refusal:
        KubeClient(api.account).get(CONFIG_MAPS, "a")
    assert (refusal.value.code, api.calls) == (0, [])


def test_nor_does_one_with_a_certificate_for_another_host(tmp_path, monkeypatch):
    with ApiServer(tmp_path, certified_host="127.0.0.2") as api:
        for name, value in api.environment.items():
            monkeypatch.setenv(name, value)
        with pytest.raises(ApiError, match="IP address mismatch"):
            KubeClient(tmp_path).get(CONFIG_MAPS, "a")
    assert api.calls == []


def test_each_call_has_the_present_token_and_the_operators_name(api, kube):
    kube.get(CONFIG_MAPS, "a")
    (api.account / "token").write_text("second")
    kube.get(CONFIG_MAPS, "a")
    assert [call.headers["authorization"] for call in api.calls] == ["Bearer first", "Bearer second"]
    assert api.calls[0].headers["user-agent"] == "krausen-operator"


def test_a_proxy_in_the_environment_is_not_used(api, monkeypatch):
    # Taken for a proxy, the server would get a plain request on its TLS port.
    monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{api.port}")
    monkeypatch.setenv("no_proxy", "")
    assert KubeClient(api.account).get(CONFIG_MAPS, "a") is None


@pytest.mark.parametrize(
    ("code", "header", "seconds"),
    [(429, "7", 7), (503, "2", 2), (500, None, 0), (429, "soon", 0), (403, "7", 0), (429, "86400", 60)],
)
def test_a_refusal_says_how_long_to_wait_and_is_not_repeated(api, kube, code, header, seconds):
    api.refuse_next("GET", "configmaps", code, header)
    with pytest.raises(ApiError, match=r"^refused$") as refusal:
        kube.get(CONFIG_MAPS, "a")
    assert (refusal.value.code, refusal.value.retry_after, len(api.calls)) == (code, seconds, 1)


def test_a_server_that_falls_silent_ends_a_call_and_a_watch(api, kube, monkeypatch):
    monkeypatch.setattr(client, "_WATCH_SECONDS", 0)
    monkeypatch.setattr(client, "_TIMEOUT_SECONDS", 0.3)
    with pytest.raises(ApiError, match=r"the watch broke.*[Tt]ime"):
        list(kube.watch(CONFIG_MAPS, {"resourceVersion": "0"}))
    over = threading.Event()
    api.on_call = lambda call: over.wait(60)
    with pytest.raises(ApiError, match=r"did not answer.*[Tt]ime"):
        kube.get(CONFIG_MAPS, "a")
    over.set()


def test_an_informer_lists_in_pages_and_then_follows_changes(api, started, monkeypatch):
    monkeypatch.setattr(informer, "_PAGE_SIZE", 2)
    for name in "abcde":
        api.create("configmaps", config_map(name))
    cache, errors = started()
    assert len(cache.items()) == 5
    # JSON may hold these unescaped, and neither ends an event.
    api.patch("configmaps", "a", {"data": {"text": "one\x85two\u2028three"}})
    api.delete("configmaps", "b")
    wait_until(lambda: cache.get("b") is None)
    assert (cache.get("a")["data"], errors) == ({"text": "one\x85two\u2028three"}, [])


def test_a_watch_that_ends_resumes_from_its_bookmark(api, started):
    cache, errors = started()
    wait_until(lambda: watches(api))
    api.send_event("configmaps", "BOOKMARK", {"metadata": {"resourceVersion": "1"}})
    api.end_watches()
    wait_until(lambda: len(watches(api)) == 2)
    assert [call.query.get("resourceVersion") for call in api.calls] == [None, "0", "1"]
    assert watches(api)[0].query.items() >= {"watch": "true", "timeoutSeconds": "120"}.items()
    assert (cache.items(), errors) == ([], [])


def test_a_version_that_is_gone_brings_a_new_list_and_no_error(api, started):
    _, errors = started()
    api.send_event("configmaps", "ERROR", {"code": 410, "reason": "Expired", "message": "too old"})
    wait_until(lambda: len(watches(api)) == 2)
    assert (["limit" in call.query for call in api.calls], errors) == ([True, False, True, False], [])


def test_an_informer_waits_as_long_as_it_is_asked_to(api, started):
    api.refuse_next("GET", "configmaps", 429, "1")
    _, errors = started()
    assert api.calls[1].time - api.calls[0].time >= 1
    assert errors == [1]


def test_a_candidate_waits_as_long_as_it_is_asked_to(api, kube):
    api.refuse_next("GET", "leases", 503, "2")
    elector = LeaderElector(kube, "first")
    elector.start(lambda: None)
    wait_until(lambda: elector.held)
    elector.release()
    assert api.calls[1].time - api.calls[0].time >= 2
    assert kube.get(LEASES, LEASE_NAME)["spec"]["holderIdentity"] == ""


def test_sigterm_waits_for_neither_a_watch_nor_a_retry_after(api, tmp_path):
    def throttle(call):
        if call.plural == "pods":
            raise RefusalError(429, retry_after="60")

    api.on_call = throttle
    # Without the Pods no round begins, so no coordinator is called.
    settings = {"service_account": api.account, "http": "127.0.0.1:0", "server": f"127.0.0.1:{api.port}"}
    operator = Service("krausen_operator", tmp_path / "log", settings, api.environment).start()
    try:
        wait_until(lambda: watches(api) and operator.logs("watch failed", kind="pods"))
        began = time.monotonic()
        assert operator.stop() == 0
        assert time.monotonic() - began < 20
    finally:
        operator.kill()
    assert api.get("leases", LEASE_NAME)["spec"]["holderIdentity"] == ""
