import dataclasses
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from krausen import Reading
from krausen.estimate.fitting.options import FitOptions
from krausen.optimize.options import SolveOptions
from krausen_operator.crds import chart_files
from krausen_operator.kinds.fit_schema import FitOptionsSpec, ReadingSpec
from krausen_operator.kinds.solve import SolveOptionsSpec

CHART = Path(__file__).parents[2] / "charts" / "krausen"
FOLDER = CHART / "crds"


def test_the_committed_definitions_and_rules_are_current():
    committed = [*FOLDER.iterdir(), *(CHART / "files").glob("*-rules.yaml")]
    texts = {path.relative_to(CHART).as_posix(): path.read_text() for path in committed}
    assert texts == chart_files(), "run `make crds`"


def undescribed(node, path):
    if "items" in node:
        yield from undescribed(node["items"], path)
    for name, field in node.get("properties", {}).items():
        if not field.get("description"):
            yield f"{path}.{name}"
        yield from undescribed(field, f"{path}.{name}")


@pytest.mark.parametrize("name", ["fitjobs.yaml", "optimalcontroljobs.yaml", "solverpools.yaml", "studyjobs.yaml"])
@pytest.mark.parametrize("part", ["spec", "status"])
def test_kubectl_explain_has_words_for_every_field(name, part):
    (version,) = YAML(typ="safe").load(FOLDER / name)["spec"]["versions"]
    assert list(undescribed(version["schema"]["openAPIV3Schema"]["properties"][part], part)) == []


def test_a_job_has_every_option_of_a_solve():
    assert {*SolveOptionsSpec.model_fields, "parameters"} == set(SolveOptions.__annotations__)


def test_a_fit_job_has_every_option_of_a_fit_and_of_the_reader():
    beside = {"parameters", "reading", "runs", "run_table", "validate"}
    assert {*FitOptionsSpec.model_fields, *beside} == set(FitOptions.__annotations__)
    assert set(ReadingSpec.model_fields) == {field.name for field in dataclasses.fields(Reading)}
