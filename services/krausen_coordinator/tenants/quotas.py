"""Quotas: how much each tenant may have, from the flags and from a file that is reloaded."""

import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.base.text import plain_lines
from krausen.problem.file.document import EmptyDocumentError, Null, YamlNode, read_document
from krausen.rpc.names import ADMINISTRATOR, checked_tenant
from krausen.rpc.serving.reloading import Reloaded

_WEIGHTS = 0.001, 1e6


@dataclasses.dataclass(frozen=True)
class Quota:
    """One tenant's limits."""

    max_queued: int
    max_sessions: int
    max_running: float = math.inf
    # Its share of the solvers, against those of the other tenants that have work.
    weight: float = 1.0


class Quotas:
    """`usual` is the administrator's quota, and what the file leaves unsaid."""

    def __init__(self, usual: Quota, file: Path | None = None) -> None:
        self.usual = usual
        self._file = Reloaded([file], partial(read_quotas, origin=str(file), usual=usual)) if file else None

    def of(self, tenant: str) -> Quota:
        if self._file is None or tenant == ADMINISTRATOR:
            return self.usual
        default, own = self._file.current()
        return own.get(tenant, default)


def read_quotas(data: bytes, origin: str, usual: Quota) -> tuple[Quota, dict[str, Quota]]:
    """The quota of the tenants that the file does not name, and of those that it does."""
    try:
        parts = _entries(read_document(plain_lines(data.decode("utf-8-sig", errors="replace"))), ["default", "tenants"])
        default = _changed(usual, parts.get("default"))
        named = _entries(parts.get("tenants"))
        return default, {checked_tenant(name): _changed(default, node) for name, node in named.items()}
    except EmptyDocumentError:
        return usual, {}
    except InputError as error:
        raise InputError(error.reason, origin=origin, line=error.line) from None


def _changed(quota: Quota, node: YamlNode | None) -> Quota:
    entries = _entries(node, [field.name for field in dataclasses.fields(Quota)])
    changes: dict[str, Any] = {key: _limit(key, value) for key, value in entries.items()}
    return dataclasses.replace(quota, **changes)


def _entries(node: YamlNode | None, keys: list[str] | None = None) -> dict[str, YamlNode]:
    if node is None or isinstance(node.value, Null):
        return {}
    if not isinstance(node.value, dict):
        raise InputError(
            f"write a mapping here, with {listed(keys) if keys else 'a key for each tenant'}.", line=node.line
        )
    for key in node.value:
        if keys and key not in keys:
            remedy = did_you_mean(key, keys) or f"The keys are {listed(keys)}."
            raise InputError(f"unknown key {quoted(key)}. {remedy}", line=node.key_lines[key])
    return node.value


def _limit(key: str, node: YamlNode) -> float:
    try:
        number = float(node.value) if isinstance(node.value, str) else math.nan
    except ValueError:
        number = math.nan
    if key == "weight":
        if not _WEIGHTS[0] <= number <= _WEIGHTS[1]:
            raise InputError(f"weight must be a number from {_WEIGHTS[0]} to {_WEIGHTS[1]:,.0f}.", line=node.line)
        return number
    if not (number >= 0 and number.is_integer()):
        raise InputError(f"{key} must be a whole number, 0 or more.", line=node.line)
    return int(number)
