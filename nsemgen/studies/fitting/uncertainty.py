"""What the data leave open: the covariance, parameters that are flat or on an edge, and intervals."""

from __future__ import annotations

import math

import numpy as np

from nsemgen.studies.fitting.climbing import WEAK, Peak, free_covariance
from nsemgen.studies.fitting.landscape import Landscape

FLAT, EDGE = "flat", "edge"
_FAR = 2.0  # in free coordinates: how far away a weak parameter is looked at
_CLEAR, _OPEN = 7.0, 45.0  # shifts: beyond which a level profile stays so; and the longest


def _starts(peak: Peak, i: int, shift: float) -> list[np.ndarray]:
    """From which to climb with one coordinate shifted: along the ridge, or straight across."""
    column = free_covariance(peak.curvature)[i]
    return [peak.point + np.clip(shift * column / column[i], -8, 8), peak.point]


def troubles(landscape: Landscape, peak: Peak) -> dict[int, str]:
    """The parameters in which the likelihood, at its best over the others, does not fall away on both sides."""
    errors = np.sqrt(np.diag(free_covariance(peak.curvature))).tolist()
    return {i: kind for i, error in enumerate(errors) if (kind := _trouble(landscape, peak, i, error))}


def _trouble(landscape: Landscape, peak: Peak, i: int, error: float) -> str:
    own, axis = landscape.ranges[i], np.eye(len(peak.point))[i]
    if peak.is_cornered:
        beside = peak.point + np.outer([-1, 1], axis) * (min(error, 1) if peak.error else 1e-4)
        return EDGE * bool(np.isinf(landscape.heights(beside)).any())
    if error <= WEAK and peak.is_quadratic:
        return ""
    shifts = np.array([-1, 1]) * (_FAR if error > WEAK else 0.3)
    falls = [peak.height - landscape.profile(peak, i, peak.point[i] + d, _starts(peak, i, d))[0] for d in shifts]
    level = [end for end, fall in zip(own[:2], falls, strict=True) if fall < landscape.resolution]
    if len(level) == 2 and peak.curvature[i, i] < 0.1:  # it may be so near an end that only a long way in tells
        away = [landscape.heights(peak.point + np.outer(side * np.arange(4, 40, 4), axis)).min() for side in (-1, 1)]
        level = [end for end, height in zip(own[:2], away, strict=True) if height > peak.height - 2] or level
    return "" if not level else EDGE if len(level) == 1 and math.isfinite(level[0]) else FLAT


def covariance(landscape: Landscape, peak: Peak, trouble: dict[int, str]) -> np.ndarray:
    """In the parameters' own terms. One on an edge is held there and has NaN; a flat one has an infinite variance."""
    size = len(peak.point)
    found, kept = np.full((size, size), np.nan), [i for i in range(size) if trouble.get(i) != EDGE]
    if peak.is_cornered and not peak.error:
        return found
    is_flat = np.array([trouble.get(i) == FLAT for i in range(size)])
    curvature = peak.curvature + np.diag(is_flat * (1e-3 * np.abs(np.diag(peak.curvature)) + 1))
    slopes = np.array([each.slope(u) for each, u in zip(landscape.ranges, peak.point.tolist(), strict=True)])
    found[np.ix_(kept, kept)] = free_covariance(curvature[np.ix_(kept, kept)]) * np.outer(slopes[kept], slopes[kept])
    found[is_flat], found[:, is_flat] = np.nan, np.nan
    found[is_flat, is_flat] = np.inf
    return found


def interval_end(landscape: Landscape, peak: Peak, i: int, side: int, root: float) -> tuple[float, float]:
    """Where the profile has fallen by root²/2, or else the end of the range; and the greatest height on the way."""
    own, centre, top = landscape.ranges[i], float(peak.point[i]), peak.height
    shift = min(root * math.sqrt(free_covariance(peak.curvature)[i, i]), 1.0)
    near, far = (0.0, 0.0), (math.inf, math.inf)  # each is a shift, and its root
    last, way = peak.point, _starts(peak, i, side * shift)[0] - peak.point
    clear = _CLEAR + max(side * (landscape.start[i] - centre), 0)  # from an edge, it is a long way in
    for _ in range(16 if peak.error else 80):
        starts = [last + way * (shift - near[0]) / max(abs(way[i]), 1e-300), last]
        height, point = landscape.profile(peak, i, centre + side * shift, starts)
        reached, top = math.sqrt(2 * max(peak.height - height, 0)), max(top, height)
        if abs(reached - root) < (0.1 if peak.error else 1e-4) or far[0] - near[0] < 1e-7 * shift:
            shift += (root / reached - 1) * min(shift, 1) if abs(reached - root) < 0.1 else 0
            break
        if reached > root:
            far = shift, reached
        elif shift >= _OPEN or (shift > clear and reached**2 - near[1] ** 2 < 10 * landscape.resolution):
            return own[side > 0], top
        else:
            near, last, way = (shift, reached), point, point - last
        if far[0] == math.inf:
            shift = min(shift * min(1.02 * root / max(reached, 1e-9), 2.5), shift + 3)
        else:
            share = (root - near[1]) / (far[1] - near[1]) if far[1] < math.inf else 0.5
            shift = near[0] + (far[0] - near[0]) * min(max(share, 0.03 if far[0] < 2 else 0.3), 0.97)
    return own.value(centre + side * shift), top
