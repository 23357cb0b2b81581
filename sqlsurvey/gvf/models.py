"""The forms that a variance function can take."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any

from sqlsurvey.errors import DesignError, one_of
from sqlsurvey.language.arguments import Names, flag, listed


@dataclass(frozen=True)
class Model:
    """A linear model of an error, in SQL expressions over `estimate`, `se`, `cv` and other columns.

    Args:
        response: what is modelled.
        terms: the predictors. They may not use `se` or `cv`, which a new estimate lacks.
        cv: the CV, from the response's predicted value, which is called `fitted`.
        intercept: whether the model has one.
        name: its label in tables and plots; by default, the formula.

    >>> ss.gvf.Model("ln(cv)", ["ln(estimate)", "ln(n)"], cv="exp(fitted)").formula
    'ln(cv) ~ ln(estimate) + ln(n)'
    """

    response: str
    terms: Names
    _: KW_ONLY
    cv: str
    intercept: bool = True
    name: str | None = None

    def __post_init__(self) -> None:
        terms = tuple(listed(self.terms, "terms"))
        if not all(isinstance(text, str) for text in (self.response, self.cv, *terms)):
            raise DesignError("A model's response, terms and cv are SQL expressions, as text.")
        if not (flag(self.intercept, "intercept") or terms):
            raise DesignError("A model needs a term or an intercept.")
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "name", self.name or self.formula)

    @property
    def formula(self) -> str:
        """The model in one line."""
        return f"{self.response} ~ {' + '.join(self.terms or ['1'])}{' - 1' * (not self.intercept)}"


_STANDARD = (
    Model("ln(cv^2)", "ln(estimate)", cv="sqrt(exp(fitted))", name="log"),
    Model("cv^2", "1/estimate", cv="sqrt(fitted)", name="inverse"),
    Model("cv^2", ["1/estimate", "1/estimate^2"], cv="sqrt(fitted)", name="inverse_square"),
    Model("se", ["estimate", "estimate^2"], cv="fitted/estimate", name="quadratic"),
    Model("cv", ["1/estimate", "estimate"], cv="fitted", name="inverse_linear"),
)
MODELS: Mapping[str, Model] = MappingProxyType({str(model.name): model for model in _STANDARD})


def model_of(given: Any) -> Model:
    if isinstance(given, Model):
        return given
    if isinstance(given, str) and "~" in given:
        raise DesignError("A model of your own also needs its way back to a CV. Make it with ss.gvf.Model().")
    return MODELS[one_of("model", given, MODELS)]
