import json

import pytest
from cluster_api import SAMPLES, holding
from fitting_cases import DECAY_TEXT, decay, noisy


def test_the_sample_gives_its_known_risk(cluster, one_solver, tmp_path):
    cluster.kubectl("apply", "-f", SAMPLES / "study.yaml")
    job = cluster.study("overflow", phase="Complete")

    assert set(holding(job)) == {"Submitted", "Complete", "Finished"}
    assert "risk.csv" in cluster.get("configmaps", "overflow-result")["data"]
    cluster.run("krausen", "jobs", "fetch", "study/overflow", "-n", cluster.name, "--out", tmp_path)
    risk = json.loads((tmp_path / "risk.json").read_text())
    # The optimum fills the tank, so every pump that is faster than planned overflows it.
    assert risk["draws"] == 100_000 and risk["breach"]["V <= 2"]["chance"] == pytest.approx(0.5, abs=0.01)


def test_a_design_waits_for_the_fit_that_it_adds_to(cluster, one_solver):
    def result(key):
        return {"configMapKeyRef": {"name": "first-result", "key": key}}

    run = noisy(decay(), 1)
    table = "".join(",".join(map(str, row)) + "\n" for row in [list(run), *zip(*run.values(), strict=True)])
    cluster.create("StudyJob", "next", problem=result("fitted.yaml"), fits=[result("archive.zip")], design={})
    cluster.study("next", reason="ConfigMapMissing")
    cluster.create("FitJob", "first", problem={"text": DECAY_TEXT}, runs=[{"files": [{"text": table}]}])

    cluster.study("next", phase="Complete")
    assert "design.csv" in cluster.get("configmaps", "next-result")["data"]
