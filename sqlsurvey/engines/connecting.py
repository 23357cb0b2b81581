"""Which engine serves a connection."""

import atexit
import shutil
import tempfile
import weakref
from functools import cache
from typing import Any

import duckdb

from sqlsurvey.engines import spark_sources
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
        engine = _engines[id(con)] = _new_engine(con)
    return engine


def _new_engine(con: Any) -> Engine:
    if isinstance(con, duckdb.DuckDBPyConnection):
        return DuckEngine(con)
    if spark_sources.is_session(con):
        from sqlsurvey.engines.spark import SparkEngine

        return SparkEngine(con, own_engine())
    raise DataError(
        f"con must be a DuckDB connection or a SparkSession, not {type(con).__name__}. Use duckdb.connect()."
    )


@cache
def own_engine() -> Engine:
    """The in-memory database shared by all designs that were given no connection."""
    spill = tempfile.mkdtemp(prefix="sqlsurvey-")  # only its owner can read it: it may hold microdata
    atexit.register(shutil.rmtree, spill, ignore_errors=True)
    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "temp_directory": spill})
    connection.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")
    engine = _engines[id(connection)] = DuckEngine(connection, is_ours=True)
    return engine
