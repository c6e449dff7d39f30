"""What a scheme writes its step with: named sympy assignments."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from nsemgen.analysis.signs import fragile_parts
from nsemgen.model.system import System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import substitute
from nsemgen.symbolic.limits import value_at
from nsemgen.symbolic.lowering import ROUNDING, lowered


@dataclass(frozen=True)
class Assignment:
    """symbol = expr. A `note` becomes a comment in the generated code."""

    symbol: sp.Symbol
    expr: sp.Expr
    note: str | None = None


def with_face_limits(expr: sp.Expr, system: System) -> sp.Expr:
    """`expr` in operations, giving its limit on a face where it has no value of its own, as x log(x) at 0."""
    result = lowered(expr)
    fragile = {symbol for part, _ in fragile_parts(expr) for symbol in part.free_symbols}
    for face in (face for face in system.faces if face.state in fragile):
        if substitute(expr, {face.state: face.bound}) is None:
            limit = value_at(expr, face.state, face.bound, face.side)
            if limit is not None:
                result = op.Where(op.Equal(face.state, lowered(face.bound)), lowered(limit), result)
    return result


class Step:
    """One step from the states `x` at time `t`, driven by the standard normals `z`.

    `h` is the grid's step. `dt` is how far this step goes: h, or less on the way to a time between
    grid points. Write what is natural; code generation hoists whatever does not depend on the path.
    """

    def __init__(self, system: System) -> None:
        self.system, self.x, self.t = system, system.states, system.time
        self.h, self.dt = sp.Dummy("h"), sp.Dummy("dt")
        self.z = [sp.Dummy("z" if system.channels == 1 else f"z{j + 1}") for j in range(system.channels)]
        self.assignments: list[Assignment] = []
        self.settings: dict[str, sp.Symbol] = {}
        self._increments: dict[int, sp.Expr] = {}

    def let(self, name: str, expr: sp.Expr, note: str | None = None) -> sp.Expr:
        """Name a value. A plain symbol or number keeps the name it has."""
        expr = lowered(sp.S(expr))
        if not expr.args:
            return expr
        self.assignments.append(Assignment(sp.Dummy(name), expr, note))
        return self.assignments[-1].symbol

    def setting(self, name: str) -> sp.Symbol:
        """A number that `Scheme.settings` supplies at run time."""
        return self.settings.setdefault(name, sp.Dummy(name))

    def coefficient(self, name: str, expr: sp.Expr, at: Mapping[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
        """Name an entry of f or g, taken at other states or another time if `at` says so."""
        return self.let(name, with_face_limits(expr, self.system).xreplace(at or {}))

    def drift(self, i: int, at: Mapping[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
        """f_i."""
        return self.coefficient(f"f_{self.x[i]}", self.system.drift[i], at)

    def diffusion(self, i: int, j: int, at: Mapping[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
        """g_ij."""
        return self.coefficient(f"g_{self.x[i]}{self.suffix(j)}", self.system.noise[i][j], at)

    def suffix(self, j: int) -> str:
        """What tells the names for one channel from those for another."""
        return f"_{j + 1}" if self.system.channels > 1 else ""

    def increment(self, j: int) -> sp.Expr:
        """ΔW_j."""
        if j not in self._increments:
            self._increments[j] = self.let(f"dW{self.suffix(j)}", op.Sqrt(self.dt) * self.z[j])
        return self._increments[j]

    def noise(self, i: int) -> sp.Expr:
        """Σ_j g_ij ΔW_j."""
        return sp.Add(*(self.diffusion(i, j) * self.increment(j) for j in self.system.noise[i]))

    def phi(self, name: str, alpha: sp.Expr, h: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """φ(α, h) = (1 − exp(−αh))/α, and exp(−αh) − 1."""
        if alpha == 0:
            return h, sp.S.Zero
        decay = self.let(f"decay{name}", op.Expm1(-alpha * h))
        value = op.Where(op.Less(op.Magnitude(decay), 1e-17), h, -decay / alpha)
        return self.let(f"phi{name}", value, "the denominator, (1 - exp(-alpha h))/alpha"), decay

    def bounds(self, i: int) -> list[tuple[sp.Expr, int]]:
        """The finite bounds of a state, each with the direction into the box."""
        pairs = zip(self.system.float_bounds[i], (1, -1), strict=True)
        return [(self.let(f"bound_{self.x[i]}", bound), side) for bound, side in pairs if not bound.is_infinite]

    def inside(self, i: int, value: sp.Expr) -> sp.Expr:
        """A value that can be outside the box only through rounding, put back on the face. NaN stays NaN."""
        for bound, side in self.bounds(i):
            value = (op.Larger if side > 0 else op.Smaller)(bound, value)
        return value

    def is_outside(self, i: int, value: sp.Expr) -> sp.Expr | None:
        """A test of whether a state's next value is past a face by more than rounding; None with no face."""
        size = op.Magnitude(self.x[i])
        tests = [
            op.Less(
                4 * ROUNDING * (size + (abs(bound) if bound.is_Number else op.Magnitude(bound))),
                side * (bound - value),
            )
            for bound, side in self.bounds(i)
        ]
        return op.fold(op.Either, tests) if tests else None
