"""Leaps of whole numbers, by Strang's splitting: each reaction fires in turn, there and back.

Alone, a reaction whose rate a changes by c at each firing is a linear birth or death process, whose law is known.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from nsemgen.errors import percent
from nsemgen.ir.features.totals import distance_and_rounding
from nsemgen.ir.guards import finite_or_zero
from nsemgen.ir.slow_path import slow_path
from nsemgen.ir.step import Step
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.model.system import System
from nsemgen.model.transitions import Transition
from nsemgen.schemes.base import FinishedRun, Scheme, read_tolerance
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import expanded, node_count

Firings = slow_path("Firings", Kernel("nsemgen.kernels.slow_paths.firings", "firings"), 3, cost=120)
Values = dict[sp.Symbol, sp.Expr]

_EXPANDED = 40  # parts of a polynomial, up to which its change is worked out by algebra, with no cancelling
_MOST_FIRINGS = 2.0**54  # a count that passes 2⁵³ is an error, and must stay finite to be seen as one
_MOST_GROWTH = 100  # of the logarithm of a rate in one leap, for the same reason
_CAPPED = "capped_steps"


class TauLeap(Scheme):
    """For a model that jumps. Its cost does not depend on how large the counts are."""

    name = "tau_leap"
    reads_inputs_at = 0.5
    formula = "each jump in turn, there and back, fires a binomial, Poisson or negative binomial number of times"
    guarantee = "counts stay whole and inside the box, and linear conservation laws hold exactly"
    weak_order = 2.0
    options = ("tolerance",)
    confines = verifies = leaps = adapts = coarse_bridge = fast = True
    counters = (_CAPPED,)

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        super().__init__(system, given, checked)
        self.tolerance = read_tolerance(self.given)

    @classmethod
    def finds_step(cls) -> bool:
        """The check of the whole run finds it."""
        return True

    def advance(self, step: Step) -> list[sp.Expr]:
        """The two firings of a jump take the normals of the two halves of the step."""
        # An inflow goes in the middle, which halves the error of its balance with a decay.
        *outer, middle = sorted(self.system.leaps, key=lambda leap: leap.trigger.free_symbols.isdisjoint(step.x))
        half, middle_time = step.let("half", step.dt / 2), step.let("t_middle", step.t + step.dt / 2)
        at = self._drifted(step, {}, step.t, half) | {step.t: middle_time}
        for k, leap in step.each(enumerate(outer)):
            at |= self._fired(step, leap, at, half, (step.z[2 * k] + step.z[2 * k + 1]) * 0.5**0.5)
        at |= self._fired(step, middle, at, step.dt, step.z[-1])
        for k, leap in step.each(reversed(list(enumerate(outer)))):
            at |= self._fired(step, leap, at, half, (step.z[2 * k] - step.z[2 * k + 1]) * 0.5**0.5)
        at |= self._drifted(step, at, middle_time, half)
        return [at.get(x, x) for x in step.x]

    def _drifted(self, step: Step, at: Values, since: sp.Expr, length: sp.Expr) -> Values:
        """The states that have a drift, by the midpoint rule."""
        moving = [(i, x) for i, x in enumerate(step.x) if self.system.drift[i] != 0]

        def moved(point: Values, time: sp.Expr) -> Values:
            return {x: step.let(f"drifted_{x}", at.get(x, x) + time * step.drift(i, point)) for i, x in moving}

        return moved(at | moved(at | {step.t: since}, length / 2) | {step.t: since + length / 2}, length)

    def _fired(self, step: Step, leap: Transition, at: Values, length: sp.Expr, z: sp.Expr) -> Values:
        rate = step.coefficient("rate", leap.trigger, at)
        change = self._change_of_rate(step, leap, at, rate)
        slowing = step.let("slowing", op.FastMaximum(-change, op.Divide(-_MOST_GROWTH, length))) if change != 0 else 0
        phi, excess = step.phi("", slowing, length)
        operands = step.let("mean", rate * phi), step.let("excess", excess), step.let("normal", z)
        count = step.let("firings", op.FastMinimum(step.let("drawn", Firings(*operands)), _MOST_FIRINGS))
        if limits := self._limits(step, leap, at):
            most = step.let("most", op.Floor(op.fold(op.FastMinimum, limits)), "as often as the box allows")
            step.count(_CAPPED, op.Less(most, count))
            count = step.let("firings", op.FastMaximum(op.FastMinimum(count, most), 0))
        found = {}
        for i, size in leap.changes.items():
            x, grain = step.x[i], self.system.grain.get(i, sp.S.One)
            value = at.get(x, x) + size * count
            if not grain.is_Integer:  # or else rounding errors would add up
                value = step.inside(i, op.Divide(op.Floor(value * float(1 / grain) + 0.5), float(1 / grain)))
            found[x] = step.let(f"leapt_{x}", value)
        return found

    def _change_of_rate(self, step: Step, leap: Transition, at: Values, rate: sp.Expr) -> sp.Expr:
        after = {step.x[i]: value for i, value in leap.after.items()}
        factors = sp.Mul.make_args(leap.trigger)
        moved = sp.Mul(*(factor for factor in factors if factor.xreplace(after) != factor))
        if node_count(moved) < _EXPANDED and moved.is_polynomial(*after):
            steady = sp.Mul(*(factor for factor in factors if factor.xreplace(after) == factor))
            change = steady * sp.factor_terms(expanded(moved.xreplace(after) - moved))
            value = step.coefficient("change", change, at)
            return value if change.is_polynomial(*step.x) else step.let("change", finite_or_zero(value))
        later = step.coefficient("next_rate", leap.trigger.xreplace(after), at)
        return step.let("change", finite_or_zero(later - rate))

    def _limits(self, step: Step, leap: Transition, at: Values) -> list[sp.Expr]:
        """How many firings each face and each constraint has room for."""
        values, found = [at.get(x, x) for x in step.x], []
        for i, size in leap.changes.items():
            slack = 0 if self.system.grain.get(i, sp.S.One).is_Integer else 1e-3  # for the rounding of a grain
            for bound, side in step.bounds(i):
                if side * size < 0:
                    room = side * (values[i] - bound)
                    found.append((room if abs(size) == 1 else op.Divide(room, abs(size))) + slack)
        for constraint in self.system.constraints:
            move = constraint.side * sp.Add(*(w * leap.changes.get(i, 0) for i, w in constraint.weights.items()))
            if move < 0:
                distance, rounding = distance_and_rounding(constraint, values)
                found.append(op.Divide(distance + rounding, -move))
        return found

    def warnings(self, run: FinishedRun) -> dict[str, str]:
        """A check has judged the caps along with every other error."""
        if run.is_checked or not run.counters[_CAPPED]:
            return {}
        return {
            _CAPPED: f"In {percent(run.counters[_CAPPED])} of the steps a jump would have fired more often than the "
            "box allows, and was held to that. Nothing has checked what that costs: leave verify on."
        }
