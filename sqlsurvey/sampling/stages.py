"""A nested plan, laid out flat: for each phase, its stages."""

from dataclasses import dataclass
from typing import Any, Literal

from sqlsurvey import plans
from sqlsurvey.errors import DesignError
from sqlsurvey.language.arguments import listed

Method = Literal["srs", "systematic", "pps", "replace", "poisson", "rhc", "all"]
_METHODS: dict[type, Method] = {
    plans.SRS: "srs",
    plans.Systematic: "systematic",
    plans.PPS: "pps",
    plans.Poisson: "poisson",
    plans.RaoHartleyCochran: "rhc",
}


@dataclass(frozen=True, eq=False)
class Stage:
    """Units drawn in cells. A cell is a stratum inside one unit of the stage above."""

    method: Method
    n: int | None = None  # in each cell, unless `stratified` shares out its own
    stratified: plans.Stratified | None = None
    cluster: tuple[str, ...] = ()  # without it, each row is a unit
    size: str | None = None
    order: tuple[str, ...] = ()

    @property
    def strata(self) -> list[str]:
        return listed(self.stratified.strata, "strata") if self.stratified else []

    @property
    def units_name(self) -> str:
        return "clusters" if self.cluster else "rows"


def phases_of(plan: Any) -> list[list[Stage]]:
    """The last stage of a phase always draws rows: whole clusters end in one that takes them all."""
    plans._check_plan(plan, "plan")
    parts = [plan.first, plan.second] if isinstance(plan, plans.TwoPhase) else [plan]
    return [_stages_of(part) for part in parts]


def _stages_of(plan: Any) -> list[Stage]:
    stratified = plan if isinstance(plan, plans.Stratified) else None
    if stratified is not None:
        plan = stratified.plan or plans.SRS()
    if isinstance(plan, plans.Cluster):
        cluster = tuple(listed(plan.cluster, "cluster"))
        stage = Stage("srs" if plan.size is None else "pps", plan.n, stratified, cluster, plan.size)
        return [stage, *(_stages_of(plan.within) if plan.within else [Stage("all")])]
    method = "replace" if getattr(plan, "replace", False) else _METHODS[type(plan)]
    order = tuple(listed(getattr(plan, "order", None), "order"))
    size = None if method in ("srs", "systematic") else _size_of(plan)
    return [Stage(method, plan.n, stratified, size=size, order=order)]


def _size_of(plan: Any) -> str:
    if plan.size is None:
        raise DesignError(f"{type(plan).__name__} needs size: a positive column, or '1' for equal sizes.")
    return plan.size
