"""What the chains propose: a draw from a mixture that is fitted to the posterior, or a step of a random walk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

_DEGREES = 6.0  # of Student's laws, whose heavy tails keep a chain from sticking in those of the posterior
_SIZES = 1, 2, 4, 8  # the numbers of components that are tried
_POINTS_FOR_EACH = 12  # distinct points for each component and dimension
_EM_TURNS, _SHRINKAGE = 25, 2.0  # the second is in points, of which a component's covariance borrows so many
_MOST_POINTS = 2000


class Mixture:
    """Of Student's laws. `covariances` are their scale matrices."""

    def __init__(self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self.weights, self.means, self.covariances = weights / weights.sum(), means, covariances
        self._roots = np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._roots)
        self._offsets = np.log(self.weights) - np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)

    def _logs(self, points: np.ndarray) -> np.ndarray:
        """(components, points)."""
        squares = np.square((points - self.means[:, None]) @ self._inverses.transpose(0, 2, 1)).sum(axis=2)
        return np.asarray(self._offsets[:, None] - (_DEGREES + points.shape[1]) / 2 * np.log1p(squares / _DEGREES))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant that depends only on the dimension."""
        return np.asarray(np.logaddexp.reduce(self._logs(points), axis=0))

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, dimensions)."""
        chosen = np.searchsorted(self.weights.cumsum()[:-1], generator.random(count))
        normals = generator.standard_normal((count, self.means.shape[1], 1))
        widths = np.sqrt(_DEGREES / generator.chisquare(_DEGREES, (count, 1)))
        return np.asarray(self.means[chosen] + widths * (self._roots[chosen] @ normals)[..., 0])

    @cached_property
    def _step_root(self) -> np.ndarray:
        """The scale 2.38/√d is Roberts, Gelman and Gilks's (1997)."""
        within = np.tensordot(self.weights, self.covariances, 1)
        return np.asarray(np.linalg.cholesky(within) * 2.38 / math.sqrt(len(within)))

    def steps(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Those of a random walk. Their lengths vary, since a narrow part of the posterior needs short ones."""
        lengths = np.exp(0.2 - generator.exponential(0.6, (count, 1)))
        return np.asarray(lengths * generator.standard_normal((count, len(self._step_root))) @ self._step_root.T)

    def scaled(self, factor: float) -> Mixture:
        """With each component so many times as wide."""
        return Mixture(self.weights, self.means, self.covariances * factor**2)

    def refitted(self, points: np.ndarray, floor: np.ndarray) -> Mixture:
        """After one turn of expectation and maximisation. Each covariance is drawn a little towards `floor`."""
        logs = self._logs(points)
        shares = np.exp(logs - np.logaddexp.reduce(logs, axis=0)) + 1e-12
        totals = shares.sum(axis=1)
        means = shares @ points / totals[:, None]
        gaps = points - means[:, None]
        scatter = (shares[:, :, None] * gaps).transpose(0, 2, 1) @ gaps
        return Mixture(totals, means, (scatter + _SHRINKAGE * floor) / (totals + _SHRINKAGE)[:, None, None])


def blend(parts: Sequence[tuple[float, Mixture]]) -> Mixture:
    """One mixture of several, each with its share."""
    return Mixture(
        np.concatenate([share * part.weights for share, part in parts]),
        np.concatenate([part.means for _, part in parts]),
        np.concatenate([part.covariances for _, part in parts]),
    )


def fit_mixture(points: np.ndarray, modes: Mixture, generator: np.random.Generator) -> Mixture | None:
    """The one that best predicts half of a chain's points from the other half; None if they have hardly moved."""
    points = points[:: len(points) // _MOST_POINTS + 1]
    distinct, size = len(np.unique(points[:, 0])), points.shape[1]
    if distinct < 3 * (size + 2):
        return None
    # The halves are made of stretches, since points that follow each other are alike.
    is_held_out = np.arange(len(points)) * 16 // len(points) % 2 == 1
    whole = np.atleast_2d(np.cov(points.T))
    whole += 1e-10 * np.diag(np.diag(whole)) + 1e-300 * np.eye(size)

    def fitted(start: Mixture, sample: np.ndarray) -> Mixture:
        floor = np.tensordot(start.weights, start.covariances, 1)
        for _ in range(_EM_TURNS if len(start.weights) > 1 else 1):
            start = start.refitted(sample, floor)
        return start

    starts = [modes] * (len(modes.weights) > 1)
    for count in (count for count in _SIZES if count == 1 or count * size * _POINTS_FOR_EACH < distinct):
        means = points[generator.choice(len(points), count, replace=False)]
        starts.append(Mixture(np.ones(count), means, np.tile(whole / count, (count, 1, 1))))
    trials = [fitted(start, points[~is_held_out]) for start in starts]
    return fitted(max(trials, key=lambda trial: trial.log_density(points[is_held_out]).mean()), points)
