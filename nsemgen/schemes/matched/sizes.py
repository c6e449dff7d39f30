"""Part 2: the size of the noise over the step."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from nsemgen.ir.guards import guarded
from nsemgen.ir.step import Step
from nsemgen.schemes.matched.mean import Mean
from nsemgen.schemes.matched.structure import Flow, Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import expanded

Point = dict[sp.Symbol, sp.Expr]
_MOST_GROWTH = 200  # of a variance within a step, as an exponent; more would overflow
_MOST_STEEPNESS = 2  # of a γ that changes with the state, times the step; it says nothing of a longer one


class Sizes:
    """A state's variance obeys V′ = −βV + g²(mean), with β = 2α + γ and γ = −½ ∂²g²/∂x².

    That is solved exactly where f is affine and g² quadratic, and else to second order.
    """

    def __init__(self, step: Step, structure: Structure, mean: Mean) -> None:
        self.step, self.structure, self.mean, self.system = step, structure, mean, step.system
        self._slopes: dict[tuple[int, int], sp.Expr] = {}
        # A first estimate, which depends on no normal: of each state's own noise in each channel, and of what the
        # drift then carries to each state from there.
        self.own = [
            {j: step.let(f"n_{x}{step.suffix(j)}", self._estimate(i, j)) for j in step.system.noise[i]}
            for i, x in step.each(enumerate(step.x))
        ]
        self.carried = [self._carried(i) for i in step.each(range(len(step.x)))]

    def _estimate(self, i: int, j: int) -> sp.Expr:
        return self.mean.times(i, self.step.diffusion(i, j, self.mean.halfway), op.Sqrt(self.mean.noise_time[i]))

    def slope(self, i: int, k: int) -> sp.Expr:
        """∂f_i/∂x_k, half way through the step."""
        if (i, k) not in self._slopes:
            value = guarded(self.structure.jacobian[i].get(k, sp.S.Zero), self.mean.halfway)
            self._slopes[i, k] = self.step.let(f"J_{self.step.x[i]}_{self.step.x[k]}", value)
        return self._slopes[i, k]

    def unmatched_slope(self, i: int) -> sp.Expr:
        """∂f_i/∂x_i + α: what α leaves out."""
        rates = self.structure.rates
        if i not in self.structure.looped and rates.is_affine(i) and not rates.binding_faces(i):
            return sp.S.Zero
        return self.slope(i, i) + self.mean.alpha[i]

    def _lag(self, i: int, k: int) -> sp.Expr:
        """tanh(a h/2)/a, which is φ(a, h)²/(2 φ(2a, h)), for the faster of two states."""
        mean = self.mean
        lags = [
            mean.weight[l] / 2
            if mean.alpha[l] == 0
            else op.FastMinimum(mean.weight[l] ** 2 / mean.noise_time[l], self.step.dt) / 2
            for l in dict.fromkeys((i, k))
        ]
        return op.fold(op.FastMinimum, list(dict.fromkeys(lags)))

    def _carried(self, i: int) -> dict[int, sp.Expr]:
        terms: dict[int, list[sp.Expr]] = {}
        for k in (k for k in self.structure.jacobian[i] if self.own[k]):
            slope = self.unmatched_slope(i) if k == i else self.slope(i, k)
            pull = self.step.let(f"pull_{self.step.x[i]}", slope * self.step.let("lag", self._lag(i, k)))
            for j, size in self.own[k].items() if slope != 0 else ():
                terms.setdefault(j, []).append(pull * size)
        name = f"carried_{self.step.x[i]}"
        return {j: self.step.let(f"{name}{self.step.suffix(j)}", sp.Add(*parts)) for j, parts in terms.items()}

    def gamma(self, flow: Flow) -> sp.Expr:
        """−½ the second derivative of the flow's square, along the flow."""
        along = self.structure.along
        return expanded(-along(along(flow.amount**2, flow.weights), flow.weights) / 2)

    def size(self, j: int, flow: Flow, noisy: Mapping[int, sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        """The size of one flow of channel j, with its sign, and the time for which it builds up.

        `noisy` is y plus the noise increments of earlier channels.
        """
        step, structure, mean, i = self.step, self.structure, self.mean, flow.first
        name, group = f"{step.x[i]}{step.suffix(j)}", structure.group_of[i]
        old, new = self._ends(j, flow, noisy)
        if structure.is_geometric(i):
            distance = step.x[i] - structure.origin(i)
            square, sign = self._mean_square(j, flow, old, new, step.dt, distance)
            ratio = op.Sqrt(op.Expm1(op.FastMinimum(2 * _MOST_GROWTH, square * step.dt)))
            return step.let(f"spread_{name}", sign * ratio, "2. size, over the distance from the face"), step.dt

        # Under a constraint, the flows of one channel may have to cancel on its face. So they share one time.
        peers = next(flows for flows in structure.movers[j] if flow in flows)
        gamma = self.gamma(peers[0] if structure.has_total(i) else flow)
        time, place, bend = self._profile(name, i, gamma, old if not gamma.free_symbols else new)
        for k in (k for k in structure.held(flow.amount) if k in group):
            old[step.x[k]] = new[step.x[k]] = self._own_coordinate(k, place, noisy[k])
        if bend == 0 and old == new and self._cross(j, flow) == 0:
            size = op.times_or_zero(step.coefficient(f"g_{name}", flow.amount, new), op.Sqrt(time))
        else:
            square, sign = self._mean_square(j, flow, old, new, time, sp.S.One)
            square = op.FastMaximum(0, square - bend * (mean.y[i] - step.x[i]) ** 2) if bend != 0 else square
            size = sign * op.Sqrt(square * time)
        return step.let(f"size_{name}", size, "2. size"), time

    def _ends(self, j: int, flow: Flow, noisy: Mapping[int, sp.Expr]) -> tuple[Point, Point]:
        """The states before the step, and after its drift and the noise increments so far."""
        step, structure = self.step, self.structure
        held, order = structure.held(flow.amount, *self._neighbours(j, flow).values()), structure.channel_order
        new = self.mean.now | {step.x[k]: noisy[k] for k in held}
        old = dict(new)
        others = [k for k in held if k not in structure.group_of[flow.first]]
        # Channels that commute may as well come one after the other, each with the whole of the noise increments before
        # it.
        in_turn = bool(others) and all(structure.commute(earlier, j) for earlier in order[: structure.turn[j]])
        for k in others:
            x, noise_move = step.x[k], noisy[k] - self.mean.y[k]
            old[x] = step.let(f"old_{x}", step.inside(k, x + noise_move)) if in_turn and noise_move != 0 else x
        return old, new

    def _own_coordinate(self, k: int, place: sp.Expr, noisy: sp.Expr) -> sp.Expr:
        """A point on the way from x to y, moved by earlier noise increments: in proportion, if there is one face."""
        step, x, y = self.step, self.step.x[k], self.mean.y[k]
        if y == x:
            return noisy
        bar = step.let(f"bar_{x}", step.inside(k, x + place * step.let(f"travel_{x}", y - x)))
        if noisy == y:
            return bar
        moved = bar + (noisy - y)
        if len(bounds := step.bounds(k)) == 1 and not self.structure.has_total(k):
            face = bounds[0][0]
            moved = op.Where(op.Equal(y, face), bar, face + (bar - face) * op.Divide(noisy - face, y - face))
        return step.let(f"bar_{x}", step.inside(k, moved))

    def _profile(self, name: str, i: int, gamma: sp.Expr, at: Point) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """M₀ = φ(β, h); the place ū on the way from x to y at which g is taken; and γ V_u."""
        step, mean, dt = self.step, self.mean, self.step.dt
        alpha, is_steady = mean.alpha[i], not self.structure.held(gamma)
        value = step.let(f"gamma_{name}", guarded(gamma, at))
        if not is_steady:
            steepest = _MOST_STEEPNESS / mean.noise_time[i]
            value = step.let(f"gamma_{name}", op.FastMaximum(-steepest, op.FastMinimum(steepest, value)))
        if i in self.structure.looped:
            most = op.FastMaximum(-_MOST_STEEPNESS / mean.noise_time[i], value) if is_steady and value != 0 else value
            time = step.phi(f"_noise_{name}", step.let(f"gamma_{name}", most), mean.noise_time[i])[0]
            return time, sp.S.Half, sp.S.Zero
        beta = step.let(f"beta_{name}", op.FastMaximum(-_MOST_GROWTH / dt, 2 * alpha + value) if alpha or value else 0)
        time = step.phi(f"_noise_{name}", beta, dt)[0]
        tilt = step.let(f"tilt_{name}", (alpha + beta) * dt)
        place = (
            sp.S.Half + op.Divide(1, op.Divide(12, tilt) + op.Where(op.Less(tilt, 0), -2, 2))
            if tilt != 0
            else sp.S.Half
        )
        rates = self.structure.rates
        if not (is_steady and rates.is_affine(i) and not self.structure.held(rates.slope(i))) or tilt == 0:
            return time, step.let(f"place_{name}", place), sp.S.Zero

        # M_k = ∫ exp(−β (h − s) − k α s) ds. The differences cancel for small α h, which has a series instead.
        a = op.FastMaximum(-_MOST_GROWTH / 2, op.FastMinimum(1e100, alpha * dt))
        a = step.let(f"a_{name}", op.Where(op.Less(op.Magnitude(a), 1e-4), 1e-4, a))
        b = step.let(f"b_{name}", op.FastMinimum(3e100, beta * dt))
        first, second = (
            step.let(f"M{k}_{name}", _mean_exponential(k * a, b) / _mean_exponential(0, b)) for k in (1, 2)
        )
        gone, small = step.let(f"gone_{name}", -op.Expm1(-a)), op.Less(op.Magnitude(alpha * dt) + op.Magnitude(b), 0.02)
        place = step.let(f"place_{name}", op.Where(small, sp.S.Half + tilt / 12, (1 - first) / gone))
        spread = op.Where(small, sp.Rational(1, 12), op.FastMaximum((second - first**2) / gone**2, 0))
        return time, place, step.let(f"bend_{name}", value * spread)

    def _neighbours(self, j: int, flow: Flow) -> dict[int, sp.Expr]:
        """The noise, in this channel, of the states of other groups that a flow depends on."""
        column, group = self.structure.columns[j], self.structure.group_of[flow.first]
        return {k: column[k] for k in self.structure.held(flow.amount) if k in column and k not in group}

    def _cross(self, j: int, flow: Flow) -> sp.Expr:
        """How fast this channel raises the flow's square through other groups: −γ′ g²."""
        others = self._neighbours(j, flow)
        moved = others | {k: weight * flow.amount for k, weight in flow.weights.items()}
        bends = self.structure.hessian(flow.amount**2, moved) if others else {}
        return sp.Add(*(moved[k] * moved[l] * bend for (k, l), bend in bends.items() if k in others or l in others)) / 2

    def _mean_square(
        self, j: int, flow: Flow, old: Point, new: Point, time: sp.Expr, unit: sp.Expr
    ) -> tuple[sp.Expr, sp.Expr]:
        """The mean of the square of flow/unit over the step, and its sign."""
        step, name = self.step, f"{self.step.x[flow.first]}{self.step.suffix(j)}"
        amount: sp.Expr = flow.amount if unit == 1 else self.structure.per_distance(flow.amount, flow.first)
        constant, rest = amount.as_independent(*self.system.variables, as_Add=False)
        ends = [step.coefficient(f"square_{name}", amount**2, at) for at in ([old] if old == new else [old, new])]
        square = step.let(f"square_{name}", op.FastMaximum(0, sp.Add(*ends) / len(ends)))
        if (cross := self._cross(j, flow)) != 0:
            raised = sp.Add(*(guarded(expanded(cross / unit**2), at) for at in (old, new))) * time / 4
            square = step.let(f"square_{name}", square + op.FastMaximum(raised, -0.75 * square))
        if sign := self.structure.rates.sign(rest):
            value = sign * step.let("constant", constant)
        else:
            value = sp.Add(*(step.coefficient(f"g_{name}", amount, at) for at in (old, new)))
        return square, sp.sign(value) if value.is_number and value != 0 else op.Where(op.Less(value, 0), -1, 1)


def _mean_exponential(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """The mean of exp(−u) for u between a and b, in a form that neither cancels nor overflows early."""
    return op.Exp(-op.FastMinimum(a, b)) / op.OverExpm1(-op.Magnitude(a - b))
