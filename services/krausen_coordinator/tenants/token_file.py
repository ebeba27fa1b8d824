"""The file of tenants' tokens: on each line a tenant's name and one of its tokens. No message repeats any of it."""

from collections.abc import Collection

from krausen.base.errors import InputError
from krausen.rpc.names import checked_tenant
from krausen.rpc.serving.flags import checked_token
from krausen.rpc.serving.tokens import token_digest


def read_tokens(data: bytes, origin: str, reserved: Collection[str]) -> dict[bytes, str]:
    """The tenant of each token's digest. `reserved` are the tokens that mean something else."""
    tenants: dict[bytes, str] = {}
    for number, line in enumerate(data.decode("utf-8-sig", errors="replace").splitlines(), 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        try:
            tenant, token = _entry(words)
            if token in reserved:
                raise ValueError("this is the administrator's or the solvers' token. Give the tenant one of its own")
            if tenants.setdefault(token_digest(token), tenant) != tenant:
                raise ValueError("another tenant has this token. Give each tenant its own")
        except ValueError as error:
            raise InputError(f"{error}.", origin=origin, line=number) from None
    return tenants


def _entry(words: list[str]) -> tuple[str, str]:
    if len(words) < 2 or (len(words) > 2 and not words[2].startswith("#")):
        raise ValueError("write a tenant's name, a space and its token")
    try:
        tenant = checked_tenant(words[0])
    except InputError:
        raise ValueError(
            "the line must start with a tenant's name: at most 63 small letters, digits and hyphens"
        ) from None
    return tenant, checked_token(words[1])
