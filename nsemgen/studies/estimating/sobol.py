"""Brownian increments from scrambled Sobol points. The first coordinates set the broad shape of a path."""

from __future__ import annotations

import threading

import numpy as np

POINTS, MOST_NORMALS = 2**12, 128  # in one scramble; and in one path, past which the points gain little
NANOSECONDS = 40  # for each normal, roughly
_LOADING = threading.Lock()  # scipy fills a global table at the first use, and a second thread would see half of it


def sobol_increments(seed: tuple[int, int], steps: int, channels: int, span: float) -> np.ndarray:
    """(POINTS, steps, channels), by the Brownian bridge. `steps` is a power of 2."""
    generator = np.random.default_rng(seed)
    with _LOADING:
        from scipy.special import ndtri
        from scipy.stats import qmc

        engine = qmc.Sobol(steps * channels, seed=generator)
    points = engine.random(POINTS)
    points += 2.0**-30 * (generator.random(steps * channels) * (1 - 2.0**-20) + 2.0**-21)  # they have 30 bits
    normals = ndtri(points).reshape(POINTS, steps, channels)
    increments = span**0.5 * normals[:, :1]
    while (parts := increments.shape[1]) < steps:
        gaps = (span / parts) ** 0.5 * normals[:, parts : 2 * parts]
        increments = np.stack([increments + gaps, increments - gaps], axis=2).reshape(POINTS, -1, channels) / 2
    return increments
