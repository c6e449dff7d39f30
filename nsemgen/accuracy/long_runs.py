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

_LEAST_PATHS, _LINEAR_PATHS = 64, 16  # to see that a law has settled; and to measure a linear model's small error
_CHANCE = 4  # standard errors


def telling_start(whole: Laws, laws_of: Callable[[Pilot], Laws]) -> Laws:
    """The target for the shortest beginning of the run that tells all; or else the whole."""
    promise, pilot, steps = whole.promise, whole.pilot, policy.FIRST_WINDOW
    grid = pilot.batch.grid
    if promise.system.depends_on_time or promise.outputs.stop is not None or whole.cases != 1:
        return whole
    while steps * policy.WINDOW_GROWTH * 4 <= grid.steps:
        window = replace(make_grid((grid.t0, grid.t0 + steps * grid.h), grid.h, None), steps_before=grid.steps_before)
        laws = laws_of(replace(pilot, batch=replace(pilot.batch, grid=window)))
        if promise.is_normal:  # its errors add up at a steady rate at the most
            look = next(laws.looks(Refinement(), 0, [laws.few_paths(_LINEAR_PATHS)]))
            if look.found.bound * grid.steps / steps <= laws.limit:
                return laws
        # Together the paths last as long as one of the run's, so they meet what it would, such as a second well.
        paths = laws.few_paths(_LEAST_PATHS if promise.is_normal else max(_LEAST_PATHS, grid.steps // steps))
        if paths * steps * 8 > policy.BUDGET:
            break
        if _has_settled(laws.pilot.run(Refinement(), paths).outputs):
            return laws
        pilot.spent, steps = laws.spent, steps * policy.WINDOW_GROWTH
    return whole


def _has_settled(outputs: np.ndarray) -> bool:
    """Whether each output has the same mean and spread a third of the way along as at the end, and no memory of it."""
    early, late = outputs[outputs.shape[0] * 2 // 5], outputs[-1]
    with np.errstate(all="ignore"):
        first, last, chance = early.std(axis=1), late.std(axis=1), _CHANCE / outputs.shape[-1] ** 0.5
        spread, rounding = np.maximum(first, last), 1e-9 * np.abs(late).max(axis=1)
        gaps = np.abs([early.mean(axis=1) - late.mean(axis=1), 1.5 * (first - last)]).max(axis=0)
        has_forgotten = (late - early).std(axis=1) + rounding >= spread
        return bool(((gaps <= chance * spread + rounding) & has_forgotten).all())
