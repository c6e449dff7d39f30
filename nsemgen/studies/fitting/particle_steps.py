"""Choose the particle filter's steps as a run's are chosen: take them again at half the length, on the same noise.

What a likelihood reads from a step is the law of the next row, given the particles of the last. An error of e spreads
in each of R rows moves the log-likelihood, and a fit in units of its standard errors, by at most about e·√R.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsemgen.accuracy.controller import Controller
from nsemgen.accuracy.coupled import Pilot
from nsemgen.accuracy.promise import growth_at
from nsemgen.accuracy.refinement import Refinement
from nsemgen.accuracy.search import Candidate, Price, Trial, cheapest_grid, cheapest_passing, halving_factor
from nsemgen.ensemble.batch import Batch
from nsemgen.kernels.abi.sections import CHEAP, MAIN

PATHS, MOST_ROWS, _FEW_PATHS = 2048, 20, 256
_TOLERANCE, _BUDGET = 0.1, 2e10  # in the log-likelihood; in nanoseconds of one core
_FIXED_GRID_MARGIN = 5  # with no local tests, steps would use all of the tolerance, where split ones stay far below it


class Gap(NamedTuple):
    """The particles of one row, about to go to the next; and which of the last outputs weigh them there."""

    batch: Batch
    is_seen: np.ndarray


def choose_steps(gaps: Sequence[Gap], rows: int, controller: Controller, threads: int) -> tuple[Refinement, float]:
    """The cheapest refinement that passes, given some of the rows; or else the best tried. Also any error left."""
    candidates = [Candidate(Refinement(), _BUDGET)]
    if controller.first_program() == CHEAP:
        candidates.insert(0, Candidate(Refinement(program=CHEAP), _BUDGET / 4))
    found = cheapest_passing(_Likelihood(gaps, rows, controller, threads), candidates)
    return found.refinement, max(found.error, 1) * _TOLERANCE if found.fault else 0.0


class _Likelihood:
    """The controller's `Target`."""

    cases = 1

    def __init__(self, gaps: Sequence[Gap], rows: int, controller: Controller, threads: int) -> None:
        self._gaps, self._scale, self._controller = gaps, rows / len(gaps), controller
        self._pilots = [Pilot(gap.batch, controller.programs, threads) for gap in gaps]

    def _growth(self, program: str) -> float:
        promise = self._controller.promise
        order = promise.scheme.orders()[0] if program == MAIN else promise.cheap_order
        return 4 / 3 if promise.least_order == 1 and order > 1 else growth_at(promise.least_order)

    @property
    def spent(self) -> float:
        return sum(pilot.spent for pilot in self._pilots)

    def fits(self, refinement: Refinement) -> bool:
        return all(refinement.fits(gap.batch.grid) for gap in self._gaps)

    def priced(self, refinement: Refinement) -> Price:
        return cheapest_grid(self._pilots, refinement, _FEW_PATHS)

    def attempt(self, refinement: Refinement, case: int, earlier: Trial | None) -> Trial:
        model, before, found, factor = self._controller.promise.outputs.model, self.spent, [], 1.0
        for gap, pilot in zip(self._gaps, self._pilots, strict=True):
            coarse, fine = next(pilot.pairs(refinement, [PATHS]))
            found.append(_differences(coarse.outputs, fine.outputs, gap, len(model.states)))
            at = {x: fine.outputs[:, i, :_FEW_PATHS] for i, x in enumerate(model.states)}
            at |= dict(
                zip(
                    self._controller.promise.outputs.parameters.values(),
                    np.nan_to_num(gap.batch.values[0]),
                    strict=False,
                )
            )
            at = {**self._controller.promise.system.at_rest(at), model.time: fine.grid.times()[:, None]}
            splits = refinement if refinement.program == MAIN and self._controller.promise.splits else None
            limit = self._controller.max_step.limit(at, coarse.grid, coarse.grid.h, splits)
            factor = max(
                factor, limit.factor(coarse.grid.h, by_halving=True), 4 * (not splits and coarse.tally.nonfinite > 0)
            )
        shift, noise, square, doubt = np.array(found).T
        in_weights = (abs(shift.sum()) - 2 * math.sqrt(noise.sum())) * math.sqrt(self._scale)
        in_laws = math.sqrt(self._scale * max(square.sum() - 2 * math.sqrt(doubt.sum()), 0))
        error = self._growth(refinement.program) * max(in_weights, in_laws) / _TOLERANCE
        error *= 1 if refinement.program == MAIN else _FIXED_GRID_MARGIN
        if error <= 1 and factor == 1:
            return Trial(refinement, bound=error)
        work = (self.spent - before) / 8  # the search counts on a sample of 8 paths, and this one cannot shrink
        return Trial(refinement, "the log-likelihood is off", max(factor, halving_factor(error)), work, error)


def _differences(coarse: np.ndarray, fine: np.ndarray, gap: Gap, states: int) -> tuple[float, float, float, float]:
    """In the log of the mean weight, and its variance; the sum of the squares of those in laws, and its variance."""
    with np.errstate(all="ignore"):
        logs = np.stack([run[-1, -len(gap.is_seen) :][gap.is_seen].sum(axis=0) for run in (coarse, fine)])
        weights = np.nan_to_num(np.exp(logs - np.nanmax(logs, initial=-np.inf)))
        shift = np.nan_to_num((weights[0] - weights[1]) / weights.mean())
        a, b, start = coarse[-1, :states], fine[-1, :states], fine[0, :states]
        # With little noise, a mean is held to a share of how far it moves.
        spread = b.std(axis=1, keepdims=True) + np.abs(b - start).mean(axis=1, keepdims=True) / 20
        spread += 1e-9 * np.abs(b).mean(axis=1, keepdims=True)
        a, b = ((x - b.mean(axis=1, keepdims=True)) / spread for x in (a, b))
        parts = np.nan_to_num(np.stack([a - b, (np.minimum(a * a, 25) - np.minimum(b * b, 25)) / 2**0.5]))
    mean, noise = parts.mean(axis=2), parts.var(axis=2) / parts.shape[2]
    square, doubt = (mean**2 - noise).sum() / states, (2 * noise**2 + 4 * noise * mean**2).sum() / states**2
    return shift.mean(), shift.var() / len(shift), square, doubt


def gap_before(batch: Batch, cloud: np.ndarray, weights: np.ndarray, is_seen: np.ndarray, past: Any) -> Gap:
    """`cloud` is (n, particles). `past` is their record, if they have gone through a row of a model with delays."""
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(PATHS) + 0.5) / PATHS * weights.sum())
    chosen = np.random.default_rng(0).permutation(np.minimum(chosen, len(weights) - 1))
    if batch.history and past:
        batch = replace(batch, history=replace(batch.history, record=past, columns=chosen))
    return Gap(replace(batch, starts=np.ascontiguousarray(cloud[:, chosen].T), paths=PATHS), is_seen)
