"""The maximum of a smooth function: trust regions, on differences along the function's own axes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

Heights = Callable[[np.ndarray], np.ndarray]  # from points (m, p) to values, which may be −∞
_BEND, _WIDEST = 2e-3, 0.05  # the second difference that is aimed at; the longest step for one
_SETTLED, _NEAR = 1e-8, 1e-3  # what is left to gain
_MOST_TURNS, _LONGEST = 300, 3.0
WEAK = 0.7  # a standard error, in free coordinates, that calls for a closer look


class Peak(NamedTuple):
    """`curvature` is the negative of the Hessian. `is_cornered` says that invalid points lie right beside it."""

    point: np.ndarray
    height: float
    curvature: np.ndarray
    converged: bool
    error: float = 0.0
    is_cornered: bool = False
    is_quadratic: bool = True


class _Slopes:
    """Differences along axes that follow the curvature, so that scales and correlations cost no digits."""

    def __init__(self, heights: Heights, size: int) -> None:
        self.heights, self.axes, self.is_cornered = heights, 1e-3 * np.eye(size), False
        self._pairs = list(itertools.combinations(range(size), 2))

    def at(self, point: np.ndarray, height: float, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature."""
        size = len(point)
        for shrunk in range(10):
            axes = self.axes * share / 4**shrunk
            moves = np.array([*axes, *(axes[i] + axes[j] for i, j in self._pairs)])
            up, down = self.heights(np.concatenate([point + moves, point - moves])).reshape(2, -1) - height
            if np.isfinite(up + down).all():
                break
        self.is_cornered = shrunk > 3
        if not np.isfinite(up + down).all():
            return np.zeros(size), np.zeros((size, size))
        bends = np.diag(-(up + down)[:size])
        for k, (i, j) in enumerate(self._pairs, size):
            bends[i, j] = bends[j, i] = (-(up[k] + down[k]) - bends[i, i] - bends[j, j]) / 2
        inverse = np.linalg.inv(axes)
        return inverse @ (up - down)[:size] / 2, inverse @ bends @ inverse.T

    def follow(self, curvature: np.ndarray, height: float) -> None:
        """Lay the axes anew."""
        rates, directions = np.linalg.eigh(curvature)
        bend = max(_BEND, 1e-9 * abs(height))
        self.axes = directions.T * np.clip(np.sqrt(bend / (np.abs(rates) + 1e-300)), 1e-11, _WIDEST)[:, None]


def free_covariance(curvature: np.ndarray) -> np.ndarray:
    """A direction with no curvature gets a very large variance."""
    scales = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-6))
    rates, directions = np.linalg.eigh(curvature / np.outer(scales, scales))
    return np.asarray(directions / np.maximum(rates, 1e-12) @ directions.T / np.outer(scales, scales))


def _gain(gradient: np.ndarray, curvature: np.ndarray) -> float:
    """What a step of Newton's would gain, if it were no longer than about 1."""
    rates, directions = np.linalg.eigh(curvature)
    slopes = np.abs(directions.T @ gradient)
    rise = np.maximum(-rates - 1e-4 - 1e-6 * np.abs(rates).max(), 0)
    return float(np.sum(slopes**2 / (2 * np.maximum(rates, 0) + slopes + 1e-300) + rise))


def climb(heights: Heights, start: np.ndarray, is_final: bool = False) -> Peak:
    """Under `is_final`, the curvature is taken with more care."""
    slopes = _Slopes(heights, len(start))
    peak = Peak(start, float(heights(start[None])[0]), np.zeros((len(start),) * 2), not len(start))
    if not len(start) or peak.height == -math.inf:
        return peak
    peak = _by_trust_regions(slopes, peak)
    if not peak.converged or peak.is_cornered:  # as on an edge that is not square to the axes
        for _ in range(3):
            peak, before = _by_simplex(heights, peak), peak.height
            if peak.height < before + 1e-6:
                break
        peak = _by_trust_regions(slopes, peak)
        peak = peak._replace(converged=peak.converged or (peak.is_cornered and peak.height < before + _NEAR))
    if not is_final or peak.is_cornered:
        return peak
    coarse, fine = (slopes.at(peak.point, peak.height, share)[1] for share in (2.0, 1.0))
    wide, narrow = (np.einsum("ij,jk,ik->i", slopes.axes, each, slopes.axes) for each in (coarse, fine))
    return peak._replace(curvature=(4 * fine - coarse) / 3, is_quadratic=bool((wide < 1.3 * narrow).all()))


