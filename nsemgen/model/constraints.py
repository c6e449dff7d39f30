"""Linear inequalities on the states, beyond those of the box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.symbolic.algebra import coefficients, is_zero
from nsemgen.symbolic.display import text
from nsemgen.symbolic.expressions import as_condition

MOST_CONSTRAINTS = 100


@dataclass(frozen=True, eq=False)
class Constraint:
    """side · (total − bound) ≥ 0, where `total` is Σ weights[i] x_i. `symbol` stands for the total."""

    weights: Mapping[int, sp.Expr]
    total: sp.Expr
    bound: sp.Expr
    side: int
    symbol: sp.Symbol

    @property
    def distance(self) -> sp.Expr:
        """How far inside a point is."""
        return self.side * (self.total - self.bound)

    @property
    def range(self) -> tuple[sp.Expr, sp.Expr]:
        """The bounds of the total."""
        return (self.bound, sp.oo) if self.side > 0 else (-sp.oo, self.bound)

    def equation(
        self, drift: Sequence[sp.Expr], noise: Sequence[Mapping[int, sp.Expr]]
    ) -> tuple[sp.Expr, dict[int, sp.Expr]]:
        """The drift of the total, and its noise in each channel that moves it."""
        weights = self.weights.items()
        channels = sorted({j for i in self.weights for j in noise[i]})
        row = {j: sp.Add(*(weight * noise[i].get(j, 0) for i, weight in weights)) for j in channels}
        return sp.Add(*(weight * drift[i] for i, weight in weights)), {j: g for j, g in row.items() if not is_zero(g)}

    def in_floats(self, bound: Any) -> tuple[dict[int, float], Any]:
        """The weights and the least value of a sum that is bounded below, given the value of `bound`."""
        return {i: float(self.side * weight) for i, weight in self.weights.items()}, self.side * bound

    def __str__(self) -> str:
        return f"{text(self.total)} {'>=' if self.side > 0 else '<='} {text(self.bound)}"


def read_constraints(constraints: Any) -> tuple[sp.Basic, ...]:
    """The inequalities, with any that are joined by & taken apart."""
    listed = [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    if any(isinstance(item, bool | sp.logic.boolalg.BooleanAtom) for item in listed):
        raise ModelError(
            "A constraint is plain True or False. Write an inequality such as x + y <= 1, not an equation; "
            "and note that sympy settles some at once, from declarations such as positive=True."
        )
    found = [part for item in listed for part in sp.And.make_args(as_condition(item, "A constraint"))]
    for part in found:
        if not isinstance(part, sp.Le | sp.Lt | sp.Ge | sp.Gt):
            raise ModelError(f"A constraint must be an inequality such as x + y <= 1, not {part}.")
    if len(found) > MOST_CONSTRAINTS:
        raise ModelError(f"The model has more constraints than the limit of {MOST_CONSTRAINTS}.")
    return tuple(dict.fromkeys(found))


def linear_form(distance: sp.Expr, states: Sequence[sp.Symbol], time: sp.Symbol, given: sp.Basic) -> Constraint:
    """The constraint distance ≥ 0, which the user wrote as `given`."""
    shapes = coefficients(distance, {*states, time})
    weights = {i: shapes.pop(x) for i, x in enumerate(states) if x in shapes}
    offset = shapes.pop(sp.S.One, sp.S.Zero)
    if shapes or not weights or not all(weight.is_Rational for weight in weights.values()):
        raise ModelError(
            f"The constraint {text(given)} must be linear in the states, with a plain number as the weight of each. "
            "Its bound may hold parameters, but not the time."
        )
    side = int(sp.sign(next(iter(weights.values()))))
    total = sp.Add(*(side * weight * states[i] for i, weight in weights.items()))
    weights = {i: side * weight for i, weight in weights.items()}
    return Constraint(weights, total, -side * offset, side, sp.Dummy(text(total), real=True))
