"""What a scheme writes its step with: named sympy assignments."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import TypeVar

import sympy as sp

from nsemgen.ir.face_values import with_face_limits
from nsemgen.ir.program import Assignment
from nsemgen.ir.slow_path import slow_path
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.model.system import Face, System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import node_count
from nsemgen.symbolic.lowering import ROUNDING, lowered, replaced

_BULKY, _SMALL = 300, 6  # parts of an expression, written out
RelaxedShare = slow_path("RelaxedShare", Kernel("nsemgen.kernels.slow_paths.relaxing", "relaxed_share"), 1)
T = TypeVar("T")


class Step:
    """One step from the states `x` at time `t`, driven by the standard normals `z`.

    `h` is the grid's step. `dt` is how far this step goes: h, or less inside a step of the
    grid. Write what is natural; the compiler hoists whatever does not depend on the path.
    `system` has the formulas, in the same symbols: `drift[i]`, `noise[i][j]`, `parameters` and `channels`.
    """

    def __init__(self, system: System, is_fast: bool = False, for_one_path: bool = False) -> None:
        self._is_fast, self.is_for_one_path = is_fast, for_one_path
        self.system, self.x, self.t = system, system.states, system.time
        self.h, self.dt = sp.Dummy("h"), sp.Dummy("dt")
        self.z = [sp.Dummy("z" if system.channels == 1 else f"z{j + 1}") for j in range(system.channels)]
        self.stiffness: sp.Expr | None = None  # see `Rows`
        self._unfit: sp.Expr | None = None
        self._assignments: list[Assignment] = []
        self._remarks: list[str] = []
        self._part = 0
        self._settings: dict[str, sp.Symbol] = {}
        self._counted: dict[str, sp.Expr] = {}
        self._local_error: dict[int, sp.Expr] = {}
        self._normals: dict[str, list[sp.Symbol]] = {"steps": self.z}
        self._increments: dict[int, sp.Expr] = {}

    def let(self, name: str, expr: sp.Expr, note: str | None = None) -> sp.Expr:
        """Name a value, with a note for the generated source. A symbol, a number or a test is returned as it is."""
        expr = lowered(sp.sympify(expr, strict=True))
        if self._is_fast and node_count(expr) > _BULKY:
            expr = self._in_parts(expr)
        if not expr.args or op.type_of(expr) is op.Type.TEST:
            self._remarks += [f"{note} ({name} is {getattr(expr, 'name', expr)})"] * bool(note)
            return expr
        self._assignments.append(Assignment(sp.Dummy(name), expr, note, tuple(self._remarks), self._part))
        self._remarks.clear()
        return self._assignments[-1].symbol

    def _in_parts(self, expr: sp.Expr) -> sp.Expr:
        """With a name for each part that is repeated. Written out, a second derivative can have millions."""

        def count(node: sp.Expr) -> None:
            uses[node] += 1
            for arg in node.args if uses[node] == 1 else ():
                count(arg)

        @cache
        def named(node: sp.Expr) -> sp.Expr:
            whole = node.func(*map(named, node.args), evaluate=False) if node_count(node) > _SMALL else node
            if uses[node] == 1 or node_count(node) <= _SMALL or op.type_of(node) is not op.Type.NUMBER:
                return whole
            self._assignments.append(Assignment(sp.Dummy("part"), whole, part=self._part))
            return self._assignments[-1].symbol

        uses = Counter[sp.Expr]()
        count(expr)
        return named(expr)

    def each(self, items: Iterable[T]) -> Iterator[T]:
        """The items. What is written for one is a part; in a large model, parts of one shape can share their code."""
        for item in items:
            self._part += 1
            yield item
        self._part += 1

    def count(self, counter: str, test: sp.Basic) -> None:
        """Count this step under one of `Scheme.counters`, if the test holds or another for that counter does."""
        self._counted[counter] = self.let("counted", op.Where(lowered(test), 1, self._counted.get(counter, 0)))

    def rough(self, i: int, measure: sp.Expr) -> None:
        """Have the step halved if `measure` is over 1, on account of state i. It needs `Scheme.adapts`.

        A measure should go as the square of `dt`, and must not depend on `z`. NaN counts as 0.
        """
        self._local_error[i] = self.let(
            f"local_error_{self.x[i]}", op.FastMaximum(measure, self._local_error.get(i, 0))
        )

    def require(self, margin: sp.Expr) -> None:
        """Have the scheme's fallback take this step instead, if `margin` is negative or NaN."""
        self._unfit = self.let("unfit", op.Where(op.AtMost(0, margin), 0 if self._unfit is None else self._unfit, 1))

    def setting(self, name: str) -> sp.Symbol:
        """A number that `Scheme.settings` supplies at run time."""
        return self._settings.setdefault(name, sp.Dummy(name))

    def coefficient(self, name: str, expr: sp.Expr, at: Mapping[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
        """Name an entry of f or g, taken at other states or another time if `at` says so."""
        return self.let(name, replaced(with_face_limits(expr, self.system), at))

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
        note = "the denominator, (1 - exp(-alpha h))/alpha"
        if self.is_for_one_path:
            value = self.let(f"phi{name}", op.Denominator(alpha, h))
            return value, self.let(f"decay{name}", op.Expm1(-alpha * h))
        if self._is_fast:
            u = self.let(f"u{name}", op.FastMinimum(sys.float_info.max, alpha * h))
            share = self.let(f"relaxed{name}", RelaxedShare(u))
            return self.let(f"phi{name}", share * h, note), -u * share
        decay = self.let(f"decay{name}", op.Expm1(-alpha * h))
        value = op.Where(op.Less(op.Magnitude(decay), 1e-17), h, -decay / alpha)
        return self.let(f"phi{name}", value, note), decay

    def bounds(self, i: int) -> list[tuple[sp.Expr, int]]:
        """The finite bounds of a state, each with the direction into the box."""
        pairs = zip(self.system.float_bounds[i], (1, -1), strict=True)
        return [(self.let(f"bound_{self.x[i]}", bound), side) for bound, side in pairs if not bound.is_infinite]

    def inside(self, i: int, value: sp.Expr) -> sp.Expr:
        """A value that can be outside the box only through rounding, put back on the face. NaN stays NaN."""
        for bound, side in self.bounds(i):
            value = (op.FastMaximum if side > 0 else op.FastMinimum)(bound, value)
        return value

    def is_outside(self, i: int, value: sp.Expr) -> sp.Expr | None:
        """A test of whether a state's next value is past a face by more than rounding; None with no face."""
        size = op.Magnitude(self.x[i])
        if len(self.system.faces_at(i)) == 2:  # one test serves for both
            face = self.inside(i, value)
            return op.Less(4 * ROUNDING * (size + op.Magnitude(face)), op.Magnitude(value - face))
        tests = [
            op.Less(
                4 * ROUNDING * (size + (abs(bound) if bound.is_Number else op.Magnitude(bound))),
                side * (bound - value),
            )
            for bound, side in self.bounds(i)
        ]
        return op.fold(op.Either, tests) if tests else None


def bound_of(step: Step, face: Face) -> sp.Expr:
    """The bound of one of the model's own faces, which the step's system may lack."""
    model = step.system.source or step.system
    return step.let(f"bound_{face.state}", model.float_bounds[face.index][face.side < 0])


def draw(step: Step, source: str, name: str) -> sp.Symbol:
    """One more standard normal for each step, from a source in the table of streams."""
    step._normals.setdefault(source, []).append(sp.Dummy(name))
    return step._normals[source][-1]
