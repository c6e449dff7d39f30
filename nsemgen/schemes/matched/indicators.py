"""Part 4: whether the step is too long. No test looks at the step's own noise.

Each measure goes as the square of the step, and is over 1 when the step is inaccurate. None has units.
"""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp

from nsemgen.ir.guards import finite_or_zero, guarded
from nsemgen.ir.step import Step
from nsemgen.ir.tolerances import FINER, RELAXING_PARTS, SKEWED, SPARED, VANISHED, at_most, share_of_grid, strictness
from nsemgen.schemes.matched.mean import Mean, Part
from nsemgen.schemes.matched.sizes import Sizes
from nsemgen.schemes.matched.structure import Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import split_factor
from nsemgen.symbolic.calculus import JUMPING
from nsemgen.symbolic.limits import leading
from nsemgen.symbolic.switches import STEEPEST_AT_ZERO, switch_gaps
from nsemgen.symbolic.table import HeldReading

# The most that a rate times the step may be, at the default tolerance. They shrink with its root. In turn: in a
# strongly connected component; the same with noise; for the part of a slope that α does not match; and for a state that
# passes its noise to another.
_COUPLED, _NOISY, _UNMATCHED, _FAST_SOURCE = 0.5, 0.25, 0.15, 0.7
_BETWEEN_FACES = 0.125  # past it the noise spans the box, and is fitted by a law with atoms where the true one has none
_SWITCHES = (*JUMPING, *STEEPEST_AT_ZERO, sp.Abs, sp.Max, sp.Min, HeldReading)
_PROBES = (2.0**-20, 0.2763932, 1 - 2.0**-20)  # uneven, so that no period of the forcing hides from them
# VANISHED, for a state that rises: from 0 it goes as a power of the time, which no step is short beside.
_RISING = 1e-15
_ROUNDING = 1e-12
_TWIST_WEIGHT = 2  # at 1, paths cross the barriers of a fine periodic potential 8% too seldom
_MOST_SWITCHES, _SWITCH_REACH, _SWITCH_PARTS = 8, 2.5, 16  # in one formula; in standard deviations of a step
_CONDUIT = 1e-6  # beside what it feeds, the content of a state that drains in finite time does not matter


