"""Measured input, as a function of time."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.expr import AtomicExpr

from nsemgen.errors import ModelError, suggestion

MOST_ROWS = 100_000  # numba keeps a constant array in its cached code only up to 1 MB
KINDS = ("linear", "previous")


class Table(AtomicExpr):
    """The data of a table. Two tables are equal when their names, kinds and numbers are."""

    is_commutative = True

    def __new__(cls, name: str, times: np.ndarray, values: np.ndarray, kind: str) -> Table:
        """Keep checked arrays; `table` does the checking."""
        self = super().__new__(cls)
        self.name, self.times, self.values, self.kind = name, times, values, kind
        self.digest = hashlib.sha256(times.tobytes() + values.tobytes()).hexdigest()
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.name, self.times, self.values, self.kind

    def _hashable_content(self) -> tuple[str, ...]:
        return self.name, self.kind, self.digest

    def _sympystr(self, printer: Any) -> str:
        return str(self.name)

    def slopes(self) -> np.ndarray:
        """The slope from each time to the next, and 0 at the last."""
        steps = np.diff(self.values) / np.diff(self.times) * (self.kind == "linear")
        return np.append(steps, 0.0)

    def at(self, t: ArrayLike) -> np.ndarray:
        """The values at times within the table."""
        index = np.maximum(np.searchsorted(self.times, t, side="right") - 1, 0)
        return np.asarray(self.values[index] + self.slopes()[index] * (t - self.times[index]))

    def differentiated(self) -> Table:
        """The table of its slope."""
        return Table(f"{self.name}'", self.times, self.slopes(), "previous")

    def next_knot(self, t: ArrayLike, way: ArrayLike) -> np.ndarray:
        """The first of the times after `t`, or before it if `way` is negative; NaN if there is none."""
        index = np.where(np.less(way, 0), np.searchsorted(self.times, t), np.searchsorted(self.times, t, "right") + 1)
        return np.asarray(np.r_[np.nan, self.times, np.nan][index])


class Reading(sp.Function):
    """`Reading(table, t)`: a table's value at a time."""

    is_real = True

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


def table(name: str, times: ArrayLike, values: ArrayLike, kind: str = "linear") -> sp.Lambda:
    """A sympy function of time from measurements: `rain = table("rain", days, mm)`, then `rain(t)`.

    `kind="linear"` joins the points with lines, and `"previous"` holds each value until the next time.
    """
    if kind not in KINDS:
        raise ModelError(f"Table {name!r} has the unknown kind {kind!r}. {suggestion(str(kind), KINDS)}")
    try:
        t, v = np.array(times, dtype=float), np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"Table {name!r} must hold numbers only: {error}.") from None
    if t.ndim != 1 or t.shape != v.shape or not 2 <= len(t) <= MOST_ROWS:
        raise ModelError(
            f"Table {name!r} needs flat lists of times and values of one length, from 2 to the limit of "
            f"{MOST_ROWS:,}; their shapes are {t.shape} and {v.shape}."
        )
    for problem, rows in (
        ("a value that is missing or not finite", ~np.isfinite(t) | ~np.isfinite(v)),
        ("a time that is not later than the one before", np.append(False, t[1:] <= t[:-1])),
    ):
        if rows.any():
            raise ModelError(f"Table {name!r} has {problem}, at index {rows.argmax()}.")
    t.flags.writeable = v.flags.writeable = False
    time = sp.Dummy("t", real=True)
    return sp.Lambda(time, Reading(Table(str(name), t, v, kind), time))
