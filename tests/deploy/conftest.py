import json
import subprocess
from functools import cache
from pathlib import Path

import pytest
from cluster_tools import cluster_tool
from ruamel.yaml import YAML

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def helm():
    return cluster_tool("helm")


@pytest.fixture(scope="session")
def kubectl():
    return cluster_tool("kubectl")


@pytest.fixture(scope="session")
def objects():
    """Reads manifests as kubectl does, in YAML 1.1, into a mapping from "Kind/name"."""

    def read(text):
        yaml = YAML(typ="safe", pure=True)
        yaml.version = (1, 1)
        documents = [document for document in yaml.load_all(text) if document]
        found = {}
        for document in documents:
            metadata = document["metadata"]
            # The same name may be in several tenants' namespaces.
            abroad = (
                f"@{metadata['namespace']}" if metadata.get("namespace", "plant") not in ("plant", "krausen") else ""
            )
            found[f"{document['kind']}/{metadata['name']}{abroad}"] = document
        assert len(found) == len(documents)
        return found

    return read


@pytest.fixture(scope="session")
def render(helm, objects):
    """The chart's objects for some values. Raises ValueError with Helm's message if they are refused."""

    @cache
    def rendered(values, version):
        command = [helm, "template", "brew", ROOT / "charts/krausen", "-n", "plant", "--kube-version", version, "-f-"]
        done = subprocess.run(command, input=values, capture_output=True, text=True, timeout=120)
        if done.returncode:
            raise ValueError(done.stderr)
        return objects(done.stdout)

    return lambda version="1.37.0", **values: rendered(json.dumps(values), version)


@pytest.fixture(scope="session")
def everything():
    """Values that turn on every optional part."""
    placement = {
        "nodeSelector": {"pool": "compute"},
        "tolerations": [{"key": "compute", "operator": "Exists"}],
        "priorityClassName": "high",
    }
    return {
        "image": {"repository": "localhost:5000/plant/krausen", "tag": "1.10", "pullSecrets": ["pull"]},
        "tls": {"existingSecret": "certificate"},
        "podLabels": {"team": "platform", "app.kubernetes.io/component": "other"},
        "podAnnotations": {"note": "all"},
        "tenants": {
            "existingSecret": "tenants",
            "tokenReview": {"enabled": True, "namespaces": ["ales", "lagers"]},
            "quotas": {"default": {"maxQueued": 2_000_000}, "byTenant": {"ales": {"maxRunning": 0, "weight": 0.5}}},
        },
        "coordinator": {
            "placement": placement,
            "database": {"existingSecret": "database"},
            "retentionSeconds": 31_536_000,
            "defaultDeadlineSeconds": 3_000_000,
        },
        "operator": {
            "placement": placement,
            "replicas": 2,
            "namespaces": ["ales", "lagers"],
            "podAnnotations": {"note": "own"},
        },
        "pool": {"placement": placement, "cooldownSeconds": 1_000_000},
        "monitoring": {
            part: {"enabled": True, "labels": {"release": "watch"}}
            for part in ("serviceMonitor", "prometheusRule", "dashboard")
        },
    }
