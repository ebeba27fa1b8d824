"""The chart's rendering and k8s/ against the schemas of Kubernetes and of the CRDs."""

import copy
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import manual
import pytest

import krausen
from krausen.problem.examples import example_text
from krausen.problem.overrides import with_horizon, with_parameters
from krausen.problem.reader import loads

ROOT = Path(__file__).parents[2]
K8S = ROOT / "k8s"


def run(*command, **variables):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | variables)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def closed(schema):
    """The API server drops unknown fields without a word. Here they are errors."""
    if "properties" in schema:
        fields = {name: closed(field) for name, field in schema["properties"].items()}
        return schema | {"properties": fields, "additionalProperties": False}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


@pytest.fixture(scope="module")
def validate(objects):
    crds = objects("\n---\n".join(path.read_text() for path in (ROOT / "charts/krausen/crds").iterdir()))
    schemas = {
        (f"{spec['group']}/{version['name']}", spec["names"]["kind"]): version["schema"]["openAPIV3Schema"]
        for spec in (crd["spec"] for crd in crds.values())
        for version in spec["versions"]
    }

    def check(manifest, version=None):
        if schema := schemas.get((manifest["apiVersion"], manifest["kind"])):
            jsonschema.validate(manifest["spec"], closed(schema["properties"]["spec"]))
        # No schema of the Prometheus Operator is at hand.
        elif manifest["apiVersion"] != "monitoring.coreos.com/v1":
            kubernetes_validate.validate(manifest, version or kubernetes_validate.latest_version(), strict=True)

    return check


@pytest.mark.parametrize("version", [kubernetes_validate.latest_version(), "1.25.0"])
def test_the_rendering_fits_the_schemas(render, everything, validate, version):
    rendered = render(version=version, **everything)
    for manifest in rendered.values():
        validate(manifest, version)

    for name in ("Deployment/krausen-operator", "SolverPool/default"):
        misspelt = copy.deepcopy(rendered[name])
        misspelt["spec"]["replica"] = 1
        with pytest.raises(jsonschema.ValidationError, match="replica"):
            validate(misspelt, version)


def test_the_kustomize_install_is_current(helm, tmp_path):
    run(ROOT / "scripts/render-manifests", tmp_path, HELM=helm)
    made = {path.relative_to(tmp_path): path.read_text() for path in tmp_path.glob("*/*")}

    assert len(made) == 3
    assert made == {name: (K8S / name).read_text() for name in made}, "run `make manifests`"


def test_the_kustomize_install_has_all_of_the_chart_but_the_tokens_and_its_test(kubectl, render, objects, validate):
    setup, services = (objects(run(kubectl, "kustomize", K8S / part)) for part in ("setup", "services"))
    for manifest in (setup | services).values():
        validate(manifest)

    wanted = {name.replace("-plant", "-krausen") for name in render() if not name.endswith("/krausen-test")}
    assert wanted - services.keys() == {"Secret/krausen-tokens", "PersistentVolumeClaim/krausen-store"}
    assert setup.keys() == {
        "Namespace/krausen",
        "PersistentVolumeClaim/krausen-store",
        "CustomResourceDefinition/fitjobs.krausen.dev",
        "CustomResourceDefinition/studyjobs.krausen.dev",
        "CustomResourceDefinition/optimalcontroljobs.krausen.dev",
        "CustomResourceDefinition/solverpools.krausen.dev",
    }


def test_an_overlay_changes_every_image_and_the_namespace(kubectl, objects, tmp_path):
    shutil.copytree(K8S / "services", tmp_path / "services")
    overlay = "resources: [services]\nnamespace: plant\nimages: [{name: krausen, newName: localhost/mine, newTag: x}]"
    (tmp_path / "kustomization.yaml").write_text(overlay)
    lines = [line.strip(" -") for line in run(kubectl, "kustomize", tmp_path).splitlines()]

    assert [line for line in lines if line.startswith("image:")] == ["image: localhost/mine:x"] * 3
    assert {line for line in lines if line.startswith("namespace:")} == {"namespace: plant"}


@pytest.mark.parametrize("sample", sorted((K8S / "samples").iterdir()), ids=lambda path: path.stem)
def test_a_sample_fits_its_schema(objects, validate, sample):
    manifests = objects(sample.read_text())
    for manifest in manifests.values():
        validate(manifest)
    assert any(manifest["kind"].endswith("Job") for manifest in manifests.values())


def test_the_pages_resources_fit_their_schemas(objects, validate):
    manifests = objects(
        "---\n".join(each for each in manual.blocks("kubernetes.md", "yaml") if each.startswith("apiVersion"))
    )
    for manifest in manifests.values():
        validate(manifest)
    assert "FitJob/yeast" in manifests


@pytest.mark.parametrize("name", ["batch", "fed-batch", "start-up"])
def test_a_samples_problem_is_the_example_of_that_name(objects, name):
    manifests = objects((K8S / "samples" / f"{name}.yaml").read_text())
    spec = manifests[f"OptimalControlJob/{name}"]["spec"]
    match spec["problem"]:
        case {"example": example}:
            text = example_text(example)
        case {"configMapKeyRef": reference}:
            text = manifests[f"ConfigMap/{reference['name']}"]["data"][reference["key"]]
        case _:
            text = spec["problem"]["text"]
    overrides = (item.split("=") for item in spec.get("parameters", []))
    problem = with_parameters(loads(text), {parameter: float(value) for parameter, value in overrides})
    problem = with_horizon(problem, steps=spec.get("options", {}).get("steps"))
    example = krausen.load(f"yeast-{name}")

    for part in ("states", "controls", "parameters", "objective", "horizon"):
        assert getattr(problem, part) == getattr(example, part)


def test_the_plain_jobs_command_prints_the_optimum_on_one_line(objects):
    job = objects((K8S / "samples/plain-job.yaml").read_text())["Job/plain"]
    program, *arguments = job["spec"]["template"]["spec"]["containers"][0]["command"]
    (line,) = run(Path(sys.executable).with_name(program), *arguments, KRAUSEN_SERVER="").splitlines()

    assert json.loads(line)["objective"] == pytest.approx(38.190831, rel=1e-5)
