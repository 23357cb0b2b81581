"""Arguments that take one item or a list of them."""

import copy
import numbers
from collections.abc import Iterable, Mapping, MappingView
from typing import Any

from sqlsurvey.errors import DesignError

Names = str | Iterable[str] | None


def listed(value: Any, argument: str) -> list[Any]:
    """None is no item, and anything that is not a sequence is one."""
    if value is None:
        return []
    if isinstance(value, set | frozenset | Mapping):
        raise DesignError(
            f"{argument} takes one item or a list, in which order matters; not a {type(value).__name__}."
        )
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def snapshot(value: Any) -> Any:
    """An argument as it is now, whatever its owner does to it later."""
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple | MappingView):
        return (tuple if isinstance(value, tuple) else list)(map(snapshot, value))  # type: ignore[arg-type]
    return copy.deepcopy(value) if hasattr(value, "__setitem__") else value


def flag(value: Any, argument: str) -> bool:
    if value not in (True, False):
        raise DesignError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def whole(value: Any, argument: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise DesignError(f"{argument} must be a whole number from {least} up, not {value!r}.")
    return int(float(value))
