"""Judge a very long run from its beginning, where that speaks for the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nsemgen.accuracy import policy
from nsemgen.accuracy.coupled import Pilot
from nsemgen.accuracy.laws import Laws
from nsemgen.accuracy.refinement import Refinement
from nsemgen.ensemble.grid import make_grid

_SETTLING_PATHS, _CHANCE = 64, 4  # to see that a law has settled, to so many standard errors
# Together the pilot's paths last this share of one of the run's, so that they meet most of what it would, and the check
# may cost as much beside one path.
_COVERED = 0.15


def telling_start(whole: Laws, laws_of: Callable[[Pilot], Laws]) -> Laws:
    """The target for the shortest beginning of the run that tells all; or else the whole."""
    promise, pilot, steps = whole.promise, whole.pilot, policy.FIRST_WINDOW
    grid = pilot.batch.grid
    if promise.system.depends_on_time or promise.system.inputs or promise.outputs.stop is not None or whole.cases != 1:
        return whole
    while 4 * policy.WINDOW_GROWTH * steps <= grid.steps:
        window = replace(make_grid((grid.t0, grid.t0 + steps * grid.h), grid.h, None), steps_before=grid.steps_before)
        laws = laws_of(replace(pilot, batch=replace(pilot.batch, grid=window)))
        outputs = laws.pilot.run(Refinement(), laws.few_paths(_SETTLING_PATHS)).outputs
        if _has_settled(outputs) or (promise.is_normal and _drift(laws, outputs) * grid.steps / steps <= 1):
            laws.most_first_paths = max(8, min(round(_COVERED * grid.steps / steps), 2**12))
            laws.patience = min(laws.patience, _COVERED * pilot.least_work(Refinement()))
            return laws
        pilot.spent, steps = laws.spent, steps * policy.WINDOW_GROWTH
    return whole


def _drift(laws: Laws, outputs: np.ndarray) -> float:
    """The error, in tolerances, with which a linear model carries a displacement. It is all that adds up with time."""
    pilot, case, paths = laws.pilot, laws.pilot.case, min(outputs.shape[-1], 8)
    still = next(pilot.pairs(Refinement(), [paths]))
    pilot.case = case._replace(starts=np.ascontiguousarray(case.starts + outputs[-1, :, :paths].T))
    moved, pilot.case = next(pilot.pairs(Refinement(), [paths])), case
    coarse, fine = (a.outputs - b.outputs for a, b in zip(moved, still, strict=True))
    sizes = np.abs(fine).max(axis=(0, 2)) + 1e-300
    return float(
        laws.standard.growth * (np.abs(coarse - fine).max(axis=(0, 2)) / sizes).max() / laws.standard.tolerance
    )


def _has_settled(outputs: np.ndarray) -> bool:
    """Whether each output has the same mean and spread a third of the way along as at the end, and no memory of it."""
    early, late = outputs[outputs.shape[0] * 2 // 5], outputs[-1]
    with np.errstate(all="ignore"):
        first, last, chance = early.std(axis=1), late.std(axis=1), _CHANCE / outputs.shape[-1] ** 0.5
        spread, rounding = np.maximum(first, last), 1e-9 * np.abs(late).max(axis=1)
        gaps = np.abs([early.mean(axis=1) - late.mean(axis=1), 1.5 * (first - last)]).max(axis=0)
        has_forgotten = (late - early).std(axis=1) + rounding >= spread
        return bool(((gaps <= chance * spread + rounding) & has_forgotten).all())
