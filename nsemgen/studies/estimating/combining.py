"""Combine samples of the levels' means by weighted least squares, and share out new samples at least cost.

This is the best linear unbiased estimator of Schaden and Ullmann (2020). Where coarse and fine paths stay close it is
multilevel Monte Carlo (Giles, 2008). Where they do not, it falls back on plain paths of the finest level.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

_ROUNDS, _SPREAD = 40, 1e-9  # the last bounds the ratio of two precisions, so that the weights keep their digits


class Way(IntEnum):
    """How a sample is drawn. A PAIRED one measures its level less the level before, and the rest their level."""

    PLAIN, PAIRED, SOBOL, CONTROLLED = range(4)


Key = tuple[int, Way]


def weights_of(keys: Sequence[Key], variances: np.ndarray, aims: np.ndarray) -> np.ndarray:
    """The weight of each sample's mean in each aim, as (quantities, aims, samples).

    `variances` are those of the means, as (quantities, samples). An aim is a row of weights on the levels.
    """
    design = np.zeros((len(keys), aims.shape[1]))
    for row, (level, way) in zip(design, keys, strict=True):
        row[level - 1], row[level] = -float(way == Way.PAIRED), 1.0
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(variances / variances.max(axis=1, keepdims=True), nan=1.0)
    weighted = design.T / np.maximum(relative, _SPREAD)[:, None, :]
    return np.asarray(aims @ np.linalg.solve(weighted @ design, weighted))


def cheapest_counts(
    keys: Sequence[Key], variances: np.ndarray, costs: np.ndarray, have: np.ndarray, aims: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """How large each sample must be for the aims' variances to add up to `room` squared, for every quantity.

    The best counts for given weights and the best weights for given counts are found in turn.
    """
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num(variances / room[:, None] ** 2, posinf=1e100)
    counts = np.sqrt(scaled / costs) * np.sqrt(scaled * costs).sum(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        weights = weights_of(keys, scaled / np.maximum(counts, np.maximum(have, 1)), aims)
        sizes = np.sqrt((weights**2).sum(axis=1) * scaled)
        counts = sizes / np.sqrt(costs) * (sizes * np.sqrt(costs)).sum(axis=1, keepdims=True)
    return np.asarray(counts.max(axis=0))
