"""Heun's step, with the terms of weak order 2 in its noise. It is several times cheaper than the matched step.

It knows no faces. So it marks each path that comes near one, and that path takes the matched step on the same noise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from nsemgen.ir.guards import guarded
from nsemgen.ir.step import Step
from nsemgen.model.rules import SOFT
from nsemgen.schemes.matched.orders import has_kinks
from nsemgen.schemes.matched.structure import Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import split_factor
from nsemgen.symbolic.calculus import derivative, has_steady_slope

FORMULA = "y = x + (f(x) + f(x + f(x) h + n)) h/2 + n, with the noise n taken half way"
# Standard deviations. A step that starts further from a face meets it once in 30,000, so the choice between the two
# steps hardly depends on the noise.
_NEAR = 4
_MOST_PAIRS = 4  # for each term of the noise; with more, its terms of second order would cost more than they save


class Term(NamedTuple):
    """A part of one state's noise: shape(x, t) · Σ_j weights[j] dW_j."""

    shape: sp.Expr
    weights: Mapping[int, sp.Expr]

    def covariance(self, other: Term) -> sp.Expr:
        """Of the two sums of dW, for each unit of time."""
        return sp.Add(*(weight * other.weights[j] for j, weight in self.weights.items() if j in other.weights))


class Heun:
    """Writes the step for one model."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.system = structure, structure.system

    @cached_property
    def _terms(self) -> list[list[Term]]:
        found = []
        for row in self.system.noise:
            weights: dict[sp.Expr, dict[int, sp.Expr]] = defaultdict(dict)
            for j, g in row.items():
                weight, shape = split_factor(g, self.system.variables)
                weights[shape][j] = weight
            found.append([Term(*item) for item in weights.items()])
        return found

    @cached_property
    def _pairs(self) -> list[tuple[Term, Term]]:
        """Each term, with each term that moves a state in its shape."""
        held = self.structure.held
        return [(a, b) for row in self._terms for a in row for k in held(a.shape) for b in self._terms[k]]

    @cached_property
    def _corrects_noise(self) -> bool:
        """In a network of reactions the corrections cancel in the variance, and fade as the counts grow."""
        is_network = SOFT in (self.system.source or self.system).rules.values() or any(
            len(group) > 1 and self.structure.has_non_lipschitz_noise(group) for group in self.structure.groups
        )
        return not is_network and len(self._pairs) <= _MOST_PAIRS * sum(map(len, self._terms))

    def weak_order(self) -> float:
        """It is 2 where the channels plainly commute, and nothing has a kink."""
        commute = all(a is b or (len(a.weights) == 1 and a.weights.keys() == b.weights.keys()) for a, b in self._pairs)
        commute = commute and not self.system.has_noisy_past
        return 2.0 if commute and (self._corrects_noise or not self._pairs) and not has_kinks(self.structure) else 1.0

    def advance(self, step: Step) -> list[sp.Expr]:
        """Euler's step, then the noise, and then the change of the drift."""
        now = {step.t: step.let("t_mid", step.t + step.dt / 2)}
        middle, end, drifts, means, times = dict(now), dict(now), [], [], []
        for i, x in step.each(enumerate(step.x)):
            times.append(self._times(step, i, now))
            drifts.append(step.drift(i, now))
            move = step.let(f"move_{x}", drifts[i] * times[i].drift, "Euler's step")
            means.append(step.let(f"mean_{x}", x + move))
            middle[x] = step.let(f"half_{x}", x + move / 2)
        for i, x in step.each(enumerate(step.x)):
            noise = sp.Add(*(self._noise(step, x, term, middle) for term in self._terms[i]))
            end[x] = step.let(f"trial_{x}", means[i] + step.let(f"noise_{x}", noise) * times[i].noise)
        new, corrections = [], []
        for i, x in step.each(enumerate(step.x)):
            change = step.drift(i, end | {x: x} if times[i].is_exact else end) - drifts[i]
            is_still = set(self.structure.held(self.system.drift[i])) <= ({i} if times[i].is_exact else set())
            corrections.append(step.let(f"change_{x}", 0 if is_still else change * times[i].change, "Heun's term"))
            new.append(step.let(f"y_{x}", end[x] + corrections[i]))
            sizes = self.system.noise_sizes[i] if self.system.faces_at(i) else ()
            variance = step.coefficient(f"variance_{x}", sp.Add(*(g**2 for g in sizes)), middle)
            for bound, side in step.bounds(i):
                room = step.let(f"room_{x}", side * (means[i] - bound))
                if sizes:  # else the trial is the mean
                    clear = room * op.Magnitude(room) - _NEAR**2 * step.dt * variance
                    room = op.FastMinimum(clear, side * (end[x] - bound))
                step.require(op.FastMinimum(room, side * (new[i] - bound)))
        self._require_stability(step, end, corrections)
        return new

    def _times(self, step: Step, i: int, now: Mapping[sp.Symbol, sp.Expr]) -> _Times:
        """A state in no component, and linear in itself, relaxes exactly at no cost: NSEM's denominator again."""
        f, x = self.system.drift[i], step.x[i]
        if i in self.structure.looped or not f.has(x) or not has_steady_slope(f, x, self.system.variables - {step.t}):
            return _Times(step.dt, sp.S.One, step.dt / 2, False)
        rate = step.let(f"alpha_{x}", guarded(-derivative(f, x), now))
        once, twice = step.phi(f"_{x}", rate, step.dt)[0], step.phi(f"_twice_{x}", 2 * rate, step.dt)[0]
        is_empty = op.Equal(step.dt, 0)
        noise, change = op.Sqrt(op.Divide(twice, step.dt)), op.Divide(once**2, 2 * twice)
        return _Times(once, op.Where(is_empty, 1, noise), op.Where(is_empty, 0, change), True)

    def _noise(self, step: Step, x: sp.Symbol, term: Term, middle: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """With Milstein's term, and what the noise adds to the mean of its own size."""
        structure, dW = self.structure, _increment(step, term)
        size, milstein = step.coefficient(f"g_{x}", term.shape, middle), sp.S.Zero
        noisy = [k for k in structure.held(term.shape) if self._terms[k] and self._corrects_noise]
        for k, slope in structure.gradient(term.shape, noisy).items():
            for other in self._terms[k]:
                product = dW * _increment(step, other) - step.dt * term.covariance(other)
                milstein += guarded(slope * other.shape, middle) * product / 2
        curving = sp.Add(
            *(
                a.covariance(b) * guarded(bend * a.shape * b.shape, middle)
                for (k, l), bend in structure.hessian(term.shape, noisy).items()
                for a in self._terms[k]
                for b in self._terms[l]
            )
        )
        return step.let(f"size_{x}", size + step.dt / 4 * curving) * dW + step.let(f"milstein_{x}", milstein)

    def _require_stability(self, step: Step, end: Mapping[sp.Symbol, sp.Expr], corrections: list[sp.Expr]) -> None:
        """Far out in a tail, a drift that is not linear may be too steep. Heun's term then outgrows the states."""
        structure, drift = self.structure, self.system.drift
        components = {
            min(component): component for i in range(len(step.x)) for component in [structure.component_of.get(i, [i])]
        }
        for component in components.values():
            own = {step.x[i] for i in component}
            if all(has_steady_slope(drift[i], x, own) for i in component for x in drift[i].free_symbols & own):
                continue
            slack = sp.S.Zero
            for k in step.each(structure.held(*(drift[i] for i in component))):
                size = op.Magnitude(step.x[k]) + op.Magnitude(end[step.x[k]])
                slack = step.let("slack", slack + size - op.Magnitude(corrections[k]) * int(step.x[k] in own))
            step.require(slack)


class _Times(NamedTuple):
    """What weighs a state's drift, its noise, and the change of its drift; and whether its own slope is in those."""

    drift: sp.Expr
    noise: sp.Expr
    change: sp.Expr
    is_exact: bool


def _increment(step: Step, term: Term) -> sp.Expr:
    return step.let("dW", sp.Add(*(weight * op.Sqrt(step.dt) * step.z[j] for j, weight in term.weights.items())))
