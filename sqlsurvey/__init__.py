"""Survey calibration and design-based estimation, compiled into SQL that runs inside DuckDB."""

import importlib
from typing import TYPE_CHECKING, Any

from sqlsurvey.engines.settings import configure
from sqlsurvey.errors import (
    CalibrationError,
    DataError,
    DesignError,
    ExpressionError,
    SurveyError,
    SurveyWarning,
)
from sqlsurvey.facade.comparing import change
from sqlsurvey.facade.design import Design
from sqlsurvey.facade.replicating import ReplicateDesign
from sqlsurvey.facade.weighting import population_totals
from sqlsurvey.files import read
from sqlsurvey.results.estimates import Estimates
from sqlsurvey.results.table import Table
from sqlsurvey.sampling.drawing import draw

if TYPE_CHECKING:
    from sqlsurvey import datasets, gvf, planning, plans, simulate

__version__ = "0.1.0"

__all__ = [
    "CalibrationError",
    "DataError",
    "Design",
    "DesignError",
    "Estimates",
    "ExpressionError",
    "ReplicateDesign",
    "SurveyError",
    "SurveyWarning",
    "Table",
    "change",
    "configure",
    "datasets",
    "draw",
    "gvf",
    "planning",
    "plans",
    "population_totals",
    "read",
    "simulate",
]

# Loaded on first use, to keep `import sqlsurvey` quick.
_LAZY_MODULES = ("datasets", "gvf", "planning", "plans", "simulate")


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
