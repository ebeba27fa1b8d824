"""The CustomResourceDefinitions and the RBAC rules, made from the registry of job kinds.

`python -m krausen_operator.crds CHART` writes them into the chart.
"""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from krausen.jobs.kind import ResourceNames
from krausen.jobs.resources import GROUP, VERSION
from krausen_operator.jobs.handler import JobHandler, PrinterColumn
from krausen_operator.kinds.registry import HANDLERS
from krausen_operator.permissions import EDIT_RULES, RULES, TENANT_RULES, VIEW_RULES
from krausen_operator.resources.common import ApiModel
from krausen_operator.resources.pool import PoolSpec, PoolStatus

Json = dict[str, Any]

# A pool's name is the value of a label.
_LONGEST_POOL_NAME = 63
# The API server shows these until the operator has written a status, so none is blank while that is not running.
_UNSEEN = {
    "reason": "AwaitingOperator",
    "message": "No operator has seen this yet. If that lasts, it is not running or does not serve this namespace.",
}
_UNSEEN_JOB = {"phase": "Pending", **_UNSEEN}
_NEVER = {"lastTransitionTime": "1970-01-01T00:00:00Z", "observedGeneration": 0}
_UNSEEN_POOL = {"conditions": [{"type": "Ready", "status": "False", **_UNSEEN, **_NEVER}]}
_AGE = PrinterColumn("Age", "date", ".metadata.creationTimestamp")


def chart_files() -> dict[str, str]:
    """The text of each generated file, by its path in the chart."""
    definitions = [*map(_job_definition, HANDLERS.values()), _pool_definition()]
    files = {f"crds/{each['spec']['names']['plural']}.yaml": _text(each) for each in definitions}
    rules = {"operator": RULES, "tenant": TENANT_RULES, "edit": EDIT_RULES, "view": VIEW_RULES}
    return files | {f"files/{role}-rules.yaml": _text(list(each), flow_style=None) for role, each in rules.items()}


def _job_definition(handler: type[JobHandler]) -> Json:
    columns = (
        PrinterColumn("Phase", "string", ".status.phase"),
        PrinterColumn("Reason", "string", ".status.reason"),
        *handler.columns,
        PrinterColumn("Objective", "number", ".status.objective"),
        PrinterColumn("Edit ignored", "string", '.status.conditions[?(@.type=="EditIgnored")].status', wide=True),
        PrinterColumn("Pool", "string", ".spec.pool", wide=True),
        PrinterColumn("Result", "string", ".status.result.configMap", wide=True),
        PrinterColumn("Job", "string", ".status.jobId", wide=True),
        PrinterColumn("Message", "string", ".status.message", wide=True),
    )
    return _definition(
        handler.names, spec=handler.spec_type, status=handler.status_type, first_status=_UNSEEN_JOB, columns=columns
    )


def _pool_definition() -> Json:
    description = "Solvers of one size and placement, as many as the coordinator's jobs can use."
    columns = (
        PrinterColumn("Min", "integer", ".spec.minReplicas"),
        PrinterColumn("Max", "integer", ".spec.maxReplicas"),
        PrinterColumn("Desired", "integer", ".status.desiredReplicas"),
        PrinterColumn("Ready", "integer", ".status.readyReplicas"),
        PrinterColumn("Reason", "string", '.status.conditions[?(@.type=="Ready")].reason'),
        PrinterColumn("Message", "string", '.status.conditions[?(@.type=="Ready")].message', wide=True),
    )
    return _definition(
        ResourceNames("SolverPool", "spool", description),
        spec=PoolSpec,
        status=PoolStatus,
        first_status=_UNSEEN_POOL,
        columns=columns,
        metadata={"properties": {"name": {"type": "string", "maxLength": _LONGEST_POOL_NAME}}},
    )


def _definition(
    names: ResourceNames,
    *,
    spec: type[ApiModel],
    status: type[ApiModel],
    first_status: Json,
    columns: Sequence[PrinterColumn],
    metadata: Json | None = None,
) -> Json:
    properties = {
        "apiVersion": {"type": "string"},
        "kind": {"type": "string"},
        "metadata": {"type": "object", **(metadata or {})},
        "spec": {"description": "What is asked for.", **_schema(spec)},
        "status": {"description": "What the operator has seen.", "default": first_status, **_schema(status)},
    }
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [_column(column) for column in (*columns, _AGE)],
        "schema": {
            "openAPIV3Schema": {
                "description": names.description,
                "type": "object",
                "required": ["spec"],
                "properties": properties,
            }
        },
    }
    all_names = {
        "kind": names.kind,
        "plural": names.plural,
        "singular": names.kind.lower(),
        "shortNames": [names.short],
        "categories": ["krausen"],
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{names.plural}.{GROUP}"},
        "spec": {"group": GROUP, "scope": "Namespaced", "names": all_names, "versions": [version]},
    }


def _column(column: PrinterColumn) -> Json:
    entry: Json = {"name": column.name, "type": column.type, "jsonPath": column.path}
    if column.wide:
        entry["priority"] = 1
    return entry


def _schema(model: type[ApiModel]) -> Json:
    schema = model.model_json_schema()
    return _structural(schema, schema.pop("$defs", {}))


def _structural(node: Json, definitions: Json) -> Json:
    """Kubernetes takes no references, and a field that may be None is one that may be left out."""
    node = {key: value for key, value in node.items() if key != "title" and value is not None}
    if "anyOf" in node:
        (only,) = (choice for choice in node.pop("anyOf") if choice.get("type") != "null")
        return _structural(only | node, definitions)
    if "$ref" in node:
        return _structural(definitions[node.pop("$ref").rpartition("/")[2]] | node, definitions)
    for key in node.keys() & {"items", "additionalProperties"}:
        node[key] = _structural(node[key], definitions)
    if "properties" in node:
        node["properties"] = {name: _structural(field, definitions) for name, field in node["properties"].items()}
    return node


def _text(document: object, *, flow_style: bool | None = False) -> str:
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = flow_style
    yaml.width = 1000
    yaml.representer.ignore_aliases = lambda _data: True
    stream = io.StringIO()
    yaml.dump(document, stream)
    return "# Made by `make crds` from the models in krausen_operator.\n" + stream.getvalue()


if __name__ == "__main__":
    for name, text in chart_files().items():
        Path(sys.argv[1], name).write_text(text, encoding="utf-8")
