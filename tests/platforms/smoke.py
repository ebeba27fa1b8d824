"""Each kind of command once, on whatever platform runs this. `make test-windows` does, and `make test-arm` in part."""

import math

import pytest


def test_examples_check_and_simulate(krausen, tank):
    assert "yeast-batch" in [each["name"] for each in krausen("examples")["examples"]]
    krausen(f"check {tank}")
    assert krausen(f"simulate {tank} --set gain=2")["states"]["V"][-1] == pytest.approx(2)


@pytest.mark.parametrize(("name", "objective"), [("yeast-batch", 36.897218), ("yeast-fed-batch", 38.190831)])
def test_solve(krausen, tmp_path, name, objective):
    """The optima are those of CasADi with IPOPT, on the same grids."""
    assert krausen(f"solve {name} --out out")["objective"] == pytest.approx(objective, rel=1e-5)
    assert "<svg" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("algorithm", ["ipopt", "shooting"])
def test_solve_with_the_libraries_of_casadi(krausen, tank, algorithm):
    assert krausen(f"solve {tank} --algorithm {algorithm} --starts 1")["objective"] == pytest.approx(1, rel=1e-4)


def test_solve_with_enough_steps_to_ask_for_the_memory(krausen, tank):
    assert krausen(f"solve {tank} --steps 150000 --starts 1")["objective"] == pytest.approx(1, rel=1e-4)


def test_solve_a_model_whose_compiled_code_needs_many_pages_of_stack(krausen, tmp_path):
    """The states pass their contents round a ring, so their sum is the tank's volume, and the optimum the tank's."""
    count = 24
    states = "".join(
        f"    x{i}: {{initial: 0, rate: F/{count} + sin(x{(i - 1) % count}) - sin(x{i})}}\n" for i in range(count)
    )
    (tmp_path / "ring.yaml").write_text(f"""\
model:
  states:
{states}  controls:
    F: {{min: 0, max: 1}}
objective:
  minimize: {{integral: F^2}}
constraints:
  final: [{" + ".join(f"x{i}" for i in range(count))} >= 2]
horizon: {{duration: 4, steps: 8, method: rk4}}
""")
    assert krausen("solve ring.yaml --starts 1")["objective"] == pytest.approx(1, rel=1e-5)


def test_steady_state(krausen, tmp_path):
    """A Monod chemostat gives the most cells at D = mu_max*(1 - sqrt(Ks/(Ks + s_in)))."""
    (tmp_path / "chemostat.yaml").write_text("""\
model:
  states:
    x: {initial: 1, min: 0, rate: (0.5*s/(1 + s) - D)*x}
    s: {initial: 1, min: 0, rate: D*(15 - s) - s/(1 + s)*x}
  controls:
    D: {min: 0, max: 1}
horizon: {duration: 10, steps: 10}
""")
    assert krausen("steady-state chemostat.yaml --maximize D*x")["controls"]["D"] == pytest.approx(0.375, rel=1e-5)


def test_data_and_fit_with_a_wildcard(krausen, tmp_path):
    (tmp_path / "growth.yaml").write_text("""\
model:
  states:
    x: {initial: 1, rate: mu*x}
  parameters: {mu: 0.1}
horizon: {duration: 5, steps: 10}
""")
    (tmp_path / "runs").mkdir()
    for name, times in (("a", (0, 1, 2, 3)), ("b", (0, 2, 4, 5))):
        rows = "".join(f"{time},{math.exp(0.3 * time):.5f}\n" for time in times)
        (tmp_path / "runs" / f"{name}.csv").write_text(f"time (h),x\n{rows}")
    krausen(f"data {tmp_path / 'runs' / 'a*.csv'} --out read")
    fit = krausen(f"fit growth.yaml {tmp_path / 'runs' / '*.csv'} --estimate mu --starts 1 --out fitted")
    assert len(fit["runs"]) == 2
    assert fit["parameters"]["mu"]["value"] == pytest.approx(0.3, rel=1e-4)


def test_solve_with_workers(krausen, tank):
    assert krausen(f"solve {tank} --workers 2 --slices 2 --starts 1")["objective"] == pytest.approx(1, rel=1e-5)


def test_up_jobs_and_sessions(krausen, serving, tank, tmp_path):
    process, address = serving("up --workers 1 --port 0 --store jobs.db")
    assert krausen(f"solve {tank} --server {address}")["objective"] == pytest.approx(1, rel=1e-5)
    assert krausen(f"control {tank} --server {address}")["objective"] == pytest.approx(1, rel=1e-3)
    (session,) = krausen(f"sessions list --server {address}")["sessions"]
    assert session["state"] == krausen(f"sessions close {session['id']} --server {address}")["state"] == "closed"
    assert "another coordinator" in krausen("up --port 0 --store jobs.db", status=2)["message"]
    assert process.stop() == 0
    assert '"event": "stopped"' in (tmp_path / "served.log").read_text()

    _, address = serving("up --workers 1 --port 0 --store jobs.db")
    (job,) = krausen(f"jobs list --server {address}")["jobs"]
    assert krausen(f"jobs fetch {job['id']} --server {address}")["objective"] == pytest.approx(1, rel=1e-5)
    for command in ("get", "cancel"):
        assert krausen(f"jobs {command} {job['id']} --server {address}")["state"] == job["state"]
    krausen(f"jobs watch {job['id']} --server {address}")
    krausen(f"jobs delete {job['id']} --server {address}")
    assert krausen(f"jobs list --server {address}")["jobs"] == []


def test_plant_control_and_record(krausen, serving, tank, tmp_path):
    serving(f"plant {tank} --opcua opc.tcp://127.0.0.1:0 --lockstep --save-tags tags.yaml")
    result = krausen(f"control {tank} --tags tags.yaml --write --record batch.sqlite")
    assert result["objective"] == pytest.approx(1, rel=1e-3)
    assert [path.name for path in tmp_path.glob("batch*")] == ["batch.sqlite"]
    krausen("record show batch.sqlite")
    krausen("record export batch.sqlite --out exported")
    assert (tmp_path / "exported" / "record.xlsx").is_file()


def test_tune(krausen):
    """A lag with an equal dead time oscillates where w + atan(w) = pi, so at w = 2.0288."""
    tuning = krausen("tune --gain 1 --lag 1 --delay 1")
    assert tuning["ultimate_period"] == pytest.approx(2 * math.pi / 2.0288, rel=0.05)
