"""The rules for a job's tenant, pool and priority, which clients and services apply alike.

Tenants are named as Kubernetes names a namespace, and pools as it names a SolverPool. An empty name means none.
"""

import re
from numbers import Integral

from krausen.base.errors import InputError
from krausen.base.messages import quoted

# The tenant of the administrator's own work, and of all work where there are no tenants.
ADMINISTRATOR = ""
HIGHEST_PRIORITY = 1000

_TENANT = re.compile(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?")
_POOL = re.compile(r"[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?")


def checked_tenant(name: str | None) -> str:
    return _checked_name(name, _TENANT, "a tenant. Use at most 63 small letters, digits and hyphens")


def checked_pool(name: str | None) -> str:
    return _checked_name(name, _POOL, "a pool. Use at most 253 small letters, digits, dots and hyphens")


def checked_priority(priority: object) -> int:
    if isinstance(priority, bool) or not isinstance(priority, Integral) or abs(int(priority)) > HIGHEST_PRIORITY:
        raise InputError(
            f"priority cannot be {priority!r}. Give a whole number from -{HIGHEST_PRIORITY} to {HIGHEST_PRIORITY}."
        )
    return int(priority)


def _checked_name(name: str | None, pattern: re.Pattern[str], rule: str) -> str:
    if name is None or name == "":
        return ""
    if not (isinstance(name, str) and pattern.fullmatch(name)):
        raise InputError(f"{quoted(str(name))} is not the name of {rule}, with a letter or digit at each end.")
    return name
