"""Part 1: the mean of the step, to second order and inside the box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from nsemgen.ir.guards import guarded
from nsemgen.ir.step import Step
from nsemgen.schemes.matched.structure import Flow, Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import substitute
from nsemgen.symbolic.lowering import ROUNDING

_STEEPEST = 4e307  # the largest α; twice it is still a float
_DRAINED = 0.9  # the most of a state's distance from a face that flows may take in one step

Limits = dict[int, list[sp.Expr]]  # for the id of each part, the rates that bound its time


@dataclass
class Part:
    """A flow of the drift, as the step takes it."""

    flow: Flow
    name: str
    amount: sp.Expr  # its value at the start
    time: sp.Expr  # for how long it runs: φ, or in a component the step, unless that is too long
    rate: sp.Expr = sp.S.Zero  # in a component, how fast it relaxes
    curving: sp.Expr = sp.S.Zero  # what the noise adds to its move, through its curvature


class Mean:
    """y₁ = x + f φ(α, h), and then y = y₁ + δ, with δ cut down to fit.

    In a component α is 0, for damping would slow the slow modes. There only a flow that would overshoot, or drain a
    state, is given less time. A step in which that happens is inaccurate.
    """

    def __init__(self, step: Step, structure: Structure) -> None:
        self.step, self.structure, self.system = step, structure, step.system
        self.now = {step.t: step.let("t_mid", step.t + step.dt / 2)}
        self.alpha: dict[int, sp.Expr] = {}
        self.weight: dict[int, sp.Expr] = {}  # φ(α, h); in a component, the time that a state's flows have at most
        self.noise_time: dict[int, sp.Expr] = {}  # φ(2α, h)
        self.drain: dict[int, sp.Expr] = {}  # in a component: what flows towards a face, over the distance to it
        self.halfway: dict[sp.Symbol, sp.Expr] = dict(self.now)
        self.first: dict[int, sp.Expr] = {}
        self.delta: dict[int, sp.Expr] = {}
        self.y: dict[int, sp.Expr] = {}
        self.parts: dict[int, list[Part]] = {}  # by the first state of their group
        self._exact: set[int] = set()
        for group in step.each(structure.groups):
            self.parts[group[0]] = self._in_loop(group) if group[0] in structure.looped else self._alone(group[0])
        for group in step.each(structure.groups):
            changes = self._correct(group)
            if group[0] not in structure.turning:
                self._fit(group, changes)
        for component in dict.fromkeys(tuple(structure.component_of[i]) for i in structure.turning):
            self._turn(component)
        for i in step.each(structure.turning):
            self._fit([i], [self.delta[i]])

    def times(self, i: int, value: sp.Expr, time: sp.Expr) -> sp.Expr:
        """A value times one of state i's times, with 0 · ∞ as 0. In a component no time is longer than the step."""
        return value * time if i in self.structure.looped else op.times_or_zero(value, time)

    def _alone(self, i: int) -> list[Part]:
        step, rates, x, drift = self.step, self.structure.rates, self.step.x[i], self.system.drift[i]
        f = step.drift(i, self.now)
        # A slope that overflows is very steep. One that is infinite on a face would hold a path there for good.
        steep = sp.S(_STEEPEST)
        for bound, _ in step.bounds(i):
            steep = op.Where(op.Equal(x, bound), 0, steep)
        rate, by_slope = rates.rate(step, i, f, self.now, steep), rates.is_affine(i) and not rates.binding_faces(i)
        alpha = self.alpha[i] = step.let(f"alpha_{x}", rate if by_slope else op.FastMinimum(_STEEPEST, rate), "1. mean")
        half, decay = step.phi(f"_half_{x}", alpha, step.dt / 2)
        weight = self.weight[i] = step.let(f"phi_{x}", half * (2 + decay))
        self.noise_time[i] = step.let(f"phi_twice_{x}", weight * (1 + (1 + decay) ** 2) / 2)

        if rates.is_affine(i) and alpha != 0:  # its mean over the step serves other states better than its midpoint
            a = step.let(f"a_{x}", alpha * step.dt)
            near = op.Less(op.Magnitude(a), 1e-3)
            half = step.let(
                f"phi_mean_{x}", op.Where(near, step.dt * (3 - a) / 6, op.Divide(1 - weight / step.dt, alpha))
            )
        times = op.times_or_zero if rates.may_grow([i]) else sp.Mul
        self.halfway[x] = step.let(f"half_{x}", step.inside(i, x + times(f, half))) if drift != 0 else x
        origin, first = self.structure.origin(i), x + times(f, weight)
        inflow = substitute(drift, {x: origin}) if by_slope and self.structure.held(drift) == [i] else None
        if inflow is not None:  # this form keeps its digits however far the state decays
            origin, inflow = step.let(f"origin_{x}", origin), step.coefficient(f"inflow_{x}", inflow, self.now)
            first = origin + times(x - origin, op.Exp(-alpha * step.dt)) + times(inflow, weight)
        self.first[i] = step.let(f"y1_{x}", step.inside(i, first)) if drift != 0 else x
        if drift == 0 or (by_slope and set(self.structure.held(drift)) <= {i}):
            self._exact.add(i)
        return [Part(Flow(drift, {i: sp.S.One}), str(x), f, weight)]

    def _in_loop(self, group: list[int]) -> list[Part]:
        step, parts = self.step, [self._part(flow) for flow in self.structure.flows(group)]
        speeds = {
            i: [(p, step.let("weight", p.flow.weights[i]) * p.amount) for p in parts if i in p.flow.weights]
            for i in group
        }
        limits: Limits = {id(part): [part.rate] * (part.rate != 0) for part in parts}
        for i in group:
            self.alpha[i], self.drain[i] = sp.S.Zero, self._drain(i, speeds[i], limits)
        self._shorten(parts, limits, as_one=self.structure.has_total(group[0]))
        for i in group:
            x = step.x[i]
            move = step.let(f"move_{x}", sp.Add(*(speed * part.time for part, speed in speeds[i])))
            self.halfway[x] = step.let(f"half_{x}", step.inside(i, x + move / 2))
            self.first[i] = step.let(f"y1_{x}", step.inside(i, x + move))
            # A group shares one time for its noise, so that its laws hold.
            self.weight[i] = self.noise_time[i] = parts[0].time if len(group) == 1 and parts else step.dt
        return parts

    def _part(self, flow: Flow) -> Part:
        step = self.step
        name = "_".join(str(step.x[i]) for i in list(flow.weights)[:3])
        amount = step.coefficient(f"flow_{name}", flow.amount, self.now)
        rate = step.let(f"rate_{name}", guarded(-self.structure.along(flow.amount, flow.weights), self.now))
        return Part(flow, name, amount, step.dt, rate)

    def _drain(self, i: int, speeds: list[tuple[Part, sp.Expr]], limits: Limits) -> sp.Expr:
        """The fastest rate at which a state is taken to a face. Each part that takes it there gains a limit."""
        step, x, drains = self.step, self.step.x[i], []
        for bound, side in step.bounds(i) if speeds else ():
            outward = [-side * speed for _, speed in speeds]
            if self.structure.has_total(i):
                outward = [sp.Add(*outward) - ROUNDING * sp.Add(*map(op.Magnitude, outward))]
            outflow = step.let(f"out_{x}", sp.Add(*(op.FastMaximum(speed, 0) for speed in outward)))
            drains.append(step.let(f"drain_{x}", op.FastMaximum(op.Divide(outflow, op.Magnitude(x - bound)), 0)))
            for part, speed in speeds:
                limit = drains[-1] / _DRAINED
                limits[id(part)].append(op.Where(op.Less(side * speed, 0), limit, 0) if outward[1:] else limit)
        return op.fold(op.FastMaximum, drains or [sp.S.Zero])

    def _shorten(self, parts: list[Part], limits: Limits, as_one: bool) -> None:
        """Give each part no more time than its limits allow; or, `as_one`, than those of all allow."""
        step = self.step
        if as_one and (shared := list(dict.fromkeys(limit for each in limits.values() for limit in each))):
            fastest = step.let("fastest", op.fold(op.FastMaximum, shared))
            limits = {key: [fastest] for key in limits}
        for part in (part for part in parts if limits[id(part)]):
            fastest = step.let(f"fastest_{part.name}", op.fold(op.FastMaximum, limits[id(part)]))
            time = op.Where(op.Less(1, fastest * step.dt), 1 / fastest, step.dt)
            part.time = step.let(f"time_{part.name}", time, "1. mean: the step, unless this flow would overshoot")

    def _curvature(self, expr: sp.Expr) -> sp.Expr:
        """½ Σ s_k s_l A_kl ∂_k∂_l expr, with s_k² = φ(2α_k, h/2), which is φ(α_k, h)/2."""
        noise, terms = self.system.noise, []
        noisy = [k for k in self.structure.held(expr) if noise[k]]
        for k, slope in self.structure.gradient(expr, noisy).items():
            partners = {l for l in noisy if k <= l and noise[k].keys() & noise[l].keys()}
            for l, bend in self.structure.gradient(slope, partners).items():
                covariance = sp.Add(*(g * noise[l][j] for j, g in noise[k].items() if j in noise[l]))
                a, b = self.weight[k], self.weight[l]
                time = a if a == b else op.Sqrt(a) * op.Sqrt(b)
                terms.append(time * guarded(covariance * bend, self.halfway) / (4 if k == l else 2))
        return sp.Add(*terms)

    def _correct(self, group: list[int]) -> list[sp.Expr]:
        """Work out δ, and return each flow's part of it."""
        step, changes = self.step, []
        for part in self.parts[group[0]] if group[0] not in self._exact else ():
            i, flow = part.flow.first, part.flow
            change = step.coefficient(f"f_half_{part.name}", flow.amount, self.halfway) - part.amount
            change += self.alpha[i] * step.let(f"halfway_{step.x[i]}", self.halfway[step.x[i]] - step.x[i])
            part.curving = step.let(f"curving_{part.name}", self.times(i, self._curvature(flow.amount), part.time))
            change = step.let(f"change_{part.name}", change)
            changes.append((flow, step.let(f"delta_{part.name}", self.times(i, change, part.time) + part.curving)))

        for i in group:
            total = sp.Add(*(flow.weights[i] * delta for flow, delta in changes if i in flow.weights))
            self.delta[i] = step.let(f"delta_{step.x[i]}", total)
        return [delta for _, delta in changes]

    def _turn(self, component: Sequence[int]) -> None:
        """Take δ to the sixth order in a linear drift. At the second, an oscillator gains energy and runs fast.

        δ is h²Jf/2, and the exact step has 1 + Z/3 + Z²/12 + ... times that, with Z = hJ.
        """
        step, members, slopes = self.step, set(component), dict[int, dict[int, sp.Expr]]()
        for i in step.each(component):
            row = {k: slope for k, slope in self.structure.jacobian[i].items() if k in members}
            slopes[i] = {k: step.let(f"turn_{step.x[i]}", step.dt * guarded(s, self.halfway)) for k, s in row.items()}
        largest = sp.S.Zero
        for i in step.each(component):
            sizes = [op.Magnitude(z * slopes[k][i]) for k, z in slopes[i].items() if i in slopes[k] and k <= i]
            largest = step.let("turn", op.fold(op.FastMaximum, [*sizes, largest]))
        total = {i: self.delta[i] for i in component}
        for order in (6, 5, 4, 3):
            scale = step.let("turns", op.Where(op.Less(largest, 1), 1 / order, 0))  # else the series would diverge
            pulls = {i: sp.Add(*(z * total[k] for k, z in slopes[i].items())) for i in component}
            total = {i: step.let(f"delta_{step.x[i]}", self.delta[i] + scale * pulls[i]) for i in step.each(component)}
        self.delta |= total

    def _fit(self, group: list[int], changes: list[sp.Expr]) -> None:
        """y = y₁ + δ, with δ cut down to fit."""
        step, crowding = self.step, []
        for i in group:
            delta = self.delta[i]
            for bound, side in step.bounds(i) if delta != 0 else ():
                crowding.append(op.FastMaximum(op.Divide(-side * delta, op.Magnitude(self.first[i] - bound)), 0))
        share = sp.S.One
        if crowding:
            most = step.let(f"crowding_{step.x[group[0]]}", op.fold(op.FastMaximum, crowding))
            share = step.let(f"share_{step.x[group[0]]}", _fitting_share(most), "of delta, so that it fits")
        # One δ that is not finite would break a law if only it were left out.
        spoiler = step.let("check", sp.Add(*changes))
        for i in group:
            kept = op.Where(op.Less(op.Magnitude(spoiler), sp.oo), share * self.delta[i], 0)
            self.y[i] = (
                self.first[i]
                if self.delta[i] == 0
                else step.let(f"y_{step.x[i]}", step.inside(i, self.first[i] + kept))
            )


def _fitting_share(crowding: sp.Expr) -> sp.Expr:
    """Near 1 while δ takes little of the room to a face, and always less than room/δ. It needs no root."""
    return 1 / (1 + crowding**2)
