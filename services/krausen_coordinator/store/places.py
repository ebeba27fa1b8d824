"""Where a store is: an SQLite file, or a database on a PostgreSQL server."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from krausen.base.errors import InputError

if TYPE_CHECKING:
    from krausen_coordinator.store.postgres import PostgresUrl

StorePlace: TypeAlias = "Path | PostgresUrl"


def store_place(text: str) -> StorePlace:
    """No message repeats the text, which may hold a password."""
    if text.strip().startswith(("postgresql://", "postgres://")):
        # A coordinator on SQLite need not load the driver.
        from krausen_coordinator.store.postgres import PostgresUrl

        # A Secret that was made from a file often ends in a line break.
        return PostgresUrl(text.strip())
    if re.match(r"\s*[A-Za-z][\w+.:-]+://|\s*(host|dbname|user|password)=", text):
        raise InputError("a store is the name of an SQLite file, or a URL that starts with postgresql://.")
    return Path(text)
