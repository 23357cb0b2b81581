"""Which engine serves a connection."""

import atexit
import shutil
import tempfile
import weakref
from functools import cache
from typing import Any

import duckdb

from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duck import DuckEngine
from sqlsurvey.errors import DataError

_engines: weakref.WeakValueDictionary[int, Engine] = weakref.WeakValueDictionary()


def engine_for(con: Any) -> Engine:
    """The engine of a user's connection, or the package's own for None."""
    if con is None:
        return own_engine()
    if isinstance(con, Engine):
        return con
    engine = _engines.get(id(con))
    if engine is None:
        if not isinstance(con, duckdb.DuckDBPyConnection):
            raise DataError(
                f"con must be a DuckDB connection, not {type(con).__name__}. Use duckdb.connect()."
            )
        engine = _engines[id(con)] = DuckEngine(con)
    return engine


@cache
def own_engine() -> Engine:
    """The in-memory database shared by all designs that were given no connection."""
    spill = tempfile.mkdtemp(prefix="sqlsurvey-")  # only its owner can read it: it may hold microdata
    atexit.register(shutil.rmtree, spill, ignore_errors=True)
    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "temp_directory": spill})
    connection.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")
    return engine_for(connection)
