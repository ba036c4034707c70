"""What formulas have beside their operators."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir

from dtxr.kernels.formulas.bridge import formula
from dtxr.kernels.formulas.numbers import BUILDER, PACK, Number, alike, number, pack_of, shuffled

T = TypeVar("T")


@formula
def where(condition: Any, a: T, b: T) -> T:
    """*a* or *b*, lane by lane. They may be tuples. Both are computed."""
    return _chosen(condition, a, b)


def _chosen(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Number):
        return a if condition else b
    if isinstance(a, tuple):
        return tuple(_chosen(condition, *pair) for pair in zip(a, b, strict=True))
    a, b = alike([a, b], condition.lanes)
    return Number(BUILDER.get().select(condition.code, a.code, b.code), a.dtype, a.lanes)


@formula
def anywhere(condition: Any) -> Any:
    """Whether it holds in some lane."""
    builder, bits = BUILDER.get(), ir.IntType(condition.lanes)
    return Number(
        builder.icmp_unsigned("!=", builder.bitcast(condition.code, bits), bits(0)), condition.dtype
    )


def minimum(a: Any, b: Any) -> Any:
    """*b* where either is NaN."""
    return where(a < b, a, b)


def maximum(a: Any, b: Any) -> Any:
    """*b* where either is NaN."""
    return where(a > b, a, b)


def sqrt(x: Any) -> Any:
    return number(x).through("sqrt")


def floor(x: Any) -> Any:
    return number(x).through("floor")


def rint(x: Any) -> Any:
    return number(x).through("rint")


def cast(x: Any, dtype: Any) -> Any:
    """*x* may be a tuple. A float becomes an integer by losing its fraction, and must fit."""
    return tuple(cast(each, dtype) for each in x) if isinstance(x, tuple) else number(x, dtype)


def single(x: Any) -> Any:
    return cast(x, np.float32)


def double(x: Any) -> Any:
    return cast(x, np.float64)


def integer(x: Any) -> Any:
    """As int32, which is as wide as the floats of most packs."""
    return cast(x, np.int32)


@formula
def filled(x: Any) -> Any:
    """A pack with *x* in every lane."""
    return number(x, lanes=PACK)


def joined(values: Sequence[Any]) -> Any:
    """The pack of these single numbers."""
    return pack_of(values)


def columns(rows: Sequence[Any]) -> list[Any]:
    """Transpose packs of four, of which there are four times a power of two, into four packs."""
    a, b, c, d = (_in_a_row(rows[first::4]) for first in range(4))
    ab, cd = ([_mixed(*pair, (n, 4 + n, n + 1, 5 + n)) for n in (0, 2)] for pair in ((a, b), (c, d)))
    return [_mixed(*pair, (n, n + 1, 4 + n, 5 + n)) for pair in zip(ab, cd, strict=True) for n in (0, 2)]


def _in_a_row(packs: Sequence[Number]) -> Number:
    if len(packs) == 1:
        return packs[0]
    a, b = _in_a_row(packs[: len(packs) // 2]), _in_a_row(packs[len(packs) // 2 :])
    return shuffled(a, b, range(2 * a.lanes))


def _mixed(a: Number, b: Number, pattern: Sequence[int]) -> Number:
    """In each group of four lanes, those that *pattern* names: 0 to 3 of *a*, and 4 to 7 of *b*."""
    return shuffled(
        a, b, [group + n % 4 + n // 4 * a.lanes for group in range(0, a.lanes, 4) for n in pattern]
    )
