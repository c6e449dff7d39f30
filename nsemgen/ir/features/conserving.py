"""Keep the nonlinear conserved quantities, by Newton's method after the step.

Each goes back to its value at the step's start. So a jump or an event that changes one sets its new value.
"""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.ir.building import finish, resume
from nsemgen.ir.features.totals import distance_and_rounding
from nsemgen.ir.features.warning_counts import watch
from nsemgen.ir.guards import finite_or_zero, guarded
from nsemgen.ir.program import Program
from nsemgen.ir.projection import least_moves, room_of
from nsemgen.ir.step import Step
from nsemgen.ir.tolerances import strictness
from nsemgen.model.system import System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import connected
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.display import text

Point = Mapping[sp.Symbol, sp.Expr]
_NEWTON_STEPS = 3
# As shares of the size of a quantity's terms: what rounding leaves of it, what counts as kept, and what a step may
# lose before it is inaccurate. Three steps of Newton's method take the last down to the first.
_ROUNDING, _KEPT, _MOST_LOSS = 2.0**-53, 1e-11, 0.02


def keep_conserved(program: Program) -> Program:
    """Add the projection to the step, and a count of the steps after which it fell short."""
    keepers = keepers_of(program)
    if not keepers:
        return program
    (step, stores), doubts = resume(program), {}
    end = {x: stores[x] for x in step.x} | {step.t: step.let("t_end", step.t + step.dt)}
    for keeper in step.each(keepers):
        if program.adapts:
            step.rough(keeper.states[0], op.Divide(keeper.loss(step, {}, end), _MOST_LOSS) * strictness(step))
        end |= keeper.restored(step, {}, end)
        shown = text(step.system.for_user(keeper.quantities[0]))
        doubt = f"were too long for the conserved quantity {shown:.80} to be kept. Use a smaller h."
        doubts[doubt] = op.Less(_KEPT, keeper.loss(step, {}, end))
    return watch(finish(program, step, stores | {x: end[x] for x in step.x}), doubts)


def keepers_of(program: Program) -> list[Keeper]:
    """One for each set of quantities that share states, also through linear laws."""
    model = program.system.source or program.system
    if not program.conserves or not (quantities := Analysis.of(model).nonlinear_laws):
        return []
    sums = [sp.Add(*(w * program.system.states[i] for i, w in law.items())) for law in Analysis.of(program.system).laws]
    blocks = connected([*quantities, *sums], lambda each: each.free_symbols & set(model.states))
    keepers = (
        Keeper(program.system, named, [each for each in block if each not in named])
        for block in blocks
        if (named := [each for each in block if each in quantities])
    )
    return [keeper for keeper in keepers if keeper.states]


class Keeper:
    """Keeps some quantities, and with them the linear `laws` that share their states."""

    def __init__(self, system: System, quantities: list[sp.Expr], laws: list[sp.Expr]) -> None:
        self.system, self.quantities, self._all = system, quantities, [*laws, *quantities]
        moving = [i for i, f in enumerate(system.drift) if f != 0 or system.noise[i]]
        slopes = ({i: derivative(each, system.states[i]) for i in moving} for each in self._all)
        self._slopes = [{i: slope for i, slope in each.items() if slope != 0} for each in slopes]
        self._all = [each for each, own in zip(self._all, self._slopes, strict=True) if own]
        self._slopes = [own for own in self._slopes if own]
        self.states = sorted({i for own in self._slopes for i in own})

    @staticmethod
    def _size(step: Step, quantity: sp.Expr, at: Point) -> sp.Expr:
        terms = (op.Magnitude(step.coefficient("term", term, at)) for term in sp.Add.make_args(quantity))
        return step.let("size", sp.Add(*terms) + 1e-300)

    def _is_curved(self, slope: sp.Expr, x: sp.Symbol) -> bool:
        """Whether the second derivative varies, and so may vanish."""
        return bool(derivative(slope, x).free_symbols & self.system.variables)

    def loss(self, step: Step, start: Point, end: Point) -> sp.Expr:
        """The largest change of a quantity, as a share of its size."""
        changes = [
            op.Divide(
                op.Magnitude(step.coefficient("now", each, end) - step.coefficient("then", each, start)),
                self._size(step, each, start) + self._size(step, each, end),
            )
            for each in self.quantities
        ]
        return step.let("loss", 2 * op.fold(op.FastMaximum, changes))

    def _weights(self, step: Step, at: Point, sizes: list[sp.Expr]) -> dict[int, sp.Expr]:
        """The square of a length for each state. A norm or an energy is then kept by scaling, whatever the units."""
        weights = {}
        for i in self.states:
            x, terms = step.x[i], []
            for slopes, size in zip(self._slopes, sizes, strict=True):
                if i in slopes:
                    bend = guarded(derivative(slopes[i], x), at)
                    steep = (guarded(slopes[i], at) / size) ** 2 if bend == 0 or self._is_curved(slopes[i], x) else 0
                    terms.append(op.Magnitude(bend) / size + steep)
            rooms = [room_of(step, i, at.get(x, x))]
            point = [at.get(each, each) for each in step.x]
            rooms += [distance_and_rounding(c, point)[0] for c in self.system.constraints if i in c.weights]
            terms += [0.1 / room**2 for room in rooms if room is not None]
            weight = finite_or_zero(step.let(f"weight_{x}", 1 / sp.Add(*terms)))
            weights[i] = step.let(f"weight_{x}", weight * self.system.gates.get(i, 1))
        return weights

    def restored(self, step: Step, start: Point, end: Point, held: Mapping[int, sp.Expr] | None = None) -> Point:
        """The states near `end` at which each quantity is as at `start`. A state stays where its `held` is 1."""
        point, wanted = dict(end), [step.coefficient("kept", each, start) for each in self._all]
        sizes = [self._size(step, each, end) for each in self._all]
        weights = {i: (1 - (held or {}).get(i, 0)) * weight for i, weight in self._weights(step, end, sizes).items()}
        for _ in range(_NEWTON_STEPS):
            gaps = [
                step.let("gap", a - step.coefficient("now", each, point))
                for a, each in zip(wanted, self._all, strict=True)
            ]
            # Next to an extreme of the quantity, its rounding would move the states far.
            gaps = [
                op.Where(op.Less(_ROUNDING * size, op.Magnitude(gap)), gap, 0)
                for gap, size in zip(gaps, sizes, strict=True)
            ]
            slopes = [{i: step.let("slope", guarded(slope, point)) for i, slope in own.items()} for own in self._slopes]
            for i, move in least_moves(step, slopes, gaps, weights).items():
                x, move = step.x[i], finite_or_zero(step.let("move", move))
                point[x] = step.let(f"kept_{x}", step.inside(i, point.get(x, x) + move))
        return {step.x[i]: point[step.x[i]] for i in self.states}
