"""An estimator's state as plain data, and back. Floats survive JSON exactly, so a restored one goes on the same.

The record of the run is complete, but only the last posteriors are kept: earlier ones are worked out again on need.
The keys are a stored format, and do not follow the names in the code.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np

from krausen.base.serialization import plain
from krausen.base.snapshots import fingerprint, reading_snapshot
from krausen.base.typing import Floats
from krausen.estimate.state.history import NamedValue, NodeEvidence, Posterior, TimeNode
from krausen.estimate.state.innovations import FLOORS, InnovationStats
from krausen.estimate.state.options import EstimatorOptions, finite_number
from krausen.estimate.state.process_model import EstimatorModel
from krausen.problem.model import Problem

FORMAT_VERSION = 1


def snapshot_data(
    process: EstimatorModel, options: EstimatorOptions, nodes: Sequence[TimeNode], posteriors: Sequence[Posterior]
) -> dict[str, Any]:
    """The snapshot. `posteriors` are those of the last nodes."""
    return {
        "format_version": FORMAT_VERSION,
        "model": _fingerprint(process.problem),
        "options": plain(options),
        "given": [[each.time, dict(each.controls), dict(each.constants)] for each in process.given],
        "nodes": [
            [node.time, list(map(list, node.readings)), node.refitted, list(map(list, node.reported)), node.warned]
            for node in nodes
        ],
        "beliefs": [_posterior_data(posterior) for posterior in posteriors],
    }


def reading(problem: Problem, data: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Checks a snapshot's version and model, and turns whatever trips over its contents into a `SnapshotError`."""
    return reading_snapshot(data, "an estimator's", FORMAT_VERSION, "model", _fingerprint(problem))


def nodes_of(process: EstimatorModel, data: Mapping[str, Any]) -> list[TimeNode]:
    """A snapshot's nodes, checked against the model, with the posteriors that it has."""
    nodes = [
        TimeNode(finite_number("a time", time), _readings(readings), bool(refitted), _readings(reported), bool(warned))
        for time, readings, refitted, reported, warned in data["nodes"]
    ]
    if nodes[0].time != process.start or any(one.time >= other.time for one, other in pairwise(nodes)):
        raise ValueError("its times do not increase from the start")
    if any(name not in process.rows for node in nodes for name, _ in node.readings):
        raise ValueError("it has a measurement of something that is not measured")
    for node, posterior in zip(nodes[len(nodes) - len(data["beliefs"]) :], data["beliefs"], strict=True):
        node.posterior = _posterior(process, posterior)
    return nodes


def _readings(pairs: Any) -> list[NamedValue]:
    return [(name, finite_number("a value", value)) for name, value in pairs]


def _posterior_data(posterior: Posterior) -> dict[str, Any]:
    evidence = {key: np.asarray(value).tolist() for key, value in posterior.evidence._asdict().items()}
    return evidence | {
        "mean": posterior.mean.tolist(),
        "root": posterior.root.tolist(),
        "tracks": {name: [*stats[:-1], list(stats.costs)] for name, stats in posterior.innovation_stats.items()},
        "rejected": [[*each, reason] for each, reason in posterior.rejected.items()],
        "warnings": list(posterior.warnings),
    }


def _posterior(process: EstimatorModel, data: Mapping[str, Any]) -> Posterior:
    size = len(process.names)
    rows = np.array(data["rows"], dtype=np.intp)
    values = _array(data["values"], len(rows))
    sigmas = _array(data["sigmas"], len(rows))
    noise = data["noise"]
    if not (set(rows.tolist()) <= set(process.rows.values()) and (sigmas > 0).all()):
        raise ValueError("its measurements do not fit the model")
    return Posterior(
        mean=_array(data["mean"], size),
        root=_array(data["root"], size, size),
        evidence=NodeEvidence(
            rows, values, sigmas, _array(noise, size, len(noise[0])), held=bool(data["held"]), upset=bool(data["upset"])
        ),
        innovation_stats={name: _innovation_stats(*stats) for name, stats in data["tracks"].items()},
        rejected={(str(name), float(value)): str(reason) for name, value, reason in data["rejected"]},
        warnings=tuple(map(str, data["warnings"])),
    )


def _innovation_stats(rejections: Any, innovation: Any, bias: Any, inflation: Any, costs: Any) -> InnovationStats:
    innovation, bias, inflation = _array([innovation, bias, abs(inflation)], 3).tolist()
    return InnovationStats(int(rejections), innovation, bias, inflation, tuple(_array(costs, len(FLOORS)).tolist()))


def _array(values: Any, *shape: int) -> Floats:
    array = np.array(values, dtype=np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("its estimate does not fit the model")
    return array


def _fingerprint(problem: Problem) -> str:
    """Of what the user wrote down, in terms that later releases can compute alike. The goal is no part of it."""
    parts = [
        [(s.name, s.initial, s.min, s.max, s.rate.text, s.amount and s.amount.text) for s in problem.states],
        [(each.name, each.residual.text) for each in problem.algebraics],
        sorted((each.name, each.expression.text) for each in problem.definitions),
        [each.name for each in problem.controls],
        [(each.name, each.value, each.min, each.max) for each in problem.parameters],
        [(each.name, each.times, each.values, each.interpolation) for each in problem.inputs],
        [(each.times, [(name, value.text) for name, value in each.changes]) for each in problem.events],
        problem.horizon.duration,
    ]
    return fingerprint(parts)
