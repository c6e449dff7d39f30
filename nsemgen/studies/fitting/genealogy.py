"""Paths given all the data, from a particle filter: the ancestors of particles that are drawn at the last row.

A history is (rows, n + 2, particles): the states, the logarithm of the weight, and the place of the parent.
"""

from __future__ import annotations

import numpy as np


def _weights(history: np.ndarray) -> np.ndarray:
    weights = np.exp(history[-1, -2] - history[-1, -2].max())
    return np.asarray(weights / weights.sum())


def ancestral_paths(history: np.ndarray, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """So many paths, as (rows, n, count); and the particles in which they end."""
    found = np.empty((len(history), history.shape[1] - 2, count))
    last = chosen = generator.choice(history.shape[2], count, p=_weights(history))
    for row in reversed(range(len(history))):
        line = history[row].take(chosen, axis=1)
        found[row], chosen = line[:-2], line[-1].astype(np.int64)
    return found, last


def distinct_ancestors(history: np.ndarray) -> float:
    """The effective number of particles at the first row that have descendants at the last."""
    weights = _weights(history)
    for parents in history[:0:-1, -1]:
        weights = np.bincount(parents.astype(np.int64), weights, len(weights))
    return float(1 / (weights @ weights))
