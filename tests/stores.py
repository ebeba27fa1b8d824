"""Either kind of store, for the tests that both must pass."""

import sqlite3
from contextlib import asynccontextmanager, closing, contextmanager
from pathlib import Path

import psycopg

from krausen.rpc.serving.address import Address
from krausen_coordinator.store.leadership import Election
from krausen_coordinator.store.postgres import PostgresSql, PostgresUrl
from krausen_coordinator.store.sqlite import open_database

SAMPLES = Path(__file__).parent / "coordinator" / "stores"


def sample_store(name, path):
    """An SQLite store that an earlier release wrote."""
    with closing(sqlite3.connect(path)) as db:
        db.executescript((SAMPLES / f"{name}.sql").read_text())
    return path


@contextmanager
def sql_on(store):
    """A connection behind the coordinator's back. Each statement is a transaction."""
    if isinstance(store, Path):
        with closing(sqlite3.connect(store, isolation_level=None)) as db:
            yield db
    else:
        with psycopg.connect(store, autocommit=True) as connection:
            yield PostgresSql(connection)


@asynccontextmanager
async def database_on(store):
    """The store as its coordinator has it."""
    if isinstance(store, Path):
        async with open_database(store) as database:
            yield database
        return
    with closing(Election(PostgresUrl(store), lambda host: Address(host, 1))) as election:
        await election.join()
        term = await election.stand_by(lambda _: None)
        async with election.leading(term):
            yield term.database
