"""The equations of a model's mean and covariance, and of what is measured. They are exact for a linear model."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.codegen.formulas import compile_formulas
from nsemgen.errors import ModelError
from nsemgen.ir.face_values import with_face_limits
from nsemgen.ir.guards import guarded
from nsemgen.model.rules import SOFT
from nsemgen.model.transitions import Transition
from nsemgen.studies.fitting.laws import EXACT, Law
from nsemgen.studies.fitting.method import UnsuitedError
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.schedule import are_known
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import expanded, transform
from nsemgen.symbolic.calculus import derivative, has_steady_slope
from nsemgen.symbolic.lowering import lowered
from nsemgen.symbolic.switches import is_stepwise, next_switches, soonest

_RULES: dict[str, Any] = {
    "normal": lambda: np.polynomial.hermite_e.hermegauss(7),
    "exponential": lambda: np.polynomial.laguerre.laggauss(7),
    "uniform": lambda: ((np.arange(16) + 0.5) / 16, np.ones(16)),
}
_MOST_DRAWS, _MOST_STATES = 2, 200


class Moments:
    """The states in `logged` are replaced by their logarithms, under the same symbols."""

    def __init__(self, model: Model, logged: Collection[int]) -> None:
        self.model, self.logged, self.states = model, logged, model.system.states
        system = model.system
        self.drift, self.noise = [*map(self._in_logs, system.drift)], [dict(row) for row in system.noise]
        for i, x in enumerate(self.states):
            scale = sp.exp(-x) if i in logged else sp.S.One
            self.noise[i] = {j: _tidy(self._in_logs(g) * scale, i in logged) for j, g in self.noise[i].items()}
            if i in logged:
                self.drift[i] = _tidy(self.drift[i] * scale, True) - sp.Add(*(g**2 for g in self.noise[i].values())) / 2
        self.sensors = [self._sensor(law) for law in model.laws]

    def _in_logs(self, expr: sp.Expr) -> sp.Expr:
        def split(node: sp.Basic) -> sp.Basic:
            if not isinstance(node, sp.log):
                return node
            powers = [f for f in sp.Mul.make_args(node.args[0]) if isinstance(f, sp.exp)]
            return sp.Add(*(f.args[0] for f in powers)) + sp.log(node.args[0] / sp.Mul(*powers))

        logs = {x: sp.exp(x) for i, x in enumerate(self.states) if i in self.logged and expr.has(x)}
        return transform(expr.xreplace(logs), split) if logs else expr

    def _sensor(self, law: Law) -> tuple[sp.Expr, sp.Expr, bool]:
        """The mean and the variance of a value, and whether they are those of its logarithm."""
        if law.kind == "lognormal":
            return self._in_logs(law.args[0]), self._in_logs(law.args[1] ** 2), True
        mean, variance = map(self._in_logs, law.moments)
        if law.kind == EXACT and any(isinstance(f, sp.exp) and f.has(*self.states) for f in sp.Mul.make_args(mean)):
            return self._in_logs(sp.log(law.args[0])), variance, True
        return mean, variance + (sp.Rational(1, 12) if law.family.values == "a count" else 0), False

    def _held(self, expr: sp.Expr) -> list[int]:
        symbols = expr.free_symbols
        return [i for i, x in enumerate(self.states) if x in symbols]

    def _is_linear(self, expr: sp.Expr) -> bool:
        states = set(self.states)
        return all(has_steady_slope(form, x, states) for form in [expanded(expr)] for x in expr.free_symbols & states)

    @cached_property
    def nonlinearity(self) -> str:
        """The first thing that keeps Kalman's filter from being exact; nothing if there is none."""
        return next(self._nonlinearities(), "")

    def _nonlinearities(self) -> Iterator[str]:
        model, system = self.model, self.model.system
        if system.inputs:
            yield "the model has a delay"
        if system.jumps or system.rules or not are_known(model):
            yield "the model has jumps, a rule on a face, or an event that is not linear at a known time"
        for i, (name, start) in enumerate(zip(model.names, model.start, strict=True)):
            if not self._is_linear(self.drift[i]):
                yield f"the drift of {name} is not linear"
            if any(map(self._held, self.noise[i].values())):
                yield f"the noise of {name} depends on the states"
            if start is not None and start.kind not in (EXACT, "lognormal" if i in self.logged else "normal"):
                yield f"the start of {name} has the law {start.kind}"
        for name, law, (mean, variance, _) in zip(model.columns, model.laws, self.sensors, strict=True):
            if law.kind not in (EXACT, "normal", "lognormal") or self._held(variance) or not self._is_linear(mean):
                yield f"{name} is not a linear function of the states with normal noise"

    @cached_property
    def is_certain(self) -> bool:
        """Whether the states have no spread, so that their equations are exact for normal measures."""
        model, system = self.model, self.model.system
        is_sure = all(law is None or law.kind == EXACT for law in model.start) and not any(system.noise)
        is_normal = all(law.kind in (EXACT, "normal", "lognormal") for law in model.laws)
        return is_sure and is_normal and not (system.jumps or system.rules)

    @cached_property
    def _dynamics(self) -> list[sp.Expr]:
        system = self.model.system
        return [*(expr for _, expr in system.coefficients), *(e for jump in system.jumps for e in jump.expressions)]

    @cached_property
    def is_steady(self) -> bool:
        """Whether the model is linear, and constant between its switches."""
        return not self.nonlinearity and is_stepwise(self._dynamics, self.model.system.time)

    @cached_property
    def may_spike(self) -> bool:
        """Whether an exponential of the time could make a pulse with no switch to mark it."""
        return any(node.has(self.model.system.time) for expr in self._dynamics for node in expr.atoms(sp.exp))

    @cached_property
    def code(self) -> dict[str, Any]:
        """The filter's functions."""
        system, n = self.model.system, len(self.states)
        if not are_known(self.model) or set(system.rules.values()) - {SOFT}:
            raise UnsuitedError("a face reflects or absorbs, or an event is not linear at a known time")
        if system.inputs:
            raise UnsuitedError("the model has a delay")
        if n > _MOST_STATES:
            raise UnsuitedError(f"the model has more states than the limit of {_MOST_STATES}")
        covariance = [[sp.Dummy("covariance") for _ in range(n)] for _ in range(n)]
        is_free = [i in self.logged or not self.nonlinearity for i in range(n)]
        bounds = [(-sp.oo, sp.oo) if is_free[i] else system.float_bounds[i] for i in range(n)]
        inside = {x: _clamped(x, *pair) for x, pair in zip(self.states, bounds, strict=True)}

        def mean(expr: sp.Expr) -> sp.Expr:
            """To the second order about the states' means."""
            held = self._held(expr)
            slopes = {i: derivative(expr, self.states[i]) for i in held}
            bends = ((i, k, derivative(slopes[i], self.states[k])) for i in held for k in self._held(slopes[i]))
            value = lowered(expr) if self.logged else with_face_limits(expr, system)
            return value + sp.Add(*(guarded(bend) * covariance[i][k] / 2 for i, k, bend in bends))

        def slopes(expr: sp.Expr) -> list[sp.Expr]:
            return [guarded(derivative(expr, x)) for x in self.states]

        def variance(expr: sp.Expr) -> sp.Expr:
            return op.Maximum(mean(expr), 0) if self._held(expr) else lowered(expr)

        drift, spread = self._with_jumps()
        rates = [*map(mean, drift), *((variance if i == k else mean)(spread[i][k]) for i in range(n) for k in range(n))]
        rates += [slope for f in drift for slope in slopes(f)]
        sensor = [e for m, v, _ in self.sensors for e in (mean(m), variance(v), *slopes(m))]
        starts = [self._start(i, law) for i, law in enumerate(self.model.start)]
        functions = {
            "rates": [sp.S(e).xreplace(inside) for e in rates],
            "sensor": [sp.S(e).xreplace(inside) for e in sensor],
            "start": [e for part in (*zip(*starts, strict=True), *zip(*bounds, strict=True)) for e in part],
        }
        if waits := next_switches(self._dynamics, system.time, system.states):
            functions["switch"] = [soonest(waits)]
        point = [system.time, *self.states, *itertools.chain(*covariance)]
        try:
            return compile_formulas(functions, point, self.model.symbols)
        except ModelError as error:
            raise UnsuitedError(str(error)) from None

    def _start(self, i: int, law: Law | None) -> tuple[sp.Expr, sp.Expr]:
        if law is None:
            return sp.S.Zero, sp.S.Zero
        mean, variance = law.moments
        if i not in self.logged:
            return mean, variance
        if law.kind == "lognormal":
            return law.args[0], law.args[1] ** 2
        spread = op.Log1p(lowered(variance / mean**2)) if variance != 0 else sp.S.Zero
        return op.Log(lowered(mean)) - spread / 2, spread

    def _with_jumps(self) -> tuple[list[sp.Expr], list[list[sp.Expr]]]:
        """The drift, and the covariance of the noise."""
        drift, noise = list(self.drift), self.noise
        spread = [[sp.Add(*(a[j] * b[j] for j in a.keys() & b.keys())) for b in noise] for a in noise]
        for jump in self.model.system.jumps:
            rate = self._in_logs(jump.trigger)
            sizes = {i: self._in_logs(size) for i, size in jump.changes.items()}
            for i, size in sizes.items():
                drift[i] += rate * self._over_draws(size, jump)
                for k, other in sizes.items():
                    spread[i][k] += rate * self._over_draws(size * other, jump)
        return drift, spread

    def _over_draws(self, expr: sp.Expr, jump: Transition) -> sp.Expr:
        """A mean, by Gauss's rules."""
        marks = {mark: law for mark, law in self.model.system.marks.items() if expr.has(mark)}
        if len(marks) > _MOST_DRAWS or not set(marks.values()) <= _RULES.keys():
            raise UnsuitedError(f"the moments of {jump.label} are not known")
        for mark, law in marks.items():
            nodes, weights = _RULES[law]()
            pairs = zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True)
            expr = sp.Add(*(weight * expr.xreplace({mark: sp.Float(node)}) for node, weight in pairs))
        return expr


