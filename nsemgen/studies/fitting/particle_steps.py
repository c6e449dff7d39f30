"""Choose the particle filter's steps as a run's are chosen: take them again at half the length, on the same noise.

What a likelihood reads from a step is the law of the next row, given the particles of the last. An error of e spreads
in each of R rows moves the log-likelihood, and a fit in units of its standard errors, by at most about e·√R.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsemgen.ensemble.batch import Batch
from nsemgen.solver.verifying.pilot import Pilot
from nsemgen.solver.verifying.refinement import Refinement
from nsemgen.solver.verifying.verifier import Verifier
from nsemgen.symbolic.numeric import Values

PATHS, MOST_ROWS = 2048, 20
_TOLERANCE, _BUDGET = 0.1, 2e10  # in the log-likelihood; in nanoseconds of one core


class Gap(NamedTuple):
    """The particles of one row, about to go to the next; and which of the last outputs weigh them there."""

    batch: Batch
    is_seen: np.ndarray


def choose_steps(
    gaps: Sequence[Gap], rows: int, verifier: Verifier, values: Values, threads: int
) -> tuple[Refinement, float]:
    """The cheapest refinement that passes, given some of the rows; or else the last tried. Also any error left."""
    pilots = [Pilot(gap.batch, verifier.columns, threads, lambda done: None) for gap in gaps]
    refinement, factor = Refinement(), verifier.standard(0, 0, 0).growth
    factor = 4 / 3 if verifier.scheme.orders()[0] > 1 and factor == 2 else factor
    while True:
        refinement = _cheapest(pilots, refinement)
        before, found, halvings = sum(pilot.spent for pilot in pilots), [], 0
        for gap, pilot in zip(gaps, pilots, strict=True):
            coarse, fine = next(pilot.pairs(refinement, [PATHS]))
            found.append(_differences(coarse.outputs, fine.outputs, gap, len(verifier.outputs.model.states)))
            step = pilot.batch.grid.h / 2**refinement.grid
            limit = verifier.floor.limit(fine.outputs[..., :256], pilot.times, values, step, verifier.tolerance)
            halvings = max(halvings, math.ceil(math.log2(step / max(limit.step, step * 2.0**-20))))
        (shift, noise, square, doubt), scale = np.array(found).T, rows / len(gaps)
        in_weights = abs(shift.sum()) - 2 * math.sqrt(noise.sum())
        in_laws = math.sqrt(scale * max(square.sum() - 2 * math.sqrt(doubt.sum()), 0))
        error = factor * max(in_weights * math.sqrt(scale), in_laws)
        if error <= _TOLERANCE and not halvings:
            return refinement, 0.0
        halvings = max(halvings, min(max(1, round(math.log(max(error / _TOLERANCE, 1), 4))), 3))
        spent, finer = sum(pilot.spent for pilot in pilots), refinement.further(halvings)
        if spent + (spent - before) * 2**halvings > _BUDGET or not all(
            finer.further().fits(g.batch.grid) for g in gaps
        ):
            return refinement, max(error, _TOLERANCE)
        refinement = finer


def _cheapest(pilots: Sequence[Pilot], refinement: Refinement) -> Refinement:
    """Where many steps are split, a finer grid takes them for less."""
    best = math.inf, refinement
    while True:
        runs = [pilot.run(refinement, 0, 256) for pilot in pilots]
        if (work := sum(run.work for run in runs)) > 1.2 * best[0]:
            return best[1]
        best = min(best, (work, refinement))
        if not any(run.tally.extra_steps > 0.1 * run.tally.live_steps for run in runs):
            return best[1]
        refinement = refinement.sparing(1)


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


def gap_before(batch: Batch, cloud: np.ndarray, weights: np.ndarray, is_seen: np.ndarray) -> Gap:
    """`cloud` is (n, particles)."""
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(PATHS) + 0.5) / PATHS * weights.sum())
    chosen = np.random.default_rng(0).permutation(np.minimum(chosen, len(weights) - 1))
    return Gap(replace(batch, starts=np.ascontiguousarray(cloud[:, chosen].T), paths=PATHS), is_seen)
