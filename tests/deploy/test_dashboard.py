"""The dashboard and the alerts, on a real Prometheus that scrapes a real solve."""

import json
import math
import re
import subprocess
import sys
from itertools import combinations, product
from pathlib import Path
from urllib.parse import urlencode

import pytest
from prometheus_client import CollectorRegistry
from ruamel.yaml import YAML
from session_cases import TANK
from stack import Stack, http_get, wait_until
from tools import require_tool

import krausen
from krausen.base.errors import KrausenError
from krausen_operator.metrics import OperatorMetrics

ROOT = Path(__file__).parents[2]
FILES = ROOT / "charts/krausen/files"
DASHBOARD = json.loads((FILES / "dashboard.json").read_text())
TARGETS = {
    f"{panel['title']}-{target['refId']}": target
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}
# What Grafana would put in.
VARIABLES = {"$__rate_interval": "10m", "$__range": "1h", "$namespace": "plant", "$job_id": ".*", "$tenant": "ales"}


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """Runs a query on a Prometheus that has seen a sliced solve, a study, a control session and a refused call."""
    program, folder = require_tool("prometheus"), tmp_path_factory.mktemp("prometheus")
    with Stack(folder, solvers=2) as stack, stack.client() as client, (folder / "log").open("w") as log:
        target = {"targets": [stack.coordinator.http], "labels": {"namespace": "plant"}}
        job = {"job_name": "krausen-coordinator", "scrape_interval": "200ms", "static_configs": [target]}
        (folder / "config").write_text(json.dumps({"scrape_configs": [job]}))
        command = [program, "--config.file=config", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        try:
            listening = re.compile(r'"Listening on".* address=(127\.0\.0\.1:\d+)')
            address = wait_until(lambda: listening.search((folder / "log").read_text()), "Prometheus")[1]
            wait_until(lambda: http_get(address, "/-/ready")[0] == 200, "Prometheus to be ready")

            def query(text):
                for variable, value in VARIABLES.items():
                    text = text.replace(variable, value)
                status, body = http_get(address, f"/api/v1/query?{urlencode({'query': text})}")
                assert status == 200, body
                return [(each["metric"], float(each["value"][1])) for each in json.loads(body)["data"]["result"]]

            # A rate needs a sample from before the work that it is to show. With many seams, some gap is not zero.
            session = client.open_session(TANK, starts=1)
            for solved in (1, 2):
                session.step(solved / 2, {"V": 0.7 * solved - 0.3})
                client.solve(krausen.load("yeast-fed-batch"), slices=16, starts=1, tenant="ales")
                client.sweep(TANK, "V=0,0.1", starts=1, tenant="ales")
                with pytest.raises(KrausenError, match="no job"):
                    client.get("absent")
                refusals = f'krausen_rpc_duration_seconds_count{{code="NOT_FOUND"}} == {solved}'
                wait_until(lambda refusals=refusals: query(refusals), "a scrape")
            yield query
        finally:
            process.kill()
            process.wait()


@pytest.mark.parametrize("name", TARGETS)
def test_a_query_returns_data(prometheus, name):
    series = prometheus(TARGETS[name]["expr"])

    assert series
    for labels, value in series:
        assert math.isfinite(value)
        assert labels.keys() == set(re.findall(r"{{(\w+)}}", TARGETS[name].get("legendFormat", "")))


def test_the_panels_show_what_happened(prometheus):
    def values(name):
        return [value for _, value in prometheus(TARGETS[name]["expr"])]

    assert (values("Solvers-A"), values("Queued-A"), values("Failed-A")) == ([2], [0], [0])
    assert values("Solved-A")[0] >= 1
    assert [labels["tenant"] for labels, _ in prometheus(TARGETS["Queue wait by tenant-A"]["expr"])] == ["ales"]
    assert values("Objective-A") == pytest.approx([38.190831] * 2, rel=1e-4)
    assert (values("Sessions-A"), values("Sessions-B"), values("Steps and missed deadlines-B")) == ([1], [0], [0])
    # The second step finds 1.1 L where about 0.7 was planned, in a tank that is to hold 2.
    assert 0.1 < values("Estimation error-C")[0] <= 0.3
    assert max(values("Primal residual-A")) < 1e-6


def test_the_variables_have_values_to_offer(prometheus):
    offered = {}
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            offered[variable["name"]] = len({labels[label] for labels, _ in prometheus(series)})
    # The session is the administrator's, and the solves are a tenant's.
    assert offered == {"namespace": 1, "tenant": 2, "job_id": 2}


def test_the_alerts_read_series_that_exist(prometheus):
    registry = CollectorRegistry()
    OperatorMetrics(registry)
    of_operator = {"up", *(sample.name for family in registry.collect() for sample in family.samples)}

    for rule in YAML(typ="safe").load(FILES / "alerts.yaml")["groups"][0]["rules"]:
        for name, labels in re.findall(r"(\w+)({.*?})", rule["expr"]):
            if "krausen-operator" in labels:
                assert name in of_operator
            else:
                # This stack has met only one of the status codes.
                assert prometheus(name + re.sub(r'code=~".*?"', 'code="NOT_FOUND"', labels)), name


def test_the_dashboard_is_current(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/dashboard.py", tmp_path / "made.json"], check=True)
    assert json.loads((tmp_path / "made.json").read_text()) == DASHBOARD, "run `make manifests`"


def test_panels_do_not_overlap():
    places = [panel["gridPos"] for panel in DASHBOARD["panels"]]
    cells = [set(product(range(p["x"], p["x"] + p["w"]), range(p["y"], p["y"] + p["h"]))) for p in places]

    assert all(place["x"] + place["w"] <= 24 for place in places)
    assert not any(one & other for one, other in combinations(cells, 2))


def test_the_config_map_holds_the_dashboard_unchanged(render, everything):
    manifest = render(**everything)["ConfigMap/krausen-dashboard"]

    assert json.loads(manifest["data"]["krausen.json"]) == DASHBOARD
    assert manifest["metadata"]["labels"]["grafana_dashboard"] == "1"
