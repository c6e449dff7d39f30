"""Derivatives of a mean, as differences of runs on the same noise. That serves for payoffs with kinks and steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nsemgen.ensemble.batch import Batch
from nsemgen.errors import ModelError
from nsemgen.studies.estimating.hierarchy import Hierarchy
from nsemgen.studies.estimating.levels import Finding, Levels
from nsemgen.studies.estimating.sampling import Variant
from nsemgen.studies.estimating.search import Search

ACCURACY = 0.1
_FIRST_BUMP, _MOST_HALVINGS = 0.04, 8
_PROBING_PATHS, _GENTLE = 512, 0.3  # the second is in standard deviations
_LEAST_BUMP, _LEAST_CERTAIN_BUMP = 1e-11, 1e-5  # as shares of the value; the second where nothing is random
# For bumps in units of δ: the weights of the derivative, and those of the same at twice the bump less it.
# The second sum is three times the error of the first where the mean is smooth, and as large as it at a kink.
_CENTRAL = {1: (1 / 2, -1 / 2), -1: (-1 / 2, 1 / 2), 2: (0, 1 / 4), -2: (0, -1 / 4)}
_ONE_SIDED = {0: (-3 / 2, 3 / 4), 1: (2, -2), 2: (-1 / 2, 3 / 2), 4: (0, -1 / 4)}


def slope_of(
    search: Search,
    bumped: Callable[[float], Batch],
    value: float,
    hierarchy: Hierarchy,
    blank: Levels,
    negligible: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The derivative of each quantity, its error, and why any did not converge.

    `bumped` gives the batch with this added to the `value`. `hierarchy` is that of the quantities. A change of
    `negligible` in one is not worth finding.
    """
    outputs = hierarchy.variants[0][1]
    count, scale = len(outputs), abs(value) or 1.0
    bump = _gentle_bump(bumped, hierarchy, scale)

    def whole_error(found: Finding) -> np.ndarray:
        return np.asarray(found.error[:count] + abs(found.value[count:]) + found.error[count:] / 3)

    def tolerance_of(found: Finding) -> np.ndarray:
        wanted = np.maximum(ACCURACY * abs(found.value[:count]) / (1 + ACCURACY), negligible)
        return np.concatenate([0.6 * wanted, 0.6 * wanted])

    for halvings in range(_MOST_HALVINGS + 1):
        levels = replace(
            blank, samples={}, is_random=np.tile(blank.is_random, 2), is_condition=np.zeros(2 * count, bool)
        )
        variants, bump = _variants(bumped, bump, outputs, scale)
        outcome = search.run(
            replace(hierarchy, variants=variants, variate=None), replace(levels, is_slope=True), tolerance_of
        )
        found, wanted = outcome.finding, tolerance_of(outcome.finding)[:count] / 0.6
        if search.halted or any(outcome.doubts) or halvings == _MOST_HALVINGS or (whole_error(found) <= wanted).all():
            break
        bump /= 2
    slopes, errors = found.value[:count], whole_error(found)
    doubts = [
        "" if error <= ACCURACY * abs(slope) or error == 0 else outcome.doubts[k] or outcome.doubts[k + count]
        or ("it cannot be told from 0" if error <= wanted[k] else "the mean bends too sharply")
        for k, (slope, error) in enumerate(zip(slopes, errors, strict=True))
    ]  # fmt: skip
    return slopes / scale, errors / scale, doubts


def _gentle_bump(bumped: Callable[[float], Batch], hierarchy: Hierarchy, scale: float) -> float:
    """A bump that moves the law of each state and output by little beside its spread.

    A wider one may pass over the feature that makes the derivative, and then agrees with twice itself all the same.
    """
    middle, bump = hierarchy.last_outputs(bumped(0.0), _PROBING_PATHS), _FIRST_BUMP * scale
    with np.errstate(all="ignore"):
        spread = middle.std(axis=1)
        is_certain = ~(spread > 1e-12 * np.abs(middle).max(axis=1))

        def is_gentle(size: float) -> bool:
            try:
                moved = hierarchy.last_outputs(bumped(size), _PROBING_PATHS)
            except ModelError:
                return True
            gaps = moved - middle
            shift = np.abs(gaps.mean(axis=1)) - 3 * gaps.std(axis=1) / _PROBING_PATHS**0.5
            is_still = (shift <= 1e-3 * np.abs(middle.mean(axis=1))) | (abs(size) <= _LEAST_CERTAIN_BUMP * scale)
            return bool(np.where(is_certain, is_still, ~(shift > _GENTLE * spread)).all())

        # Two sizes with no simple ratio, since one may be a whole period of the forcing.
        while bump > _LEAST_BUMP * scale and not all(is_gentle(share * bump) for share in (1, -1, 0.382, -0.382)):
            bump /= 2
    return float(bump)


def _variants(
    bumped: Callable[[float], Batch], bump: float, outputs: np.ndarray, scale: float
) -> tuple[list[Variant], float]:
    """The runs for the largest bump, up to this one, that the model allows: to both sides, or else to one.

    Their weights give the change for a bump of `scale`.
    """
    refusals = []
    for size in bump / 4.0 ** np.arange(4):
        for stencil, side in ((_CENTRAL, 1), (_ONE_SIDED, 1), (_ONE_SIDED, -1)):
            try:
                batches = {k: bumped(k * side * size) for k in stencil}
            except ModelError as error:
                refusals.append(error)
                continue
            weights = {k: np.vstack([w * outputs for w in stencil[k]]) / (side * size / scale) for k in stencil}
            return [(batches[k], weights[k]) for k in stencil], float(size)
    raise ModelError(f"wrt needs the model at values near the given one, and they are refused. {refusals[-1]}")
