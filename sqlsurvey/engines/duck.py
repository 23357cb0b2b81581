"""DuckDB behind the engine interface."""

import contextlib
import json
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp
from sqlglot.dialects.dialect import Dialect

from sqlsurvey.engines.base import Engine, Kind, Scratch
from sqlsurvey.engines.waiting import Result, attended
from sqlsurvey.errors import DataError, ExpressionError, SurveyError, warn
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr

_DIALECT = Dialect.get_or_raise("duckdb")
# Told that NULL sorts first by default, sqlglot writes NULLS LAST out, and default_null_order has no say.
# It then leaves NULLS FIRST out, so a sort key of the user's must go through `translate`.
_EXPLICIT: Any = type(_DIALECT)()
_EXPLICIT.NULL_ORDERING = "nulls_are_small"
# Arrow has no type that gives these back to the engine as they were; their text does.
_AS_TEXT = {"time with time zone", "bit", "uhugeint"}
_BATCH_ROWS = 131_072
_KINDS: dict[str, Kind] = {
    "float": "float",
    "double": "float",
    "decimal": "decimal",
    "bignum": "decimal",
    "varchar": "text",
    "enum": "text",
    "uuid": "text",
    "boolean": "boolean",
    "date": "temporal",
    "interval": "temporal",
}


