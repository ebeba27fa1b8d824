"""`Database`: the one interface to a store, which runs its transactions one after another.

They have a thread of their own, so that the event loop never waits for the disk.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from krausen.base.errors import KrausenError


class Rows(Protocol):
    """What a statement gives."""

    @property
    def rowcount(self) -> int: ...

    def fetchone(self) -> Any: ...

    def fetchall(self) -> list[Any]: ...

    def __iter__(self) -> Iterator[Any]: ...


class Sql(Protocol):
    """A connection within a transaction. Each `?` in a statement stands for one of its values."""

    def execute(self, statement: str, values: Sequence[Any] = ..., /) -> Rows: ...

    def executemany(self, statement: str, rows: Iterable[Sequence[Any]], /) -> object: ...


P = ParamSpec("P")
T = TypeVar("T")
Transaction = Callable[Concatenate[Sql, P], T]


class StoreError(KrausenError):
    """The store is full, failing or out of reach. Unless the database is `lost`, the transaction had no effect."""


class Database(ABC):
    def __init__(self) -> None:
        # Set once this coordinator can no longer tell what the store holds, or may no longer write it.
        # All further transactions fail, and whoever leads next starts from the store.
        self.lost = asyncio.Event()

    async def run(self, transaction: Transaction[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """What this writes outlives the process. A power cut may undo the last few, never out of order."""
        return await self._transact(lambda db: transaction(db, *args, **kwargs), durable=False)

    async def run_durably(self, transaction: Transaction[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once this and all earlier transactions are on the disk."""
        return await self._transact(lambda db: transaction(db, *args, **kwargs), durable=True)

    @abstractmethod
    async def shrink(self) -> None:
        """Give some unused space back to the file system."""

    @abstractmethod
    def free_bytes(self) -> float:
        """On the store's file system, or NaN if that cannot be told. Any thread may ask."""

    @abstractmethod
    async def _transact(self, transaction: Callable[[Sql], T], *, durable: bool) -> T: ...


def marks(values: Sequence[object]) -> str:
    """The `?, ?` of a list of values."""
    return ", ".join("?" * len(values))


def listing_condition(before: int, states: Iterable[int], tenant: str | None) -> tuple[str, list[object]]:
    """The condition, and its values, for a page of jobs or of sessions. No `tenant` means all."""
    condition = "number < ?"
    values: list[object] = [before]
    if wanted := list(states):
        condition += f" AND state IN ({marks(wanted)})"
        values += wanted
    if tenant is not None:
        condition += " AND tenant = ?"
        values.append(tenant)
    return condition, values
