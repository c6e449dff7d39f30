"""Measured input, as a function of time or of a state."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from sympy.core.expr import AtomicExpr

from nsemgen.checks import FILL_OR_DROP, refuse_disguised
from nsemgen.errors import ModelError, suggestion
from nsemgen.symbolic.decimals import exact

MOST_ROWS = 100_000
KINDS = ("linear", "previous", "cubic")
_ROUNDING = 1e-12


class Table(AtomicExpr):
    """A polynomial from each time to the next, or its derivative of some `order`. Equal numbers make equal tables."""

    is_commutative = True

    def __new__(cls, name: str, times: np.ndarray, values: np.ndarray, kind: str, order: int = 0) -> Table:
        """Keep checked arrays; `table` does the checking."""
        self = super().__new__(cls)
        self.name, self.times, self.values, self.kind, self.order = name, times, values, kind, order
        self.digest = hashlib.sha256(times.tobytes() + values.tobytes()).hexdigest()
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.name, self.times, self.values, self.kind, self.order

    def _hashable_content(self) -> tuple[str | int, ...]:
        return self.name, self.kind, self.digest, self.order

    def _sympystr(self, printer: Any) -> str:
        return str(self.name)

    @property
    def is_continuous(self) -> bool:
        """Whether it has no jump at its times."""
        return self.kind != "previous" and self.order < 2

    @cached_property
    def slopes(self) -> np.ndarray:
        """The slope of the values just after each time; at the last, just before it."""
        if self.kind == "cubic":
            from scipy.interpolate import PchipInterpolator

            backwards = PchipInterpolator(-self.times[::-1], self.values[::-1])
            return np.append(PchipInterpolator(self.times, self.values).c[2], -backwards.c[2, 0])
        steps = np.diff(self.values) / np.diff(self.times) * (self.kind == "linear")
        return np.append(steps, steps[-1])

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """Those of each piece, in rising powers of the time since its start."""
        if self.kind != "cubic":
            return np.array([self.values, self.slopes])
        cubic = _hermite(np.diff(self.times), self.values[:-1], self.values[1:], self.slopes[:-1], self.slopes[1:])
        return polynomial.polyder(np.array(cubic), self.order)

    @property
    def last_piece(self) -> int:
        """Under "previous" the last time is a piece of its own."""
        return len(self.times) - (1 if self.kind == "previous" else 2)

    def piece_at(self, t: ArrayLike) -> Any:
        """The number of the piece that holds `t`, or of the nearest."""
        return np.clip(np.searchsorted(self.times, t, side="right") - 1, 0, self.last_piece)

    def piece(self, k: int, t: sp.Expr) -> sp.Expr:
        """One piece as an exact polynomial in `t`."""
        if self.kind == "previous":
            return exact(self.values[k])
        (t0, t1), (v0, v1), (s0, s1) = (map(exact, each[k : k + 2]) for each in (self.times, self.values, self.slopes))
        terms = _hermite(t1 - t0, v0, v1, s0, s1) if self.kind == "cubic" else [v0, (v1 - v0) / (t1 - t0)]
        result = sp.S.Zero
        for power in reversed(range(self.order, len(terms))):
            result = terms[power] * sp.ff(power, self.order) + (t - t0) * result
        return result

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound of each piece. The values themselves are monotone on each."""
        if self.order == 0:
            ends = (self.values, self.values) if self.kind == "previous" else (self.values[:-1], self.values[1:])
            return np.minimum(*ends), np.maximum(*ends)
        terms, widths = self._coefficients, np.diff(self.times)
        places = [0 * widths, widths]
        if self.order == 1:
            with np.errstate(all="ignore"):
                places.append(np.clip(np.nan_to_num(-terms[1] / (2 * terms[2])), 0, widths))
        found = np.array([polynomial.polyval(place, terms, tensor=False) for place in places])
        sizes = abs(self.values[:-1]) + abs(self.values[1:]), abs(self.times[:-1]) + abs(self.times[1:])
        slack = _ROUNDING * (abs(found).max(axis=0) * sizes[1] / widths + sizes[0] / widths**self.order)
        low, high, rise = found.min(axis=0) - slack, found.max(axis=0) + slack, np.diff(self.values)
        if self.order == 1:
            return np.where(rise >= 0, np.maximum(low, 0), low), np.where(rise <= 0, np.minimum(high, 0), high)
        return low, high

    def at(self, t: ArrayLike) -> np.ndarray:
        """The values at times within the table."""
        k = self.piece_at(t)
        value = polynomial.polyval(t - self.times[k], self._coefficients[:, k], tensor=False)
        if self.order == 0:
            value = np.where(np.equal(t, self.times[-1]), self.values[-1], value)
        return np.asarray(np.clip(value, self.ranges[0][k], self.ranges[1][k]))

    def differentiated(self) -> Table:
        """The table of its slope, taken piece by piece."""
        if self.kind == "cubic" and self.order < 3:
            return Table(f"{self.name}'", self.times, self.values, self.kind, self.order + 1)
        return Table(f"{self.name}'", self.times, self.slopes * (self.kind == "linear"), "previous")

    def next_knot(self, t: ArrayLike, way: ArrayLike) -> np.ndarray:
        """The first of the times after `t`, or before it if `way` is negative; NaN if there is none."""
        index = np.where(np.less(way, 0), np.searchsorted(self.times, t), np.searchsorted(self.times, t, "right") + 1)
        return np.asarray(np.r_[np.nan, self.times, np.nan][index])