def _best_step(gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    """The top of the quadratic within a ball. scipy's solvers of this fail at a saddle, where the gradient is 0."""
    rates, directions = np.linalg.eigh(curvature)
    slopes = directions.T @ gradient
    if rates[0] > 0 and np.linalg.norm(slopes / rates) <= radius:
        return np.asarray(directions @ (slopes / rates))
    rates = rates - min(rates[0], 0)
    low, high = np.array([1e-30, 1]) * (np.linalg.norm(slopes) / radius + 1e-200)
    for _ in range(40):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if np.linalg.norm(slopes / (rates + middle)) > radius else (low, middle)
    step = slopes / (rates + high)
    step[0] = math.copysign(math.sqrt(max(radius**2 - step[1:] @ step[1:], 0)), step[0])
    return np.asarray(directions @ step)


def _by_trust_regions(slopes: _Slopes, peak: Peak) -> Peak:
    point, height, radius, idle, is_new = peak.point, peak.height, 1.0, 0, True
    slopes.follow(slopes.at(point, height)[1], height)
    for _ in range(_MOST_TURNS):
        if is_new:
            gradient, curvature = slopes.at(point, height)
            slopes.follow(curvature, height)
            gain = _gain(gradient, curvature)
        if gain < _SETTLED or idle > (3 if gain < _NEAR else 20) or slopes.is_cornered:
            break
        step = _best_step(gradient, curvature, radius)
        there, length = float(slopes.heights(point[None] + step)[0]), float(np.linalg.norm(step))
        share = (there - height) / max(float(gradient @ step - step @ curvature @ step / 2), 1e-300)
        radius = length / 4 if not share > 0.25 else min(2 * radius, _LONGEST) if share > 0.75 else radius
        idle, is_new = 0 if there > height + _SETTLED else idle + 1, there > height
        point, height = (point + step, there) if is_new else (point, height)
    return Peak(point, height, curvature, gain < _NEAR and not slopes.is_cornered, is_cornered=slopes.is_cornered)


def by_coordinates(heights: Heights, start: np.ndarray, moved: np.ndarray) -> Peak:
    """Bring these coordinates to about their best, one at a time. That sets scales before a ridge is followed."""
    point, height, axes = start, float(heights(start[None])[0]), np.eye(len(start))
    for shifts in ((-4, -2, -1, 1, 2, 4), (-1, -0.4, 0.4, 1), (-0.4, -0.15, 0.15, 0.4)):
        for i in moved:
            if (found := heights(tried := point + np.outer(shifts, axes[i]))).max() > height:
                point, height = tried[found.argmax()], float(found.max())
    return Peak(point, height, np.zeros_like(axes), False)


def _by_simplex(heights: Heights, peak: Peak) -> Peak:
    return peak._replace(**by_simplex(heights, peak.point, 0.05, 1e-8, 300))


def by_simplex(heights: Heights, start: np.ndarray, width: float, enough: float, budget: int) -> dict[str, Any]:
    """The `point` and the `height` that Nelder and Mead's search finds, in so many turns for each parameter."""
    simplex = start + np.vstack([np.zeros(len(start)), width * np.eye(len(start))])
    options = {"initial_simplex": simplex, "fatol": enough, "xatol": width, "maxfev": budget * len(start)}
    found = optimize.minimize(lambda u: -max(heights(u[None])[0], -1e300), start, (), "Nelder-Mead", options=options)
    return {"point": found.x, "height": -float(found.fun) if found.fun < 1e300 else -math.inf}
