"""The longest step that may be trusted. Two runs whose steps both pass over a feature agree on one wrong answer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.accuracy.refinement import Refinement
from nsemgen.ensemble.grid import Grid
from nsemgen.ir.tolerances import RELAXING_PARTS, SKEWED
from nsemgen.model.outputs import Outputs
from nsemgen.symbolic.calculus import derivative, is_affine
from nsemgen.symbolic.display import text
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.switches import next_switch, next_switches

_MOST_HALVINGS = 16
_RESOLVED = 1e-9  # beside a state: over a shorter reach, the rounding of a formula looks like a spike
_HEIGHT = 3  # tolerances: of a barrier beside the noise, or of a dip in the noise
_STABLE = 1.5  # a rate times the step. At 2, Heun's step and Euler's no longer damp at all
_LEAP = 0.8  # the same for leaps, whose errors are hard to see at small counts; 1% comes at about half of it
_USUAL = 0.9  # the share of the paths whose rates count; the step itself guards the far tails
_RATE_PATHS, _POWER_STEPS, _NUDGE = 32, 6, 1e-6
_PROBES = np.arange(2048) * ((5**0.5 - 1) / 2) % 1  # shares of the span, with no simple ratio to any grid
_BENT = 0.25  # a forcing is followed if its second difference within a step is under this share of its range


class Limit(NamedTuple):
    """A step, and what asks for it."""

    step: float
    cause: str = ""

    def factor(self, step: float, by_halving: bool) -> float:
        """How many times shorter a step must be."""
        factor = step / max(self.step, step * 2.0**-40)
        return float(2 ** math.ceil(math.log2(factor))) if by_halving or factor == 1 else factor * 1.05


class MaxStep:
    """Looks at a model's formulas at the points that a pilot met."""

    def __init__(self, outputs: Outputs, tolerance: float, leaps: bool = False) -> None:
        self._outputs, self._system, self._tolerance, self._leaps = outputs, outputs.model, tolerance, leaps
        if leaps:  # they must follow the rate equations
            self._system = replace(self._system, drift=self._system.mean_drift)
        self._formulas = [*outputs.system.formulas, *(each.argument for each in outputs.tracked)]
        self._formulas += [] if outputs.stop is None else [outputs.stop]

    @cached_property
    def _noisy(self) -> list[tuple[int, sp.Expr, sp.Expr]]:
        """Each state with noise of its own, its drift and its variance."""
        system = self._system
        rows = enumerate(zip(system.drift, system.noise_sizes, strict=True))
        return [(i, f, sp.Add(*(g**2 for g in sizes))) for i, (f, sizes) in rows if system.noise[i]]

    def limit(self, at: Values, grid: Grid, step: float, splits: Refinement | None, slack: float = 1) -> Limit:
        """The shortest limit under `step`, or that itself. `at` has each state as (times, paths), or NaN.

        A program that `splits` its steps, by these settings, follows fast rates and forcing by itself. For any other,
        the step may be `slack` times what those ask for.
        """
        with np.errstate(all="ignore"):
            limits = [Limit(step), *self._thin_features(at, step)]
            if splits:
                limits += self._skewed(at, splits)
            else:
                limits += [self._fastest(at, slack), *self._forcing(at, grid, step / slack, slack)]
        return min(limits, key=lambda limit: limit.step)

    @cached_property
    def _coupling(self) -> list[tuple[int, list[int]]]:
        """Each state whose rate matters, with the states in its drift. One that is linear and alone may be exact."""
        index = {x: i for i, x in enumerate(self._system.states)}
        exact = set() if self._leaps else set(self._system.linear_sources)
        held = ((i, sorted(index[x] for x in f.free_symbols if x in index)) for i, f in enumerate(self._system.drift))
        return [(i, states) for i, states in held if states and i not in exact]

    def _fastest(self, at: Values, slack: float) -> Limit:
        """From the Perron root of |∂f/∂x|, which bounds every rate and has no units but those of the time."""
        states, rows = self._system.states, []
        at = {symbol: value[..., :_RATE_PATHS] if np.ndim(value) else value for symbol, value in at.items()}
        for i, held in self._coupling:
            nudges = np.array([_NUDGE * np.abs(at[states[k]]) + _NUDGE * self._size(at, k) for k in held])
            # Every point is nudged once, since a start may lie on a switch of the drift.
            which = 1 + np.eye(len(held) + 1, len(held))[..., None, None]
            points = {states[k]: at[states[k]] + which[:, n] * nudges[n] for n, k in enumerate(held)}
            f = evaluate(self._system.drift[i], {**at, **points})
            slopes = np.abs(f[:-1] - f[-1]) / nudges
            rows.append((i, held, np.where(slopes < np.inf, slopes, 0)))
        if not rows:
            return Limit(math.inf)
        vector = np.ones((len(states), *rows[0][2].shape[1:]))
        logs = []
        for _ in range(2 * _POWER_STEPS):
            product = np.zeros_like(vector)
            for i, held, slopes in rows:
                product[i] = (slopes * vector[held]).sum(axis=0)
            logs.append(np.log(largest := product.max(axis=0) + 1e-300))
            vector = product / largest
        rates = np.sort(np.exp(np.mean(logs[_POWER_STEPS:], axis=0)), axis=-1)[:, int(_USUAL * (vector.shape[-1] - 1))]
        name = states[int(vector[:, rates.argmax()].sum(axis=-1).argmax())].name
        reach = _LEAP if self._leaps else _STABLE
        return Limit(slack * reach / rates.max(), f"the time in which {name} changes")

    def _size(self, at: Values, k: int) -> float:
        """Something small beside a state, for where it is 0."""
        return float(np.fmax.reduce(np.abs(at[self._system.states[k]]), axis=None, initial=0.0)) * 1e-3 or 1e-3

    @cached_property
    def _waits(self) -> list[sp.Expr]:
        return next_switches(self._formulas, self._system.time, self._outputs.system.states)

    @cached_property
    def _forcings(self) -> list[tuple[str, sp.Expr]]:
        """Each function of the time alone, since a large one would hide a small; and each coefficient with the time."""
        system, t = self._outputs.system, self._system.time
        calls = {call for expr in self._formulas if t in expr.free_symbols for call in expr.atoms(sp.Function, sp.Pow)}
        alone = [call for call in calls if isinstance(call, sp.Expr) and call.free_symbols & system.variables == {t}]
        named = [(text(call), call) for call in sorted(alone, key=sp.default_sort_key)]
        return [(name, expr) for name, expr in (*self._system.coefficients, *named) if t in expr.free_symbols]

    def _forcing(self, at: Values, grid: Grid, step: float, slack: float) -> Iterator[Limit]:
        """A step that is cut at each switch must still follow the forcing between them, and after each."""
        system = self._system
        if not (forced := self._forcings):
            return
        point = {s: np.nan_to_num(np.nanmean(value[..., 0] if np.ndim(value) else value)) for s, value in at.items()}
        starts = grid.t0 + (grid.t1 - grid.t0) * _PROBES
        starts = np.union1d(starts, next_switch(system.time, self._waits, point, starts, step))
        starts = starts[starts < grid.t1]
        room = np.minimum(next_switch(system.time, self._waits, point, starts, step), grid.t1) - starts
        for name, formula in forced:
            for length in step / 2.0 ** np.arange(2 * _MOST_HALVINGS):
                times = starts + np.minimum(room, length) * np.array([1e-6, 0.5, 1 - 1e-6])[:, None]
                values = np.broadcast_to(evaluate(formula, {**point, system.time: times}), times.shape)
                if (
                    not np.abs(np.diff(values, 2, axis=0)).max()
                    > _BENT * np.ptp(values) + _RESOLVED * np.abs(values).max()
                ):
                    break
            if length < step:
                yield Limit(slack * length, f"the time in which {name} changes")

    def _skewed(self, at: Values, splits: Refinement) -> Iterator[Limit]:
        """Splitting gives a skewed state only so many parts, and two moments do not give its shape."""
        for i, f, variance in self._noisy:
            x = self._system.states[i]
            if variance.has(x) and is_affine(f, x) and f.free_symbols & self._system.variables == {x}:
                rate = -np.broadcast_to(evaluate(derivative(f, x), at), at[x].shape)
                slope, size = evaluate(derivative(variance, x), at), evaluate(variance, at)
                # Noise in proportion to the state, with no inflow, has the same shape at any rate.
                is_geometric = np.isclose(evaluate(f, at) * slope, -2 * rate * size, 1e-6, 0)
                is_skewed = (slope**2 / (4 * size) > SKEWED * self._tolerance * rate) & ~is_geometric
                if (fastest := np.median(np.where(is_skewed, rate, 0))) > 0:
                    yield Limit(
                        _STABLE * max(RELAXING_PARTS / splits.spared, 1) / fastest,
                        f"the limit that the fast relaxation of {x.name} sets",
                    )

    def _thin_features(self, at: Values, step: float) -> Iterator[Limit]:
        for i, f, variance in self._noisy:
            x = self._system.states[i]
            for formula, is_drift in ((f, True), (variance, False)):
                if not formula.is_polynomial(x):
                    thin = self._thin_feature(i, formula, variance, is_drift, at, step)
                    yield Limit(thin, f"a thin feature of the {'drift' if is_drift else 'noise'} of {x.name}")

    def _thin_feature(
        self, i: int, formula: sp.Expr, variance: sp.Expr, is_drift: bool, at: Values, step: float
    ) -> float:
        """The time that the noise takes to cross a spike of the formula, which a step's two ends would not show."""
        x, shape = self._system.states[i], at[self._system.states[i]].shape
        low, high = (evaluate(bound, at) for bound in self._system.float_bounds[i])
        middle, square = (np.broadcast_to(evaluate(each, at), shape) for each in (formula, variance))
        reach = np.sqrt(square * step)

        def spike(reach: np.ndarray) -> np.ndarray:
            left, right = (evaluate(formula, {**at, x: at[x] + side * reach}) for side in (-1, 1))
            excess = np.abs(middle - (left + right) / 2) - np.abs(right - left) / 2
            return np.where((at[x] - 2 * reach > low) & (at[x] + 2 * reach < high) & (excess > 0), excess, 0)

        first = spike(reach)
        width, is_open = reach, first * (reach if is_drift else 1) > _HEIGHT * self._tolerance * square
        is_open = is_open & (reach > _RESOLVED * np.abs(at[x]))
        found = np.zeros(shape, bool)
        for halvings in range(1, _MOST_HALVINGS):
            if not is_open.any():
                break
            is_open = is_open & (spike(reach / 2**halvings) > 0.6 * first)  # a smooth top would have fallen to ¼
            width, found = np.where(is_open, reach / 2**halvings, width), found | is_open
        matters = found & (first * (width if is_drift else width / reach) > _HEIGHT * self._tolerance * square)
        return float(np.median((width**2 / square)[matters])) if matters.any() else math.inf
