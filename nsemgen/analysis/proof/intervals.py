"""Interval arithmetic with outward rounding, on mpmath's interval functions.

The low-level functions take the precision as an argument, so threads share no state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import lru_cache
from typing import Any

from mpmath import libmp
from mpmath.libmp import finf, fninf, fnone, fone, fzero, libmpi, mpf_gt, mpf_lt, round_ceiling, round_floor

Real = Any  # one of mpmath's raw numbers
Interval = tuple[Real, Real]

WHOLE_LINE, HALF_LINE, UNIT_BALL = (fninf, finf), (fzero, finf), (fnone, fone)
ZERO, ONE = (fzero, fzero), (fone, fone)
_HUGE = libmp.from_int(10**6)  # past this, functions are bounded by their values here and their limits


class UndefinedError(Exception):
    """An expression has no real value anywhere in the box."""


@lru_cache(maxsize=8192)
def around(number: Fraction | float, precision: int) -> Interval:
    """The tightest interval round a fraction, or ±∞."""
    if isinstance(number, float):
        return (libmp.from_float(number),) * 2
    low, high = (libmp.from_rational(number.numerator, number.denominator, precision, r) for r in "fc")
    return low, high


def as_floats(interval: Interval) -> tuple[float, float]:
    """The ends as floats, rounded outward."""
    low, high = (libmp.to_float(end, rnd=r) for end, r in zip(interval, (round_floor, round_ceiling), strict=True))
    if mpf_gt(libmp.from_float(low), interval[0]):  # overflow and underflow ignore the rounding mode
        low = math.nextafter(low, -math.inf)
    if mpf_lt(libmp.from_float(high), interval[1]):
        high = math.nextafter(high, math.inf)
    return low, high


def least(a: Real, b: Real) -> Real:
    """The smaller of two numbers."""
    return a if mpf_lt(a, b) else b


def greatest(a: Real, b: Real) -> Real:
    """The larger of two numbers."""
    return a if mpf_gt(a, b) else b


def hull(intervals: Iterable[Interval]) -> Interval:
    """The smallest interval that holds them all."""
    low, high = finf, fninf
    for interval in intervals:
        low, high = least(low, interval[0]), greatest(high, interval[1])
    if mpf_gt(low, high):
        raise UndefinedError
    return low, high


def overlap(a: Interval, b: Interval) -> Interval | None:
    """The common part of two intervals, if they have one."""
    low, high = greatest(a[0], b[0]), least(a[1], b[1])
    return None if mpf_gt(low, high) else (low, high)


def signs(interval: Interval) -> tuple[int, int]:
    """The signs of the two ends."""
    return libmp.mpf_sign(interval[0]), libmp.mpf_sign(interval[1])


def widened(interval: Interval, bits: int, precision: int) -> Interval:
    """The interval, moved out at each end by a share of 2^−bits."""
    slack = libmp.from_man_exp(1, -bits)
    factor = libmp.mpf_sub(fone, slack), libmp.mpf_add(fone, slack)
    return libmpi.mpi_mul(interval, factor, precision)


def monotone(function: Callable[[Interval], Interval], u: Interval, limits: Interval) -> Interval:
    """The range of a monotone function from its two ends. `limits` are its limits at −∞ and +∞."""
    parts = []
    for end in u[:1] if u[0] == u[1] else u:
        if mpf_gt(libmp.mpf_abs(end), _HUGE):
            above = mpf_gt(end, fzero)
            parts.append((limits[above],) * 2)
            end = _HUGE if above else libmp.mpf_neg(_HUGE)
        parts.append(function((end, end)))
    return overlap(hull(parts), hull((limit, limit) for limit in limits)) or hull(parts)


def through(function: Callable[[Real, int], Real], precision: int) -> Callable[[Interval], Interval]:
    """A function of points as one of point intervals: taken to 20 more bits, then moved outward."""

    def at_point(point: Interval) -> Interval:
        value = function(point[0], precision + 20)
        is_exact = point[0] == fzero and value in (fzero, fone)
        return (value, value) if is_exact else widened((value, value), precision, precision)

    return at_point


def exp(u: Interval, precision: int) -> Interval:
    """The range of exp."""
    return monotone(through(libmp.mpf_exp, precision), u, HALF_LINE)


def log(u: Interval, precision: int) -> Interval:
    """The range of log, for u ≥ 0."""
    return widened(libmpi.mpi_log(u, precision + 20), precision, precision)


def cos_sin(u: Interval, precision: int) -> tuple[Interval, Interval]:
    """The ranges of cos and sin."""
    if mpf_gt(libmpi.mpi_abs(u)[1], libmp.from_man_exp(1, 100)):
        return UNIT_BALL, UNIT_BALL
    cosine, sine = libmpi.mpi_cos_sin(u, precision)
    return cosine, sine
