"""The caller of the call in hand, and whose work it may see and make."""

from contextvars import ContextVar

from krausen.base.messages import quoted
from krausen.rpc.names import ADMINISTRATOR, checked_tenant
from krausen_coordinator.errors import OtherTenantError

# The caller's tenant. It has no default, so a call that was not authenticated fails.
CALLER: ContextVar[str] = ContextVar("caller")


def may_see(tenant: str) -> bool:
    return CALLER.get() in (ADMINISTRATOR, tenant)


def owner_for(named: str) -> str:
    """The tenant that new work belongs to, given the one that its request names."""
    if checked_tenant(named) and not may_see(named):
        raise OtherTenantError(
            f"this token is that of the tenant {quoted(CALLER.get())}. Only the administrator may name another."
        )
    return named or CALLER.get()


def listing_scope(named: str = "") -> str | None:
    """The one tenant whose work a listing shows, or None for all."""
    return owner_for(named) or None


def request_id_owners(tenant: str) -> list[str]:
    """The tenants among whose work a request id is looked up.

    What the administrator submitted as its own before there were tenants is not made again when it names one.
    """
    return list(dict.fromkeys((tenant, CALLER.get())))