def _tidy(expr: sp.Expr, is_wanted: bool) -> sp.Expr:
    return (
        sp.Add(*(sp.powsimp(term, combine="exp") for term in sp.Add.make_args(expanded(expr)))) if is_wanted else expr
    )


def _clamped(x: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    value = x if low.is_infinite else op.FastMaximum(lowered(low), x)
    return value if high.is_infinite else op.FastMinimum(lowered(high), value)


def _keeps_its_sign(model: Model, i: int) -> bool:
    """Whether a state's noise is in proportion to it, and its start may be positive."""
    system, start = model.system, model.start[i]
    x, (low, high) = system.states[i], system.bounds[i]
    if low not in (0, -sp.oo) or high != sp.oo or any(i in each.after for each in system.transitions):
        return False
    if i in (*model.counters, *model.doses) or any(e.has(x) for event in system.events for e in event.expressions):
        return False
    if start is not None and (start.kind == "normal" or (start.kind == EXACT and start.args[0].is_nonpositive)):
        return False
    return not any(sp.fraction(term)[1].has(x) for g in system.noise[i].values() for term in _over(g, x))


def _over(expr: sp.Expr, x: sp.Symbol) -> Sequence[sp.Expr]:
    return tuple(sp.Add.make_args(expanded(expr / x)))


def in_own_terms(model: Model) -> Moments:
    """With no logarithms."""
    return Moments(model, ())


def in_best_terms(model: Model) -> Moments:
    """With the logarithms that make the model linear, if any do; or else with those that suit its noise."""
    system, plain = model.system, model.derived(in_own_terms)
    able = [i for i in range(len(model.names)) if _keeps_its_sign(model, i)]
    noisy = [i for i in able if system.noise[i]]
    for logged in dict.fromkeys(((), tuple(noisy), tuple(able))):
        if not (found := Moments(model, logged) if logged else plain).nonlinearity:
            return found
    positive = [i for i in noisy if system.bounds[i][0] == 0]
    return Moments(model, positive) if positive else plain


def lognormal_moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the exponential."""
    level = np.exp(mean + variance / 2)
    return level, level**2 * np.expm1(variance)
