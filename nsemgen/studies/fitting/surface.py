"""The maximum of a noisy function: fit a polynomial to a cloud of its values, move, reshape the cloud, and repeat.

A particle filter is not smooth even under a fixed seed, so no differences are taken of it.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from nsemgen.studies.fitting.climbing import Heights, Peak

_MOST_MOVES, _MOST_CLOUDS = 30, 12
_WIDEST, _WIDEST_CLOUD = 0.8, 1.0  # the longest axis, and the farthest point of a last cloud
_PLACE, _SHAPE = 0.04, 0.08  # the noise that is aimed at: in the maximum, in standard errors; in the curvature


class _Polynomial(NamedTuple):
    """About a centre, in units of a cloud's axes."""

    height: float
    gradient: np.ndarray
    curvature: np.ndarray
    noise: float
    errors: tuple[float, float, float]  # the largest, of the first three


def _terms(size: int, is_cubic: bool) -> list[tuple[int, ...]]:
    found = [t for degree in range(4) for t in itertools.combinations_with_replacement(range(size), degree)]
    return [t for t in found if len(t) < 3 or (is_cubic and len(set(t)) <= (3 if size <= 4 else 1))]


def _fitted(places: np.ndarray, heights: np.ndarray, is_cubic: bool) -> _Polynomial | None:
    """None if too few heights are finite."""
    size, is_finite = places.shape[1], np.isfinite(heights)
    terms, places, heights = _terms(size, is_cubic), places[is_finite], heights[is_finite]
    if len(heights) < max(len(terms) + 3, 0.4 * len(is_finite)):
        return None
    design = np.stack([places[:, list(term)].prod(axis=1) for term in terms], axis=1)
    inverse = np.linalg.pinv(design)
    weights = inverse @ heights
    noise = math.sqrt(np.sum((heights - design @ weights) ** 2) / (len(heights) - len(terms)))
    errors, curvature = noise * np.linalg.norm(inverse, axis=1), np.zeros((size, size))
    squares = [k for k, term in enumerate(terms) if len(term) == 2]
    for k in squares:
        curvature[terms[k]] -= weights[k]
    largest = errors[0], errors[1 : 1 + size].max(), 2 * errors[[k for k in squares if len(set(terms[k])) == 1]].max()
    return _Polynomial(weights[0], weights[1 : 1 + size], curvature + curvature.T, noise, largest)


def _cloud(size: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """Opposite pairs: most at the radius 1, and some nearer."""
    directions = generator.normal(size=(-(-count // 2), size))
    radii = np.resize([1, 0.15, 1, 0.55, 1], len(directions))
    half = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    return np.concatenate([half, -half])


def _radius(size: int, noise: float) -> float:
    """In standard errors: wide enough for the fall to stand out from the noise."""
    return min(math.sqrt(2 * max(0.75 * math.sqrt(size), 5 * noise)), 4 * size**0.25)


def _step(fitted: _Polynomial) -> np.ndarray:
    rates, directions = np.linalg.eigh(fitted.curvature)
    return np.asarray(directions @ (directions.T @ fitted.gradient / np.maximum(rates, 0.25)))


def _capped(axes: np.ndarray, longest: float = _WIDEST) -> np.ndarray:
    """Axes, as columns, none of which is too long."""
    left, lengths, _ = np.linalg.svd(axes)
    return np.asarray(left * np.minimum(lengths, longest))


def axes_of(curvature: np.ndarray) -> np.ndarray:
    """Those of one standard error."""
    rates, directions = np.linalg.eigh(curvature)
    return np.asarray(directions / np.sqrt(np.maximum(rates, _WIDEST**-2)))


def approach(heights: Heights, start: np.ndarray, axes: np.ndarray, generator: np.random.Generator) -> Peak:
    """Come within a standard error or so. The peak's error is the noise of one height."""
    point, size, noise, height = start, len(start), 0.0, -math.inf
    for _ in range(_MOST_MOVES):
        places = _radius(size, min(noise, 1)) * _cloud(size, 2 * len(_terms(size, False)) + 8, generator)
        if (fitted := _fitted(places, heights(point + places @ axes.T), False)) is None:
            axes = axes / 3
            continue
        step, (rates, directions) = _step(fitted), np.linalg.eigh(fitted.curvature)
        noise, height = fitted.noise, fitted.height
        if (length := float(np.linalg.norm(step))) > 2:  # beyond the cloud, only a trial can tell
            shares = np.concatenate([[0, 1 / length], 2.0 ** -np.arange(min(math.log2(length), 8))])
            step = step * shares[np.argmax(heights(point + np.outer(shares, axes @ step)))]
        rates = np.where(np.abs(rates - 1) < 2 * fitted.errors[2], np.sqrt(np.abs(rates)), rates)
        point, reshaped = point + axes @ step, _capped(axes @ directions / np.sqrt(np.clip(rates, 0.25, 16)))
        change, axes = np.linalg.svd(np.linalg.solve(axes, reshaped), compute_uv=False), reshaped
        if length < 0.7 + 2 * fitted.errors[1] * size**0.5 < 3 and 0.6 < change.min() <= change.max() < 1.6:
            return Peak(point, height, np.linalg.inv(axes @ axes.T), True, noise)
    return Peak(point, height, np.linalg.inv(axes @ axes.T), False, noise)


def settle(heights: Heights, near: Peak, generator: np.random.Generator, care: float = 1.0) -> Peak:
    """Add clouds until the maximum and the curvature are sure. With less `care`, that is sooner."""
    point, axes, size = near.point, axes_of(near.curvature), len(near.point)
    radius = _radius(size, min(near.error, 3))
    points, values, found = np.empty((0, size)), np.empty(0), near._replace(converged=False)
    for _ in range(_MOST_CLOUDS):
        extent = _capped(radius * axes, _WIDEST_CLOUD)
        new = point + _cloud(size, 2 * len(_terms(size, True)) + 16, generator) @ extent.T
        points, values = np.concatenate([points, new]), np.concatenate([values, heights(new)])
        for turn in range(4):
            places = np.linalg.solve(axes, (points - point).T).T
            is_close = np.linalg.norm(np.linalg.solve(extent, (points - point).T), axis=0) < 1.4
            is_close[-len(new) :] = True
            if (fitted := _fitted(places[is_close], values[is_close], True)) is None:
                return found._replace(is_cornered=True)
            step = _step(fitted)
            point = point + axes @ step * min(1, 0.3 / (np.linalg.norm(step) + 1e-300)) * (turn < 3)
        assert fitted is not None
        inverse, (error, place, shape) = np.linalg.inv(axes), fitted.errors
        is_there = fitted.gradient @ step < 0.005 / care + 2 * size * place**2
        found = Peak(
            point, fitted.height, inverse.T @ fitted.curvature @ inverse, bool(is_there and place < 0.2), error
        )
        found = found._replace(is_cornered=bool(np.isinf(values[is_close]).mean() > 0.3))
        if is_there and place * care < _PLACE and shape * care < _SHAPE:
            break
        axes = axes_of(found.curvature) if shape < 0.3 else axes
    return found
