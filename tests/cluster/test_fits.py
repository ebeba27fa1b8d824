import json

import numpy as np
import openpyxl
import pytest
from cluster_api import FITS, QUICK, SAMPLES, eventually, holding
from fitting_cases import DECAY_TEXT, TRUTH, decay, noisy


def table(run):
    rows = [list(run), *zip(*run.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def of(*files, **more):
    return {"problem": {"text": DECAY_TEXT}, "runs": [{"files": list(files)}]} | more


def key(name, key):
    return {"configMapKeyRef": {"name": name, "key": key}}


def values(job):
    return {name: estimate["value"] for name, estimate in job["status"]["parameters"].items()}


def test_the_sample_gives_the_fit_of_one_process_and_no_samples_in_its_status(cluster, one_solver, tmp_path):
    cluster.kubectl("apply", "-f", SAMPLES / "fit.yaml")
    # In the solver's Pod, since another processor or choice of BLAS kernels rounds differently.
    command = "krausen fit wort-growth wort-propagation.csv --estimate mu_max,x_cap,Yxs,Ypx,ke --json"
    sigmas = ["--sigma=x=0.5", "--sigma=s=0.2", "--sigma=p=1"]
    (solver,) = cluster.pods("solver")
    alone = json.loads(cluster.kubectl("exec", solver, "--", *command.split(), *sigmas))
    cluster.kubectl("wait", "--for=condition=Finished", "fit/wort", "--timeout=120s")

    job = cluster.fit("wort", phase="Complete")
    status = job["status"]
    assert values(job) == {name: estimate["value"] for name, estimate in alone["parameters"].items()}
    assert (status["rms"], status["warnings"]) == (alone["rms"], alone["warnings"])
    assert status["parameters"]["mu_max"]["stdError"] == alone["parameters"]["mu_max"]["std_error"]
    assert set(holding(job)) == {"Submitted", "Complete", "Finished"}
    assert len(json.dumps(status)) < 6000
    assert cluster.kubectl("get", "fit", "--no-headers").split()[:4] == ["wort", "Complete", "Optimal", "poor"]
    assert [event["type"] for event in cluster.event("wort", "Optimal")] == ["Warning"]

    assert "mu_max" in cluster.get("configmaps", "wort-result")["data"]["fitted.yaml"]
    cluster.run("krausen", "jobs", "fetch", "fit/wort", "-n", cluster.name, "--out", tmp_path)
    whole = json.loads((tmp_path / "fit.json").read_text())
    assert whole["runs"][0]["measurements"]["x"]["model"] == alone["runs"][0]["measurements"]["x"]["model"]

    cluster.change(FITS, "wort", ttlSecondsAfterFinished=0)
    eventually(lambda: cluster.get(FITS, "wort") is None, "the job to expire")


def test_a_workbook_in_a_config_map_is_waited_for_and_a_refusal_is_put_right_in_place(cluster, one_solver, tmp_path):
    book = openpyxl.Workbook()
    for title, a0 in (("F4", 10), ("F5", 6)):
        run, sheet = decay(a0=a0), book.create_sheet(title)
        for row in [("time (min)", "Zucker", "b"), *zip(run["time"] * 60, run["a"], run["b"], strict=True)]:
            sheet.append(row)
    book.save(tmp_path / "lab.xlsx")
    runs = [{"files": [key("lab", "lab.xlsx")]}]
    cluster.create("FitJob", "book", **of(runs=runs, options={"columns": ["a=Zucker"]}))
    assert "'lab'" in cluster.fit("book", reason="ConfigMapMissing")["status"]["message"]

    cluster.kubectl("create", "configmap", "lab", f"--from-file={tmp_path / 'lab.xlsx'}")
    message = cluster.fit("book", phase="Failed", reason="InvalidProblem")["status"]["message"]
    assert message.startswith("lab/lab.xlsx: the sheets") and "--sheet" in message

    cluster.change(FITS, "book", runs=[runs[0] | {"reading": {"sheet": [title]}} for title in ("F4", "F5")])
    assert values(cluster.fit("book", phase="Complete")) == pytest.approx(TRUTH, rel=1e-5)


def test_a_fit_is_suspended_resumed_and_cancelled_with_its_resource(cluster, one_solver):
    data = {"text": table(noisy(decay(np.linspace(0, 10, 2000)), 1))}
    job = cluster.create("FitJob", "long", **of(data, options={"starts": 3000}))
    cluster.create("FitJob", "late", **of(data, options={"starts": 3000}, activeDeadlineSeconds=1))
    cluster.fit("long", phase="Running")
    cluster.fit("late", phase="Failed", reason="DeadlineExceeded")

    cluster.change(FITS, "long", suspend=True)
    cluster.fit("long", phase="Suspended", interruptions=1)
    cluster.change(FITS, "long", suspend=False)
    cluster.fit("long", phase="Running")
    cluster.delete(FITS, "long")

    assert [(each.kind, each.state) for each in cluster.submissions(job)] == [("fit", "cancelled")] * 2


def test_files_that_are_slow_to_read_hold_up_no_other_job(cluster, one_solver, timed):
    rows = "".join(f"{row / 1000},{10 - row / 20_000:.4f}\n" for row in range(60_000))
    cluster.write_config_map("heavy", table=f"time,a\n{rows}")
    runs = [{"files": [key("heavy", "table")], "reading": {"missing": [f"none{n}"]}} for n in range(300)]
    cluster.create("FitJob", "heavy", **of(runs=runs))
    cluster.fit("heavy", reason="Reading")

    with timed("a solve is Complete while a fit's files are being read"):
        cluster.submit("light", **QUICK)
        cluster.job("light", phase="Complete")
    assert cluster.fit("heavy")["status"]["reason"] == "Reading"
    assert "20 s or 640 MiB" in cluster.fit("heavy", reason="InvalidProblem")["status"]["message"]