def _hermite(width: Any, v0: Any, v1: Any, s0: Any, s1: Any) -> list[Any]:
    """The coefficients of the cubic with these values and slopes at its ends."""
    secant = (v1 - v0) / width
    return [v0, s0, (3 * secant - 2 * s0 - s1) / width, (s0 + s1 - 2 * secant) / width**2]


class Reading(sp.Function):
    """`Reading(table, t)`: a table's value at a time. It has none outside the table."""

    is_real = True

    @classmethod
    def eval(cls, data: Table, time: sp.Expr) -> sp.Expr | None:
        """The exact value at a rational time."""
        if not time.is_Rational or not exact(data.times[0]) <= time <= exact(data.times[-1]):
            return None
        k = int(data.piece_at(float(time)))  # a time stands for a decimal, which may lie on the other side
        k += bool(k < data.last_piece and exact(data.times[k + 1]) <= time) - bool(exact(data.times[k]) > time)
        return data.piece(k, time)

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        """The derivative, for `sp.diff`."""
        data = self.args[0]
        if not data.is_continuous:
            raise ModelError(f'The table {data.name!r} jumps, so it has no derivative. Use kind="cubic" or "linear".')
        return self.slope()

    def slope(self) -> sp.Expr:
        """The derivative between the table's times."""
        return Reading(self.args[0].differentiated(), self.args[1])

    def _sympystr(self, printer: Any) -> str:
        return f"{self.args[0].name}({printer._print(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name, time = printer._print(sp.Symbol(self.args[0].name)), printer._print(self.args[1])
        return rf"{name}\left({time}\right)" + (f"^{{{exp}}}" if exp else "")

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        data, time = self.args
        if time.is_comparable and data.times[0] <= float(time) <= data.times[-1]:
            return sp.Float(float(data.at(float(time))))
        return None


class HeldReading(Reading):
    """A table's value at a state. Nothing keeps a path within the table, so beyond it the end values hold."""

    @classmethod
    def eval(cls, data: Table, place: sp.Expr) -> sp.Expr | None:
        """The exact value at a number."""
        if not (place.is_Number or place.is_comparable):
            return None
        return Reading(data, sp.Min(sp.Max(place, exact(data.times[0])), exact(data.times[-1])))

    def slope(self) -> sp.Expr:
        """It is 0 beyond the table."""
        data, place = self.args
        within = (exact(data.times[0]) <= place) & (place <= exact(data.times[-1]))
        return sp.Piecewise((HeldReading(data.differentiated(), place), within), (0, True))


def table(name: str, times: ArrayLike, values: ArrayLike, kind: str = "linear") -> sp.Lambda:
    """A sympy function from measurements: `rain = table("rain", days, mm)`, then `rain(t)`. It may take a state.

    `kind="linear"` joins the points with lines, `"cubic"` with a curve that keeps their shape (PCHIP), and
    `"previous"` holds each value until the next time.
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise ModelError(f"Table {name!r} has the unknown kind {kind!r}. {suggestion(str(kind), KINDS)}")
    refuse_disguised([times, values], f"Table {name!r}")
    try:
        t, v = np.array(times, dtype=float), np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"Table {name!r} must hold numbers only: {error}. {FILL_OR_DROP}") from None
    if t.ndim != 1 or t.shape != v.shape or not 2 <= len(t) <= MOST_ROWS:
        raise ModelError(
            f"Table {name!r} needs flat lists of times and values of one length, from 2 to the limit of "
            f"{MOST_ROWS:,}; their shapes are {t.shape} and {v.shape}."
        )
    for problem, rows, advice in (
        ("a value that is missing or not finite", ~np.isfinite(t) | ~np.isfinite(v), FILL_OR_DROP),
        ("a time that is not later than the one before", np.append(False, t[1:] <= t[:-1]), "Sort the rows."),
    ):
        if rows.any():
            raise ModelError(f"Table {name!r} has {problem}, at index {rows.argmax()}. {advice}")
    t.flags.writeable = v.flags.writeable = False
    time = sp.Dummy("t", real=True)
    return sp.Lambda(time, Reading(Table(str(name), t, v, kind), time))
