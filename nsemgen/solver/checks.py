"""Checks on the arguments of `solve` that need the model's formulas."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis.proof.signs import fragile_parts
from nsemgen.checks import as_number, as_numbers, by_name
from nsemgen.ensemble.arguments import check_constraint, check_inside
from nsemgen.ensemble.grid import Grid
from nsemgen.errors import ModelError
from nsemgen.ir.face_values import with_face_limits
from nsemgen.model.system import System
from nsemgen.symbolic.calculus import is_affine
from nsemgen.symbolic.display import text
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.table import Reading

_MOST_TABLE_CHECKS = 100_000


def read_params(params: Any, symbols: Mapping[str, sp.Symbol]) -> dict[sp.Symbol, Any]:
    """Overrides, each a `np.float64` or a flat array."""
    values: dict[sp.Symbol, Any] = {}
    for name, value in by_name(params, symbols, "params", "parameter").items():
        place = f"The parameter {name!r}"
        if isinstance(value, int | float | sp.Basic | str) or value is None:
            values[symbols[name]] = np.float64(as_number(value, place))
            continue
        array = as_numbers(value, place)
        if array.ndim > 1 or not array.size:
            raise ModelError(
                f"{place} must be a number, or a flat array with one for each path; its shape is {array.shape}."
            )
        values[symbols[name]] = array.flat[0] if array.size == 1 else array.copy()
    return values


def check_tables(readings: list[Reading], time: sp.Symbol, values: Values, grid: Grid) -> None:
    """Refuse a run that would read a table outside its times."""
    for reading in readings:
        table, argument = reading.args
        count = 2 if is_affine(argument, time) else min(2 * grid.steps + 1, _MOST_TABLE_CHECKS)
        asked = evaluate(argument, {**values, time: np.linspace(grid.t0, grid.t1, count)[:, None]})
        first, last = table.times[[0, -1]]
        slack = 1e-12 * max(abs(first), abs(last))
        if not (first - slack <= asked.min() and asked.max() <= last + slack):
            raise ModelError(
                f"The table {table.name!r} covers the times {first:g} to {last:g}, but this run reads it "
                f"from {asked.min():g} to {asked.max():g}. Extend the table, or shorten t_span."
            )


class StartChecks:
    """Checks x0 for one model."""

    def __init__(self, system: System) -> None:
        self.system, self.names = system, [x.name for x in system.states]

    @cached_property
    def _fixed_box(self) -> np.ndarray:
        """(2, n), with open sides in place of the bounds that hold parameters."""
        open_box = (-np.inf, np.inf)
        return np.array(
            [
                [o if b.free_symbols else float(b) for b, o in zip(pair, open_box, strict=True)]
                for pair in self.system.float_bounds
            ]
        ).T

    @cached_property
    def _fragile(self) -> list[tuple[str, sp.Expr]]:
        """The coefficients that may have no finite value."""
        system = self.system
        return [
            (name, with_face_limits(expr, system))
            for name, expr in system.coefficients
            if any(True for _ in fragile_parts(expr))
        ]

    def check(self, starts: np.ndarray, values: Values, t0: float, only_the_box: bool = False) -> None:
        """Refuse a start outside the box, or one at which f or g has no finite value."""
        system = self.system
        outside = (starts < self._fixed_box[0]) | (starts > self._fixed_box[1])
        for i in {*system.moving_bounds, *(np.flatnonzero(outside.any(axis=0)) if outside.any() else ())}:
            check_inside(self.names[i], starts[:, i], *(evaluate(bound, values) for bound in system.float_bounds[i]))
        for constraint in system.constraints:
            check_constraint(starts, str(constraint), *constraint.in_floats(evaluate(constraint.bound, values)))
        if self._fragile and not only_the_box:
            columns = starts[0] if len(starts) == 1 else starts.T
            point = {**values, **dict(zip(system.states, columns, strict=True)), system.time: np.float64(t0)}
            for name, expr in (each for each in self._fragile if not each[1].has(*system.inputs)):
                if not (finite := np.isfinite(evaluate(expr, point))).all():
                    k = np.argmin(finite)
                    held = sorted(expr.free_symbols, key=str)
                    place = ", ".join(f"{text(s)} = {np.ravel(point[s])[k % np.size(point[s])]:g}" for s in held)
                    raise ModelError(
                        f"At x0, {name} is infinite or undefined ({place}). Start elsewhere, or change a parameter."
                    )
