"""The studies that take too long for every run of the tests. `make test-studies` runs them."""

import json
from pathlib import Path

import manual
import pytest
from stack import Stack, wait_until
from study_cases import TANK

import krausen
from krausen.cli.main import run

PLAN = {"F": 2.75}
# In tasks of 2**19 draws.
TASKS = 8
DRAWS = TASKS * 2**19


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("studies"), 2) as stack:
        yield stack


def test_kills_cost_only_the_tasks_under_way_and_a_cancel_keeps_what_was_done(stack, tmp_path, capsys):
    def tasks_run():
        return stack.coordinator.metric("krausen_study_tasks_total", outcome="done")

    with stack.client() as client:
        job = client.submit_study("risk", TANK, controls=PLAN, draws=DRAWS)
        wait_until(lambda: client.get(job.id).tasks_done >= 2, "a task")
        assert client.demand().solvers_wanted > 2
        stack.solvers[0].kill()
        done = wait_until(lambda: (count := client.get(job.id).tasks_done) >= 4 and count, "more tasks")
        stack.coordinator.kill()
        stack.coordinator.start()
        stack.solvers[0].start()
        risk = client.study_result(job.id)
        assert tasks_run() <= 1 + TASKS - done
        assert risk.draws == DRAWS and risk.any_breach.chance == pytest.approx(0.18135, abs=5e-5)

        endless = client.submit_study("risk", TANK, controls=PLAN, draws=10**9)
        wait_until(lambda: client.get(endless.id).tasks_done >= 4, "some tasks")
        so_far = wait_until(lambda: _partial(client, endless.id), "a partial result")
        client.cancel(endless.id)
        with pytest.raises(krausen.JobCancelledError):
            client.study_result(endless.id)

    assert run(["jobs", "fetch", endless.id, "--server", stack.address, "--json", "--out", str(tmp_path)]) == 1
    kept = json.loads(capsys.readouterr().out)
    assert so_far.status == kept["status"] == "partial" and 0 < so_far.draws <= kept["draws"] < 10**9
    assert krausen.load_result(tmp_path).any_breach.chance == pytest.approx(0.18135, abs=2e-4)


def test_the_manual_s_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(manual.ROOT / "examples")
    chain, others = manual.commands("studies.md")[:4], manual.commands("studies.md")[4:]
    fitted, *_ = [manual.run_command(words) for words in chain]
    assert "to open" in fitted

    safe, risk, design = (krausen.load_result(folder) for folder in ("plan", "risk", "next"))
    assert safe.confidence.verified == pytest.approx(0.95, abs=0.02)
    assert risk.any_breach.chance == pytest.approx(0.05, abs=0.025)
    assert design.std_error["qemax"] < design.earlier_std_error["qemax"]

    for words in others:
        manual.run_command(words)
    assert manual.run_python("studies.md")["safe"].objective == pytest.approx(6 / (0.5 + 0.05 * 1.64485), rel=1e-3)


def _partial(client, job_id):
    try:
        return client.study_result(job_id, partial=True)
    except krausen.KrausenError:
        return None
