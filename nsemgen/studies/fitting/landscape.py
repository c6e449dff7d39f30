"""The log-likelihood over the free coordinates of the parameters to fit: its peak, and its profiles."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from nsemgen.studies.fitting import surface
from nsemgen.studies.fitting.climbing import WEAK, Heights, Peak, by_coordinates, by_simplex, climb, free_covariance
from nsemgen.studies.fitting.method import Method, Score
from nsemgen.studies.fitting.particles import Effort, Particles
from nsemgen.studies.fitting.ranges import FARTHEST, Range
from nsemgen.symbolic.numeric import Values

_SEARCHING, _MOST_SEARCHING, _MOST_SETTLING, _MOST_IN_ALL_ROWS = 1000, 8000, 200_000, 2 * 10**7  # particles
_FAR_STARTS = 4, -4, 9, -9, 16, -16  # as powers of e
_MOST_STARTS, _MOST_CLIMBS = 18, 4  # the second is for a method that is not brief
_NOISE = 0.2  # that of one pass, which the number of particles aims at


class Landscape:
    """For a method with no noise. `best` is the highest point so far, and `tick` is told of each new height.

    With a `log_prior`, the heights are those of a posterior.
    """

    resolution = 1e-3  # two heights that are closer count as one

    def __init__(self, method: Method, values: Values, free: Sequence[sp.Symbol], ranges: Sequence[Range], seed: int):
        self.method, self.fixed, self.free, self.ranges, self.seed = method, values, free, ranges, seed
        self.generator = np.random.default_rng(seed)
        self.start = np.array([each.coordinate(values[p]) for p, each in zip(free, ranges, strict=True)])
        self.best: tuple[float, np.ndarray] = -math.inf, self.start
        self.tick: Callable[[int], None] | None = None
        self.log_prior: Heights | None = None

    def values(self, point: np.ndarray) -> Values:
        """Those of all the parameters."""
        moved = zip(self.free, self.ranges, point.tolist(), strict=True)
        return {**self.fixed, **{p: np.float64(each.value(u)) for p, each, u in moved}}

    def scores(self, points: Sequence[Values]) -> Iterable[Score]:
        """At values that are valid."""
        return (self.method.score(values, 0) for values in points)

    def heights(self, points: np.ndarray, roughly: bool = False) -> np.ndarray:
        """−∞ where the model is not valid."""
        found, values = np.full(len(points), -math.inf), [self.values(point) for point in points]
        is_near = np.abs(points - self.start).max(axis=1, initial=0) < FARTHEST
        valid = [k for k, each in enumerate(values) if is_near[k] and not self.method.fault(each)]
        for k, score in zip(valid, self.scores([values[k] for k in valid]), strict=True):
            found[k] = score.guide if roughly and score.fault else score.value
            if score.value > self.best[0]:
                self.best = score.value, points[k].copy()
        if self.tick is not None:
            self.tick(len(points))
        return found if self.log_prior is None else found + self.log_prior(points)

    def peak(self, start: np.ndarray, curvature: np.ndarray | None = None) -> Peak:
        """The maximum. Next to the end of a range all is flat, so a weak parameter is also tried far away."""
        for _ in range(4):
            peak = climb(self.heights, start, is_final=True)
            weak = np.flatnonzero(np.diag(peak.curvature) < 0.5)
            far = [peak.point + d * np.eye(len(start))[i] for i in weak for d in range(-24, 25, 2)]
            if not far or (heights := self.heights(np.array(far))).max() < peak.height + self.resolution:
                break
            start = far[int(heights.argmax())]
        return peak

    def from_afar(self, best: Peak, doubtful: Sequence[int]) -> Peak:
        """What looks flat may be a ridge or a plateau. So start again, with these parameters at other magnitudes."""
        start, axes = self.start, np.eye(len(self.start))
        moves = [axes[i] * (self.ranges[i].times(start[i], far) - start[i]) for far in _FAR_STARTS for i in doubtful]
        swept = (
            by_coordinates(self.heights, start + move, np.flatnonzero(move == 0))
            for move in [0 * start, *moves[:_MOST_STARTS]]
        )
        for near in sorted(swept, key=lambda each: -each.height)[: None if self.method.is_brief else _MOST_CLIMBS]:
            if (peak := self.peak(near.point)).height > best.height + self.resolution:
                best = peak
                if peak.converged and (np.diag(free_covariance(peak.curvature)) <= WEAK**2).all():
                    break
        return best

    def profile(self, peak: Peak, i: int, u: float, starts: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """The maximum with one coordinate held, from the best of some starts; and where it is."""

        def heights(points: np.ndarray) -> np.ndarray:
            return self.heights(np.insert(points, i, u, axis=1))

        rests = np.delete(np.array(starts), i, axis=1)
        rest = next((rest for rest in rests if heights(rest[None])[0] > peak.height - 5), None)
        rest = rests[heights(rests).argmax()] if rest is None else rest
        found = self._peak_of_rest(heights, rest, np.delete(np.delete(peak.curvature, i, 0), i, 1))
        return found.height, np.insert(found.point, i, u)

    def _peak_of_rest(self, heights: Heights, start: np.ndarray, curvature: np.ndarray) -> Peak:
        return climb(heights, start)

    def afresh(self, seed: int) -> Landscape:
        """A copy whose draws do not depend on what this one has drawn."""
        other = copy.copy(self)
        other.generator = np.random.default_rng(seed)
        return other


class NoisyLandscape(Landscape):
    """For a particle filter. Unless `particles` is set, it takes as many as keep the noise down."""

    method: Particles
    particles: int | None = None
    resolution = 0.15

    def scores(self, points: Sequence[Values]) -> list[Score]:
        """Each with a seed of its own."""
        seeds = self.generator.integers(2**63, size=len(points)).tolist()
        return self.method.scores(list(zip(points, seeds, strict=True)), self.method.effort)

    def _prepare(self, point: np.ndarray, most: int) -> float:
        """Check the steps here, and choose the particles. Return the noise of a pass."""
        method, count = self.method, self.particles or self.method.effort.particles
        method.effort = method.checked(self.values(point), replace(method.effort, particles=count))
        noise = np.std(np.maximum(self.heights(np.tile(point, (8, 1)), roughly=True), -1e100), ddof=1)
        if self.particles is None:
            most = max(min(most, _MOST_IN_ALL_ROWS // len(method.series.times)), _SEARCHING)
            count = int(np.clip(count * (noise / _NOISE) ** 2, count, most))
        noise *= math.sqrt(method.effort.particles / count)
        method.effort = replace(method.effort, particles=count, patience=30 * method.trials + 1000)
        return float(noise)

    def approach(self, start: np.ndarray, curvature: np.ndarray | None) -> Peak:
        """Come within a standard error or so. `curvature` is a guess, which says that the start is near."""
        method, generator, near = self.method, self.generator, None
        method.effort = Effort(min(self.particles or _SEARCHING, _MOST_SEARCHING))
        if curvature is not None:
            self._prepare(start, _MOST_SEARCHING)
            near = surface.approach(self.heights, start, surface.axes_of(curvature), generator)
        if near is None or not near.converged:
            self.heights(start[None])
            method.effort = replace(method.effort, patience=30 * method.trials + 1000)
            for width in (0.7, 0.3):
                start = by_simplex(lambda points: self.heights(points, roughly=True), start, width, 1.0, 40)["point"]
            self._prepare(start, _MOST_SEARCHING)
            near = surface.approach(self.heights, start, 0.1 * np.eye(len(start)), generator)
        return near

    def peak(self, start: np.ndarray, curvature: np.ndarray | None = None) -> Peak:
        """The maximum of cubics that are fitted to clouds of passes."""
        if (near := self.approach(start, curvature)).height == -math.inf:
            return near
        generator = self.generator
        peak = surface.settle(self.heights, near._replace(error=self._prepare(near.point, _MOST_SETTLING)), generator)
        return self._measured(self.heights, peak)

    def _measured(self, heights: Heights, peak: Peak) -> Peak:
        """With the height from passes at the point itself. The mean of their exponentials is unbiased."""
        found = heights(np.tile(peak.point, (24, 1)))
        if found.max() == -math.inf:
            return peak._replace(height=-math.inf)
        weights = np.exp(found - found.max())
        error = weights.std(ddof=1) / weights.mean() / math.sqrt(len(found))
        return peak._replace(height=float(found.max() + np.log(weights.mean())), error=float(error))

    def _peak_of_rest(self, heights: Heights, start: np.ndarray, curvature: np.ndarray) -> Peak:
        peak = Peak(start, -math.inf, curvature, True)
        if len(start):
            peak = surface.approach(heights, start, surface.axes_of(curvature), self.generator)
            peak = surface.settle(heights, peak, self.generator, care=0.3) if peak.converged else peak
        return self._measured(heights, peak)
