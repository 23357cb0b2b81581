"""A design's rows and columns: steps that extend them, and ways to look at them."""

from collections.abc import Mapping
from typing import Any, Self

from sqlsurvey.facade.base import DesignBase, Step
from sqlsurvey.language.arguments import Names
from sqlsurvey.results.table import Table
from sqlsurvey.structure import extending
from sqlsurvey.structure.summary import summarize


class ColumnMethods(DesignBase):
    @property
    def data(self) -> Table:
        """The sample's rows, with the columns that were added. After `subset`, only that subset's.

        >>> ss.Design({"y": [1, 2]}, weights="10").with_columns(z="y * y").data["z"]
        [1, 4]
        """
        sample = self._sample
        columns = {name: column.sql for name, column in sample.rows.fields.items()}
        return self._per_row(sample.rows.filtered(sample.subset), (), columns)

    @property
    def columns(self) -> list[str]:
        """The names that expressions can use.

        >>> ss.Design({"y": [1, 2]}, weights="10").columns
        ['y']
        """
        return list(self._sample.rows.fields)

    @property
    def connection(self) -> Any:
        """The connection on which the design runs, and on which `create_view` shows it.

        >>> ss.Design({"y": [1, 2]}, weights="10").connection.sql("SELECT 42").fetchall()
        [(42,)]
        """
        return self._sample.rows.engine.connection

    def with_columns(self, /, **expressions: str) -> Self:
        """Add columns computed from each row. A later one may use an earlier one.

        A column of an existing name replaces it for later calls; the design and its weights stay as they are.

        >>> design = ss.Design({"y": [1, 5]}, weights="10").with_columns(large="y > 2")
        >>> design.data["large"]
        [False, True]
        """
        sample = extending.with_columns(self._current(), expressions)
        return self._after(sample, Step("with_columns", {"expressions": expressions}))

    def join(self, source: Any, on: Names | Mapping[str, str]) -> Self:
        """Add the columns of a table that has at most one row for each key. Rows without a match get NULL.

        `on` names the columns that the two share, or maps the sample's columns to the other table's.

        >>> design = ss.Design({"town": [1, 2, 2]}, weights="10")
        >>> design.join({"town": [2, 1], "coast": [True, False]}, on="town").data["coast"]
        [False, True, True]
        """
        other = self._open(source, "the joined table")
        if other.volatile:
            other = other.stored()  # the design keeps the table as it is now, and saving must see the same
        step = Step("join", {"source": source, "on": on}, {"source": other})
        return self._after(extending.join(self._current(), other, on), step)

    def subset(self, where: str) -> Self:
        """Narrow later estimates to a domain. The variance still knows the whole sample, as it must.

        >>> ss.Design({"y": [1, 5, 7]}, weights="10").subset("y > 2").total("y")["estimate"]
        [120.0]
        """
        step = Step("subset", {"where": where}, notes=(f"Subset: {where}",))
        return self._after(extending.subset(self._current(), where), step)

    def summary(self) -> str:
        """The design in words: rows, weights, stages, and each later step.

        >>> ss.Design({"y": [1, 5, 7]}, fpc="30").summary()
        Sample of 3 rows
        Weights: from 10 to 10, summing to 30
        Stage 1: 3 units (each row), without replacement (fpc 30)
        """
        return summarize(self._current(), (note for step in self._steps for note in step.notes))

    def __repr__(self) -> str:
        steps = "".join(f", {step.name}" for step in self._steps[1:])
        return f"<{type(self).__name__}: {self._sample.structure.row_count:,} rows{steps}>"
