"""The flags that say how to read a file."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

import sqlsurvey as ss
from sqlsurvey.cli import values
from sqlsurvey.cli.commands import given, option, refuse
from sqlsurvey.cli.messages import flag_of
from sqlsurvey.cli.values import Texts


@dataclass(frozen=True)
class Reading:
    """Reading the first file"""

    types: Annotated[Texts, option("Column types, as in region=text,born=date.", "NAME=TYPE")] = None
    encoding: Annotated[str | None, option("Such as cp1250.", "NAME")] = None
    delimiter: Annotated[str | None, option("The character between fields, or tab.", "CHAR")] = None
    decimal: Annotated[str | None, option("The decimal mark.", "CHAR")] = None
    na: Annotated[Texts, option("Values that mean missing.", "VALUES")] = None
    sheet: Annotated[str | None, option("A sheet's name, or its position from 1.", "NAME")] = None
    header: Annotated[int | None, option("The line of the column names.", "LINE")] = None
    skip: Annotated[Texts, option("Lines to leave out, as in 4,120-122.", "LINES")] = None
    table: Annotated[str | None, option("The table of a DuckDB file.", "NAME")] = None
    labels: Annotated[bool | None, option("Value labels of SPSS, Stata and SAS, or the codes.")] = None
    catalog: Annotated[str | None, option("The SAS file of value labels.", "FILE")] = None

    def source(self, path: str | None, prefix: str = "") -> Any:
        """The file with its options. Each file has its own, so that none is misread by another's."""
        if path is None:
            refuse(vars(self), f"without a file as {flag_of(prefix[:-1])}", prefix)
            return None
        types = values.pairs(self.types, flag_of(prefix + "types"), "region=text")
        options = vars(self) | {
            "types": types and {name: values.unquoted(kind) for name, kind in types.items()},
            "na": self.na and [values.unquoted(item) for item in values.items(self.na) or ()],
            "skip": values.whole_numbers(self.skip, flag_of(prefix + "skip")),
            "sheet": self.sheet and _sheet(self.sheet),
        }
        return ss.read(path, **given(**options))


def _sheet(text: str) -> str | int:
    """Sheets are often named after years, and never number a thousand."""
    return int(text) if re.fullmatch(r"[1-9][0-9]{0,2}", text) else values.unquoted(text)


FrameReading = Annotated[Reading, "frame_"]
TotalsReading = Annotated[Reading, "totals_"]
JoinReading = Annotated[Reading, "join_"]
