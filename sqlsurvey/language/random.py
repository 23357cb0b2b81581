"""Seeded random numbers that are the same in every engine, version and thread count, and in numpy.

A number is a fixed function of (key, seed, stream). Each round of the mixer takes a 32-bit state, flips
the bits that the seed says, and multiplies modulo a prime. The two operations do not commute, which is
what scrambles. A round names its input once, so the SQL stays short, and no product reaches 2^63.
Changing anything here changes every user's samples.
"""

import hashlib
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sqlglot import exp

from sqlsurvey.errors import DesignError
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr

_PRIME = 4_294_967_291  # the largest below 2^32
STEPS = _PRIME  # the number of values that `uniform` can take
_LOW_BITS = 2**32 - 1
_MULTIPLIERS = (1_588_635_695, 1_223_106_847, 1_815_976_680, 2_032_244_093, 1_350_490_027, 1_690_906_249)


def checked_seed(seed: Any) -> int:
    """The seed as an int; anything but a whole number from 0 up is refused."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise DesignError(f"seed must be a whole number from 0 up, such as seed=1; not {seed!r}.")
    return int(seed)


def uniform(key: Expr, seed: int, stream: Expr | int = 0) -> Expr:
    """A DOUBLE in (0, 1), in steps of about 2^-32, from a key and a stream that are whole and not negative.

    The tree names `key` and `stream` twice each. Different keys, seeds or streams give unrelated numbers.
    """
    flips = _flips(seed)
    if isinstance(stream, Expr):
        mixed_stream = _absorbed(_bigint(stream), flips[6:], _SQL)
    else:
        mixed_stream = _absorbed(int(stream), flips[6:], _NUMBERS)
    state = _finished(_absorbed(_bigint(key), flips, _SQL), mixed_stream, flips, _SQL)
    return sql.build("(CAST($state AS DOUBLE) + $half) / $prime", state=state, half=0.5, prime=float(_PRIME))


def uniform_array(key: ArrayLike, seed: int, stream: ArrayLike = 0) -> NDArray[np.float64]:
    """What `uniform` gives, digit for digit. Keys and streams broadcast against each other.

    >>> uniform_array([1, 2, 3], seed=1).shape
    (3,)
    """
    flips = _flips(seed)
    mixed_key = _absorbed(np.asarray(key, dtype=np.int64), flips, _NUMBERS)
    mixed_stream = _absorbed(np.asarray(stream, dtype=np.int64), flips[6:], _NUMBERS)
    return (_finished(mixed_key, mixed_stream, flips, _NUMBERS) + 0.5) / _PRIME


@dataclass(frozen=True)
class _Arithmetic:
    """The mixer's operations, on numbers or on trees."""

    xor: Callable[[Any, Any], Any]
    halves: Callable[[Any], tuple[Any, Any]]
    scramble: Callable[[Any, int], Any]


def _bigint(value: Expr | int) -> Expr:
    return sql.build("CAST($value AS BIGINT)", value=value)


def _operation(kind: type[Expr], left: Expr, right: Expr | int) -> Expr:
    return exp.Paren(
        this=kind(this=left, expression=right if isinstance(right, Expr) else sql.literal(right))
    )


def _remainder(product: Any) -> Any:
    # numpy divides by a constant several times as fast as it takes a remainder.
    return product - product // _PRIME * _PRIME


_NUMBERS = _Arithmetic(
    xor=operator.xor,
    halves=lambda value: (value & _LOW_BITS, value >> 32),
    scramble=lambda state, multiplier: _remainder(state * multiplier),
)
_SQL = _Arithmetic(
    xor=lambda left, right: _operation(exp.BitwiseXor, left, right),
    halves=lambda value: (
        _operation(exp.BitwiseAnd, value, _LOW_BITS),
        _operation(exp.BitwiseRightShift, value, 32),
    ),
    scramble=lambda state, multiplier: _operation(exp.Mod, _operation(exp.Mul, state, multiplier), _PRIME),
)


@lru_cache(maxsize=64)
def _flips(seed: int) -> tuple[int, ...]:
    """Eight 32-bit words: six for the key's rounds, two for the stream's."""
    digest = hashlib.sha256(str(checked_seed(seed)).encode()).digest()
    return tuple(int.from_bytes(digest[start : start + 4], "big") for start in range(0, 32, 4))


def _absorbed(value: Any, flips: tuple[int, ...], do: _Arithmetic) -> Any:
    low, high = do.halves(value)
    state = do.scramble(do.xor(low, flips[0]), _MULTIPLIERS[0])
    return do.scramble(do.xor(do.xor(state, high), flips[1]), _MULTIPLIERS[1])


def _finished(key: Any, stream: Any, flips: tuple[int, ...], do: _Arithmetic) -> Any:
    state = do.xor(key, stream)
    for flip, multiplier in zip(flips[2:6], _MULTIPLIERS[2:], strict=True):
        state = do.scramble(do.xor(state, flip), multiplier)
    return state