class DuckEngine(Engine):
    dialect = "duckdb"

    def __init__(self, connection: duckdb.DuckDBPyConnection, is_ours: bool = False) -> None:
        self.connection, self._is_ours = connection, is_ours
        self._lock = threading.RLock()
        self._busy = 0
        self._drops: list[Callable[[], object]] = []

    def fetch(self, query: Expr) -> pa.Table:
        text = self._text(query, record=True)
        return _plain(self._attended(partial(self._arrow, text)))

    @contextlib.contextmanager
    def stream(self, query: Expr) -> Iterator[pa.RecordBatchReader]:
        with self._running():
            text = self._text(query, record=True)
            yield self._unblocked(lambda: _exportable(self._relation(text)).to_arrow_reader(_BATCH_ROWS))

    def describe(self, query: Expr) -> list[tuple[str, Kind]]:
        with self._running():
            relation = self._unblocked(partial(self._relation, self._text(query)))
            return [
                (name, _kind(type_.id)) for name, type_ in zip(relation.columns, relation.types, strict=True)
            ]

    def upload(self, table: pa.Table) -> Scratch:
        return self._register(table)

    def materialize(self, query: Expr) -> Scratch:
        return self._create("TABLE", self._text(query), record=True)

    def attach(self, source: Any) -> tuple[Scratch, bool]:
        if isinstance(source, Expr):
            return self._create("VIEW", self._text(source)), True
        if isinstance(source, str):
            with self._running():
                statements = self.connection.extract_statements(source)
            if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
                raise ExpressionError(f"A source must be a table's name or one SELECT, not {source!r}.")
            return self._create("VIEW", source), True
        if isinstance(source, duckdb.DuckDBPyRelation):
            try:
                return self._register(source), True
            except SurveyError:
                # A relation does not tell its connection. Of another one, all we can take is a copy.
                with self._running():
                    source = source.to_arrow_reader(_BATCH_ROWS)
        if isinstance(source, pa.Table):
            return self._register(source), False
        # A stream can be read only once, and a data frame can be edited in place.
        view = self._register(source)
        return self._create("TABLE", self._text(sql.build("SELECT * FROM $view", view=view.table))), False

    def parquet(self, staged: Any) -> tuple[Expr, tuple[Scratch, ...]]:
        # A file's statistics leave NaN out, and DuckDB would otherwise conclude from them that there is none.
        options = {"can_have_nan": exp.true(), "hive_partitioning": sql.literal(bool(staged.hive))}
        if len(staged.patterns) > 1:
            options["union_by_name"] = exp.true()
        if staged.hive:
            options["hive_types_autocast"] = exp.false()
        if staged.hive_types:
            fields = [
                exp.PropertyEQ(this=sql.literal(name), expression=sql.literal(type_))
                for name, type_ in staged.hive_types.items()
            ]
            options["hive_types"] = exp.Struct(expressions=fields)
        arguments: list[Expr] = [exp.Array(expressions=[sql.literal(path) for path in staged.patterns])]
        arguments += [exp.EQ(this=exp.var(name), expression=value) for name, value in options.items()]
        return exp.Table(this=exp.Anonymous(this="read_parquet", expressions=arguments)), ()

    def publish(self, name: str, query: Expr) -> None:
        with self._running():
            statement = f"CREATE TEMP VIEW {self._text(sql.table(name))} AS {self._text(query)}"
            self._unblocked(partial(self._execute, statement))

    def native(self, query: Expr) -> duckdb.DuckDBPyRelation:
        with self._running():
            return self._unblocked(partial(self._relation, self._text(query)))

    def translate(self, expression: Expr) -> Expr:
        # Writing some functions changes their tree in place. Ours are shared, so a copy is written, once.
        return exp.Paren(this=exp.Var(this=expression.sql(_DIALECT)))

    def without_nan(self, value: Expr, foreign: bool) -> Expr:
        # A user's view may scan Parquet without can_have_nan; statistics cannot see through nextafter.
        tested = sql.build("nextafter($value, 0)", value=value) if foreign else value
        return sql.build("CASE WHEN NOT isnan($tested) THEN $value END", tested=tested, value=value)

    def row_id(self) -> Expr:
        return sql.build("row_number() OVER ()")

    def keeps_order(self, query: Expr) -> bool:
        with self._running():
            text = f"EXPLAIN (FORMAT json) {self._text(query)}"
            [(_, plan)] = self._unblocked(lambda: self._relation(text).fetchall())
        return all(map(_is_ordered, json.loads(plan)))

    def checksum(self, values: list[Expr]) -> Expr:
        return sql.build("CAST(sum($hash) AS TEXT)", hash=exp.Anonymous(this="hash", expressions=values))

    def _text(self, query: Expr, record: bool = False) -> str:
        text = _EXPLICIT.generate(query, copy=False)
        if record:
            self._record(text)
        return text

    # DuckDB looks for unknown tables among the caller's variables, so these three have none to be found.
    def _relation(self, _sqlsurvey_text: str) -> duckdb.DuckDBPyRelation:
        return self.connection.sql(_sqlsurvey_text)

    def _arrow(self, _sqlsurvey_text: str) -> pa.Table:
        # execute() plans a statement once, where sql() does so twice; but it would end a user's open result.
        if self._is_ours:
            self.connection.execute(_sqlsurvey_text)
            try:
                if not any(column[1].id in _AS_TEXT for column in self.connection.description):
                    _silence_advice()
                    return self.connection.to_arrow_table()
            finally:
                self.connection.abort()
        return _exportable(self._relation(_sqlsurvey_text)).to_arrow_table()

    def _execute(self, _sqlsurvey_text: str) -> None:
        self.connection.sql(_sqlsurvey_text)

    def _create(self, kind: str, text: str, record: bool = False) -> Scratch:
        name = self._scratch_name()
        statement = f'CREATE TEMP {kind} "{name}" AS {text}'
        if record:
            self._record(statement)
        # It is owned before it exists, so that an interruption cannot leave it behind.
        drop = partial(self._execute, f'DROP {kind} IF EXISTS temp."{name}"')
        scratch = Scratch(name, partial(self._release, drop))
        self._attended(partial(self._execute, statement))
        return scratch

    def _attended(self, work: Callable[[], Result]) -> Result:
        def done() -> float:
            return self.connection.query_progress() / 100

        with self._running():
            return self._unblocked(partial(attended, work, done, self.connection.interrupt))

    def _register(self, source: Any) -> Scratch:
        name = self._scratch_name()
        with self._running():
            self._unblocked(partial(self.connection.register, name, source))
        return Scratch(name, partial(self._release, partial(self.connection.unregister, name)))

    def _release(self, drop: Callable[[], object]) -> None:
        """Objects die at any moment and in any thread, so a drop waits until no statement runs."""
        self._drops.append(drop)
        self._drop_waiting()

    def _drop_waiting(self) -> None:
        if not self._drops or not self._lock.acquire(blocking=False):
            return
        try:
            while self._drops and not self._busy:
                drop = self._drops.pop()
                self._busy += 1
                try:
                    drop()
                except duckdb.ConnectionException:
                    pass  # closed, and its temporary objects went with it
                except duckdb.Error:
                    self._drops.append(drop)  # an aborted transaction: try again after the next statement
                    return
                finally:
                    self._busy -= 1
        finally:
            self._lock.release()

    def _unblocked(self, work: Callable[[], Result]) -> Result:
        """After a user's execute(...).fetchone(), nothing else can run until that result has ended."""
        try:
            return work()
        except duckdb.Error as error:
            if "unfinished result from execute()" not in str(error):
                raise
        if self.connection.fetchone() is not None:
            self.connection.complete()
            warn(
                "The unread rows of an earlier execute() on the design's connection were discarded, as by "
                "any new statement. To keep them, call fetchall() first, or run that query on a cursor()."
            )
        return work()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with self._lock:
                self._busy += 1
                try:
                    yield
                finally:
                    self._busy -= 1
        except duckdb.Error as error:
            raise _reworded(error) from error
        finally:
            self._drop_waiting()