class ErrorIndicators:
    """Marks each state with the measures that concern it."""

    def __init__(self, step: Step, structure: Structure, mean: Mean, sizes: Sizes) -> None:
        self.step, self.structure, self.mean, self.sizes, self.system = step, structure, mean, sizes, step.system
        self.tolerance = step.setting("tolerance")
        self.strictness = strictness(step)
        self.start, self.end, self.own, self.noise, self.natural = (list[sp.Expr]() for _ in range(5))
        self.scale: dict[int, sp.Expr] = {}
        self.largest = sp.S.Zero
        for i, x in step.each(enumerate(step.x)):
            self.start.append(self._size(i, x))
            self.end.append(self._size(i, mean.first[i]))
            self.own.append(step.let(f"own_{x}", _total(sizes.own[i].values())))
            self.noise.append(step.let(f"noise_{x}", self.own[i] + _total(sizes.carried[i].values())))
            self.natural.append(self._natural_scale(i))
            self.largest = step.let("largest", op.FastMaximum(self.start[i], self.largest) if i else self.start[i])

    def mark(self) -> None:
        """Write every test that can matter for this model."""
        for group in self.step.each(self.structure.groups):
            parts = self.mean.parts[group[0]]
            idle = {i: self._idle(i, parts) for i in group if i in self.structure.looped}
            for i in group:
                self.scale[i] = self._scale(i)
                measures = [*self._drift(i), *self._forcing(i), *self._fast_sources(i), *self._steep_noise(i)]
                measures += [*self._late_switch(i), *self._near_switches(i), *self._skewed_relaxing(i)]
                measures += self._in_loop(i) if i in idle else []
                worst = sp.S.Zero
                for measure in measures:
                    worst = self.step.let(f"measure_{self.step.x[i]}", op.FastMaximum(measure, worst))
                if measures:
                    self.step.rough(i, op.Where(idle[i], 0, worst) if idle.get(i) is not None else worst)
        self._mark_shared_channels()

    def _size(self, i: int, value: sp.Expr) -> sp.Expr:
        """A state's distance from 0, or from a face if that is nearer; but never less than its rounding."""
        size, bounds = op.Magnitude(value), self.step.bounds(i)
        if any(bound == 0 for bound, _ in bounds):
            size = next(side for bound, side in bounds if bound == 0) * value
        rooms = [side * (value - bound) + _ROUNDING * op.Magnitude(bound) for bound, side in bounds if bound != 0]
        return self.step.let(f"size_{self.step.x[i]}", op.fold(op.FastMinimum, [size, *rooms]))

    def _scale(self, i: int) -> sp.Expr:
        """What an error in a state is compared with."""
        start, end = self.start[i], self.end[i]
        size = op.Where(
            op.Less(start, end),
            end + _RISING * self.largest,
            start + VANISHED * self.largest + op.Where(op.Less(0, start), 1e-300, 0),
        )
        return self.step.let(f"allowed_{self.step.x[i]}", self.tolerance * (size + self.noise[i] + self.natural[i]))

    def _natural_scale(self, i: int) -> sp.Expr:
        """What square-root noise does from a face in a step of the grid, or until the state relaxes.

        Below it errors are absolute, so the tip of a front, or an epidemic that has ended, asks for no short steps.
        """
        step, slopes = self.step, self.system.variance_slopes
        steepest = [guarded(slopes[face], self.mean.now) for face in self.system.faces_at(i) if face in slopes]
        if not steepest:
            return sp.S.Zero
        rate = op.FastMaximum(
            op.Magnitude(self.sizes.slope(i, i)), 1 / (step.h * step.setting(FINER) * step.setting(SPARED))
        )
        return step.let(f"natural_{step.x[i]}", op.Divide(op.fold(op.FastMaximum, [*steepest, sp.S.Zero]), 4 * rate))

    def _rate(self, rate: sp.Expr, limit: float, time: sp.Expr | None = None) -> sp.Expr:
        change = self.step.let(
            "change", rate * (self.step.dt if time is None else time)
        )  # its factors' squares may overflow
        return (change / limit) ** 2 * self.strictness

    def _drift(self, i: int) -> list[sp.Expr]:
        """The drift changes within the step, or is far from straight over the reach of the noise."""
        step, mean, delta, own = self.step, self.mean, self.mean.delta[i], self.own[i]
        if delta == 0:
            return []
        error = op.Where(op.Less(op.Magnitude(delta), sp.oo), op.Divide(op.Magnitude(delta), self.scale[i]), sp.oo)
        parts = mean.parts[self.structure.group_of[i][0]]
        drift = sp.Add(*(op.Magnitude(part.amount) for part in parts if i in part.flow.weights))
        error = op.Where(op.Less(drift, sp.oo), error, 0)
        # A state that is only now leaving 0 has no size to compare with. The steps after this one will have.
        leaving = at_most(step, 64, error)
        if not any(self.system.noise):  # such a model is read over many decades of time
            beside_others = op.Divide(op.Magnitude(delta), _ROUNDING * self.largest)
            leaving = op.Where(op.Less(0, self.largest), op.FastMaximum(beside_others, leaving), leaving)
        found = [op.Where(op.Equal(self.end[i] + self.start[i] + self.noise[i], 0), leaving, error)]
        # α may be far from the slope that the state then meets. With noise that misstates its variance; without, δ
        # shows it, unless α was too large to be exact.
        matters = [op.Less(0, own)] if own != 0 else []
        if i not in self.structure.looped and not self.system.drift[i].is_polynomial(step.x[i]):
            matters.append(op.Less(self.start[i], self.end[i]))
        if matters and (slope := self.sizes.unmatched_slope(i)) != 0:
            limit = _NOISY if i in self.structure.looped else _UNMATCHED
            found.append(op.Where(op.fold(op.Either, matters), self._rate(slope, limit, mean.weight[i]), 0))
        if own == 0:
            return found
        curving = sp.Add(*(part.flow.weights.get(i, 0) * part.curving for part in parts))
        curving /= op.Sqrt(step.setting(FINER))  # beside the noise it goes as the step to the power 3/2, not 2
        # Under faint noise, rounding must not decide.
        resolved = own + self.natural[i] + _ROUNDING * (op.Magnitude(step.x[i]) + drift)
        for bent in (bent for bent in (curving, _TWIST_WEIGHT * self._twist(i)) if bent != 0):
            found.append(op.Where(op.Less(0, own), op.Divide(op.Magnitude(bent), 5 * self.tolerance * resolved), 0))
        return found

    def _late_switch(self, i: int) -> list[sp.Expr]:
        """The drift switches in the second half of the step, which δ does not see."""
        step, mean, f = self.step, self.mean, self.system.drift[i]
        if not self.structure.held(*f.atoms(*_SWITCHES)):
            return []
        held = self.structure.held(f)
        end = mean.halfway | {step.x[k]: mean.first[k] for k in held}
        straight = sp.Add(*(self.sizes.slope(i, k) * (end[step.x[k]] - mean.halfway[step.x[k]]) for k in held))
        surprise = finite_or_zero(step.drift(i, end) - step.drift(i, mean.halfway) - straight)
        return [op.Divide(op.Magnitude(surprise) * mean.weight[i] / 2, self.scale[i])]

    def _near_switches(self, i: int) -> list[sp.Expr]:
        """The noise may carry the path over a kink or a jump of f or g, and back, which the mean does not see."""
        step, system, found = self.step, self.system, []
        for expr, is_drift in ((system.drift[i], True), *((g, False) for g in system.noise_sizes[i])):
            for gap in switch_gaps(expr, self.structure.held)[:_MOST_SWITCHES]:
                slopes = {k: s for k, s in self.structure.gradient(gap).items() if self.noise[k] != 0}
                if not slopes or self.structure.rates.sign(gap) is not None:
                    continue
                moves = {k: step.let("gap_move", guarded(s, self.mean.now) * self.noise[k]) for k, s in slopes.items()}
                reach = step.let("gap_reach", op.Sqrt(sp.Add(*(move**2 for move in moves.values()))))
                far = step.let("gap_far", op.Divide(step.coefficient("gap", gap, self.mean.now), reach))
                # The second difference across the switch is the size of its jump, or of its kink over that reach.
                points = [self._moved(moves, reach, side - far) for side in (-1, -1 / 3, 1 / 3, 1)]
                a, b, c, d = (guarded(expr, self.mean.now | point) for point in points)
                change = step.let(
                    "gap_change", op.FastMaximum(op.Magnitude(a - 2 * b + c), op.Magnitude(b - 2 * c + d))
                )
                effect = change * (self.mean.weight[i] if is_drift else op.Sqrt(self.mean.noise_time[i]))
                measure = op.Divide(effect, 5 * self.tolerance * self.own[i] if self.own[i] != 0 else self.scale[i])
                is_near = op.Both(op.Less(op.Magnitude(far), _SWITCH_REACH), op.Less(0, effect))
                found.append(op.Where(is_near, at_most(step, _SWITCH_PARTS, measure**2), 0))
        return found

    def _moved(self, moves: dict[int, sp.Expr], reach: sp.Expr, far: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        """The states where a gap is larger by so many times its noise."""
        step = self.step
        shifts = {k: far * self.noise[k] * op.Divide(move, reach) for k, move in moves.items()}
        return {step.x[k]: step.let(f"probe_{step.x[k]}", step.inside(k, step.x[k] + s)) for k, s in shifts.items()}

    def _skewed_relaxing(self, i: int) -> list[sp.Expr]:
        """Two moments do not give the shape of a state that relaxes within the step, under noise that varies."""
        step, structure, alpha = self.step, self.structure, self.mean.alpha[i]
        varying = [g for g in self.system.noise_sizes[i] if i in structure.held(g)]
        if not varying or alpha == 0 or not structure.rates.is_affine(i) or structure.is_geometric(i):
            return []
        steepness = sp.Add(*(guarded(structure.along(g, {i: 1}), self.mean.halfway) ** 2 for g in varying))
        is_skewed = op.Less(SKEWED * self.tolerance * alpha, steepness)
        return [op.Where(is_skewed, at_most(step, RELAXING_PARTS, self._rate(op.FastMaximum(alpha, 0), 1.0)), 0)]

    def _twist(self, i: int) -> sp.Expr:
        """What a kink or a cubic term adds to the move, one standard deviation from the middle."""
        step, mean, x, f = self.step, self.mean, self.step.x[i], self.system.drift[i]
        bend = self.structure.hessian(f, [i]).get((i, i), sp.S.Zero)
        if f.is_polynomial(x) and x not in bend.free_symbols:
            return sp.S.Zero
        middle = mean.halfway[x]
        rooms = [side * (middle - bound) / 4 for bound, side in step.bounds(i)]
        reach = step.let(f"reach_{x}", op.fold(op.FastMinimum, [self.own[i], *rooms]))
        above, below = (
            guarded(f, mean.halfway | {x: step.let(f"probe_{x}", middle + side * reach)}) for side in (1, -1)
        )
        return step.let(f"twist_{x}", ((above - below) / 2 - self.sizes.slope(i, i) * reach) * mean.weight[i] / 2)

    def _in_loop(self, i: int) -> list[sp.Expr]:
        """A state would be emptied, or a fast mode or an oscillation misstated."""
        structure, found = self.structure, []
        slope = -self.sizes.slope(i, i)
        if slope != 0 or self.mean.drain[i] != 0:
            found.append(self._rate(op.FastMaximum(self.mean.drain[i], op.FastMaximum(slope, 0)), _COUPLED))
        products = [
            self.sizes.slope(i, k) * self.sizes.slope(k, i)
            for k in structure.jacobian[i]
            if k != i and i in structure.jacobian[k]
        ]
        if products:
            swing = sp.Add(
                *(op.FastMaximum(-product / (2 * self.tolerance), product / _COUPLED**2) for product in products)
            )
            found.append(swing * self.step.dt**2)
        return found

    def _idle(self, i: int, parts: list[Part]) -> sp.Expr | None:
        """A test of whether a member of a component holds too little to matter, before the step and after it."""
        step, content = self.step, self.start[i] + self.end[i]
        faces = self.system.faces_at(i)
        if not faces:
            return None
        fed = self._fed_by_conduit(i, parts)
        if fed:
            return op.Less(content, _CONDUIT * op.fold(op.FastMinimum, [self.start[k] for k in fed]))
        rests = [op.Both(op.Equal(step.x[i], bound), op.Equal(self.mean.y[i], bound)) for bound, _ in step.bounds(i)]
        return op.Both(op.fold(op.Either, rests), op.Equal(self.mean.delta[i], 0))

    def _fed_by_conduit(self, i: int, parts: list[Part]) -> list[int]:
        """The states that i feeds, if it is a conduit: all that depends on it drains it alike, and in finite time.

        Its rate has no bound, so no step is short enough. But what enters it comes out in the right shares.
        """
        x, face = self.step.x[i], self.system.faces_at(i)[0]
        outlets = [part.flow for part in parts if x in part.flow.amount.free_symbols]
        shapes = {split_factor(flow.amount, {x})[1] for flow in outlets}
        if len(shapes) != 1 or any(i not in flow.weights for flow in outlets):
            return []
        if not set(self.structure.driven_by[i]) <= set(self.structure.group_of[i]):
            return []
        term = leading(shapes.pop(), face.approach)
        if term is None or not 0 < term.order < 1:
            return []
        return sorted({k for flow in outlets for k in flow.weights} - {i})

    def _forcing(self, i: int) -> list[sp.Expr]:
        """At fixed states, f or g changes with the time within the step."""
        step, mean, found = self.step, self.mean, []
        times = [{step.t: step.let("t_probe", step.t + place * step.dt)} for place in _PROBES]
        if step.t in self.system.drift[i].free_symbols:
            first, inner, last = (step.drift(i, at) for at in times)
            rise, middle = step.let(f"rise_{step.x[i]}", last - first), step.drift(i, mean.now)
            share = (_PROBES[1] - _PROBES[0]) / (_PROBES[2] - _PROBES[0])
            error = 4 * (op.Magnitude(middle - first - rise / 2) + op.Magnitude(inner - first - share * rise))
            # A steady rise is taken exactly, but for the lag of a state that relaxes or grows.
            if (slope := self.sizes.slope(i, i)) != 0:
                error += op.Magnitude(rise) * op.FastMinimum(op.Magnitude(slope) * step.dt, 1)
            # A state that starts at 0 under a force like t² never has a size to compare with.
            found.append(at_most(self.step, 2**19, op.Divide(error * mean.weight[i], self.scale[i])))
        for j, g in self.system.noise[i].items():
            if step.t in g.free_symbols:
                values = [step.diffusion(i, j, at) for at in (mean.now, *times)]
                change = op.fold(op.FastMaximum, [op.Magnitude(value - values[0]) for value in values[1:]])
                relative = op.Divide(change, op.fold(op.FastMaximum, [op.Magnitude(value) for value in values]))
                found.append(relative**2 * share_of_grid(step) / (3 * self.tolerance))  # beside the whole step's noise
        return found

    def _fast_sources(self, i: int) -> list[sp.Expr]:
        """Another state changes this one's drift or noise, and forgets its past within the step."""
        step, structure, mean, found = self.step, self.structure, self.mean, []
        noise = self.system.noise_sizes[i]
        for k in structure.held(self.system.drift[i], *noise):
            if k == i or mean.alpha[k] == 0:
                continue
            tests = []
            if k in structure.jacobian[i] and self.noise[k] != 0:
                tests.append(
                    op.Less(0.3 * self.own[i] * mean.alpha[k], op.Magnitude(self.sizes.slope(i, k)) * self.noise[k])
                )
            if k in structure.held(*noise):
                reach = self.noise[k] + op.Magnitude(mean.first[k] - step.x[k])
                slope = _total(guarded(structure.along(g, {k: 1}), mean.now) for g in noise)
                tests.append(op.Less(0.1 * self.own[i] + 1e-4 * self.scale[i], slope * reach * op.Sqrt(step.dt)))
                tests.append(op.Both(op.Equal(slope, 0), op.Less(0, reach)))  # at a face, the slope says nothing
            if tests:
                found.append(op.Where(op.fold(op.Either, tests), self._rate(mean.alpha[k], _FAST_SOURCE), 0))
        return found

    def _steep_noise(self, i: int) -> list[sp.Expr]:
        """The noise changes much over its own reach, or over that of the states which it depends on."""
        step, structure, mean, found = self.step, self.structure, self.mean, []
        for j in self.system.noise[i]:
            for flow in (flow for flows in structure.movers[j] for flow in flows if flow.first == i):
                gamma = self.sizes.gamma(flow)
                value, time = step.let(f"gamma_{step.x[i]}", guarded(gamma, mean.halfway)), mean.noise_time[i]
                if (
                    gamma != 0
                    and not structure.held(gamma)
                    and structure.has_inflow_at_non_lipschitz_face(flow.weights)
                ):
                    found.append(at_most(step, 32, self._rate(op.FastMaximum(value, 0), _BETWEEN_FACES)))
                if any(k in flow.weights for k in structure.held(gamma)):
                    measure = self._rate(value, _NOISY, time)
                    found.append(
                        at_most(self.step, 16, measure) if structure.has_non_lipschitz_noise(flow.weights) else measure
                    )
                elif gamma != 0 and not (structure.is_apart(i) and structure.rates.is_affine(i)):
                    found.append(op.Where(op.Less(0, self.own[i]), self._rate(value, 1.0, time), 0))
                elif gamma != 0 and not structure.is_geometric(i) and structure.rates.sign(gamma) != 1:
                    # Two moments say little of a law whose variance explodes.
                    found.append(self._rate(op.FastMaximum(-value - op.FastMaximum(2 * mean.alpha[i], 0), 0), 2.0))
        variance = sp.Add(*(g**2 for g in self.system.noise_sizes[i]))
        others = [k for k in structure.held(variance) if k not in structure.group_of[i] and self.own[k] != 0]
        bends = structure.hessian(variance, others)
        if terms := [guarded(bends[k, k], mean.halfway) * self.own[k] ** 2 for k in others if (k, k) in bends]:
            relative = op.Divide(_total(terms), step.coefficient("variance", variance, mean.halfway))
            found.append(at_most(self.step, 8, op.FastMaximum(relative, 0) ** 2 * self.strictness))
        return found

    def _mark_shared_channels(self) -> None:
        """States that share a normal move as one. Those that relax at very different rates do not."""
        for column in self.step.each(self.structure.columns):
            rates = {self.mean.alpha[i]: i for i in column}
            if len(rates) > 1:
                gap = op.fold(op.FastMaximum, list(rates)) - op.fold(op.FastMinimum, list(rates))
                self.step.rough(next(i for rate, i in rates.items() if rate != 0), self._rate(gap, _FAST_SOURCE))


def _total(values: Iterable[sp.Expr]) -> sp.Expr:
    return sp.Add(*(op.Magnitude(value) for value in values if value != 0))
