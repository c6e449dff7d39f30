"""The ranges of the special functions, over intervals within their real domains."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import mpmath
from mpmath import libmp
from mpmath.libmp import finf, fninf, fnone, fzero, libmpi

from nsemgen.analysis.proof import intervals as iv
from nsemgen.analysis.proof.intervals import HALF_LINE, UNIT_BALL, WHOLE_LINE, Interval, Real

_LOCK = threading.Lock()
# log Γ falls to its least value, which is above the last of these, between the other two.
_BEFORE_DIP, _AFTER_DIP, _DIP = map(libmp.from_float, (1.461632144968, 1.461632144969, -0.121486290535850))
_PAST_BRANCH_POINT = libmp.from_float(-0.3678794411714423)  # just above −1/e
_LARGEST_WAVE = libmp.from_int(10**6)


@cache
def _context() -> Any:
    return mpmath.mp.clone()


def _at(name: str, precision: int, *numbers: Real | int) -> Interval:
    """An interval round one value of a function of mpmath's."""
    with _LOCK:
        context = _context()
        context.prec = precision + 30
        try:
            value = getattr(context, name)(*(n if isinstance(n, int) else context.make_mpf(n) for n in numbers))
        except (ValueError, libmp.NoConvergence):
            return WHOLE_LINE
    return iv.widened((value.real._mpf_,) * 2, precision, precision)


def _with_pole(function: Callable[[Real], Interval], at_zero: Real) -> Callable[[Interval], Interval]:
    return lambda point: (at_zero, at_zero) if point[0] == fzero else function(point[0])


def log_gamma(u: Interval, precision: int) -> Interval:
    """For u ≥ 0. It is convex."""
    ends = [(finf, finf) if end in (fzero, finf) else _at("loggamma", precision, end) for end in u]
    return iv.hull(ends + [(_DIP, _DIP)] * (iv.overlap(u, (_BEFORE_DIP, _AFTER_DIP)) is not None))


def polygamma(order: int, u: Interval, precision: int) -> Interval:
    """For u ≥ 0, where it is monotone."""
    at_zero = finf if order % 2 else fninf
    point = _with_pole(lambda end: _at("psi", precision, order, end), at_zero)
    return iv.monotone(point, u, (at_zero, fzero if order else finf))


def lambert_w(u: Interval, branch: int, precision: int) -> Interval:
    """For u ≥ −1/e, and on the branch −1 for u ≤ 0."""

    def point(end: Real) -> Interval:
        if libmp.mpf_lt(end, _PAST_BRANCH_POINT):
            return iv.hull([(fnone, fnone), point(_PAST_BRANCH_POINT)])
        return _at("lambertw", precision, end, branch)

    return iv.monotone(_with_pole(point, fninf if branch else fzero), u, (fnone, fninf if branch else finf))


def bessel_i(order: Interval, u: Interval, precision: int) -> Interval:
    """For order and u ≥ 0. It rises with u, and falls with the order."""
    if libmp.mpf_gt(order[1], _LARGEST_WAVE):
        return fzero, bessel_i((order[0],) * 2, u, precision)[1]
    return iv.hull(
        iv.monotone(lambda point, n=n: _at("besseli", precision, n, point[0]), u, HALF_LINE)  # type: ignore[misc]
        for n in set(order)
    )


def bessel_j(order: Interval, u: Interval, precision: int) -> Interval:
    """For order and u ≥ 0. Up to u = order it rises with u and falls with the order. Beyond, its slope is under 2."""
    if libmp.mpf_gt(iv.greatest(u[1], order[1]), _LARGEST_WAVE):
        return UNIT_BALL
    parts = []
    if rising := iv.overlap(u, (fzero, order[0])):
        parts += [_at("besselj", precision, n, end) for n in set(order) for end in set(rising)]
    if libmp.mpf_gt(u[1], order[0]):
        wave = iv.greatest(u[0], order[0]), u[1]
        two = (libmp.from_int(2),) * 2
        # Its slope in the order is under 2 + 2/u, by Schläfli's integral.
        steepness = libmpi.mpi_add(two, libmpi.mpi_div(two, wave, precision), precision)
        in_order = iv.ZERO if order[0] == order[1] else libmpi.mpi_mul(libmpi.mpi_sub(order, order), steepness)
        along = libmpi.mpi_sub(wave, wave)  # twice the distance from the middle
        middle = _at("besselj", precision, order[0], libmp.mpf_shift(libmp.mpf_add(*wave), -1))
        parts.append(libmpi.mpi_add(middle, libmpi.mpi_add(along, in_order, precision), precision))
    return iv.overlap(iv.hull(parts), UNIT_BALL) or UNIT_BALL