def _silence_advice() -> None:
    """DuckDB recommends sql() to whoever fetches Arrow after execute(). Only that advice to us is hidden."""
    if not warnings.filters or getattr(warnings.filters[0][3], "pattern", None) != __name__:
        warnings.filterwarnings("ignore", "Arrow output on a DB-API result", module=__name__)


def _exportable(relation: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
    lossy = [type_.id in _AS_TEXT for type_ in relation.types]
    if not any(lossy):
        return relation
    values = (f"CAST(#{at} AS TEXT)" if cast else f"#{at}" for at, cast in enumerate(lossy, 1))
    names = (sql.column(name).sql(_DIALECT) for name in relation.columns)
    return relation.project(
        ", ".join(f"{value} AS {name}" for value, name in zip(values, names, strict=True))
    )


def _plain(table: pa.Table) -> pa.Table:
    """A connection can be set to export types on which Arrow cannot compute."""
    for at, item in enumerate(table.schema):
        if pa.types.is_string_view(item.type):
            table = table.set_column(at, item.name, table.column(at).cast(pa.string()))
        elif getattr(item.type, "type_name", None) == "hugeint":
            raise DataError("Sums cannot be read on this connection. SET arrow_lossless_conversion = false.")
    return table


def _is_ordered(operator: dict[str, Any]) -> bool:
    """A scan or a sort has an order, and only the operators that stream keep it."""
    name = operator["name"].strip()
    if name in ("ORDER_BY", "TOP_N") or not operator["children"]:
        return True
    streams = name in ("PROJECTION", "FILTER", "UNION", "UNNEST") or "LIMIT" in name or "STREAMING" in name
    return streams and all(map(_is_ordered, operator["children"]))


def _kind(type_id: str) -> Kind:
    if type_id.startswith("time"):
        return "temporal"
    return "integer" if type_id.endswith(("int", "integer")) else _KINDS.get(type_id, "other")


def _reworded(error: duckdb.Error) -> SurveyError:
    lines = str(error).split("\n\nLINE")[0].split("\n\tCandidate functions")[0].strip().splitlines()
    reason = " ".join(line.strip() for line in lines[:2]).split(" Error: ", 1)[-1]
    if isinstance(error, duckdb.ConnectionException):
        return DataError("The design's connection is closed. Keep it open for as long as you use the design.")
    if "connection is busy" in reason:
        return DataError(
            "The design's connection is busy with another statement. To query a design's table on that same "
            "connection, use its to_native(), or create_view(). Give each thread its own cursor()."
        )
    if isinstance(error, duckdb.CatalogException) and "with name _sqlsurvey_" in reason:
        return DataError(
            "The design's temporary tables are gone, as after a ROLLBACK of the transaction in which it was "
            "built. Build the design again."
        )
    if isinstance(error, duckdb.OutOfMemoryException):
        return DataError(
            f"DuckDB ran out of memory: {reason} Raise the memory limit, "
            "or use fewer threads: see sqlsurvey.configure()."
        )
    if isinstance(error, duckdb.BinderException | duckdb.CatalogException | duckdb.ParserException):
        return ExpressionError(reason)
    return DataError(f"The data cannot be read or computed as asked: {reason}")
