"""The longest step that may be trusted. Two runs whose steps both pass over a feature agree on one wrong answer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.model.system import System
from nsemgen.schemes.matched.roughness import RELAXING_PARTS, SKEWED
from nsemgen.symbolic.calculus import derivative, is_affine
from nsemgen.symbolic.numeric import Values, evaluate

_MOST_POINTS, _MOST_HALVINGS = 2**14, 16
_RESOLVED = 1e-9  # beside a state: over a shorter reach, the rounding of a formula looks like a spike
_HEIGHT = 3  # tolerances: of a barrier beside the noise, or of a dip in the noise


class Limit(NamedTuple):
    """A step, the state that asks for it, and why."""

    step: float
    state: int
    cause: str


class Floor:
    """Looks at a model's formulas at the points that a pilot met."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def _noisy(self) -> list[tuple[int, sp.Expr, sp.Expr]]:
        """Each state with noise of its own, its drift and its variance."""
        system = self._system
        rows = enumerate(zip(system.drift, system.noise_sizes, strict=True))
        return [(i, f, sp.Add(*(g**2 for g in sizes))) for i, (f, sizes) in rows if system.noise[i]]

    def limit(self, states: np.ndarray, times: np.ndarray, values: Values, step: float, tolerance: float) -> Limit:
        """The shortest limit under `step`, or that itself. `states` is (times, n, paths); `values` may be by path."""
        system, paths = self._system, max(1, _MOST_POINTS // len(times))
        at = {x: states[:, i, :paths] for i, x in enumerate(system.states)} | {system.time: times[:, None]}
        at |= {p: value[:paths] if np.ndim(value) else value for p, value in values.items()}
        with np.errstate(all="ignore"):
            return min([Limit(step, 0, ""), *self._limits(at, step, tolerance)], key=lambda limit: limit.step)

    def _limits(self, at: Values, step: float, tolerance: float) -> Iterator[Limit]:
        for i, f, variance in self._noisy:
            x = self._system.states[i]
            for formula, is_drift in ((f, True), (variance, False)):
                if not formula.is_polynomial(x):
                    thin = self._thin_feature(i, formula, variance, is_drift, at, step, tolerance)
                    yield Limit(thin, i, f"a thin feature of the {'drift' if is_drift else 'noise'} of {x.name}")
            if variance.has(x) and is_affine(f, x) and f.free_symbols & self._system.variables == {x}:
                rate = -np.broadcast_to(evaluate(derivative(f, x), at), at[x].shape)
                steepness = evaluate(derivative(variance, x), at) ** 2 / (4 * evaluate(variance, at))
                # Noise in proportion to the state, with no inflow, has the same shape at any rate.
                is_skewed = (steepness > SKEWED * tolerance * rate) & (evaluate(f - x * derivative(f, x), at) != 0)
                if (fastest := np.median(np.where(is_skewed, rate, 0))) > 0:
                    yield Limit(2 * RELAXING_PARTS / fastest, i, f"the time in which {x.name} relaxes")

    def _thin_feature(
        self, i: int, formula: sp.Expr, variance: sp.Expr, is_drift: bool, at: Values, step: float, tolerance: float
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
        width, is_open = reach, first * (reach if is_drift else 1) > _HEIGHT * tolerance * square
        is_open = is_open & (reach > _RESOLVED * np.abs(at[x]))
        found = np.zeros(shape, bool)
        for halvings in range(1, _MOST_HALVINGS):
            if not is_open.any():
                break
            is_open = is_open & (spike(reach / 2**halvings) > 0.6 * first)  # a smooth top would have fallen to ¼
            width, found = np.where(is_open, reach / 2**halvings, width), found | is_open
        matters = found & (first * (width if is_drift else width / reach) > _HEIGHT * tolerance * square)
        return float(np.median((width**2 / square)[matters])) if matters.any() else math.inf
