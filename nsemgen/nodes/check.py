"""The check of a large family, by step doubling on a few paths. Like nodes are pooled as samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nsemgen.accuracy import policy
from nsemgen.accuracy.cases import PILOT_SEED
from nsemgen.accuracy.promise import growth_at
from nsemgen.accuracy.refinement import Refinement
from nsemgen.accuracy.search import Price, Trial
from nsemgen.errors import percent
from nsemgen.nodes.paths import Course, Result
from nsemgen.nodes.programs import DRIFT

NANOSECONDS = 10  # of a step of one state of one node, roughly
_SAMPLES, _FEWEST_PATHS, _MOST_PATHS = 2**14, 2, 64  # nodes of all the pilot's paths
_PATCHES = 16  # of each path. Nodes that are near each other are not independent, but whole patches nearly are
_SHARES = np.array([1, 3, 7, 13, 22, 31, 43, 61, 74, 89, 100]) / 100  # of the run; uneven, so that no period hides
_SURE = 3  # standard errors
_SPREAD = 1.5  # tolerances, as for any run

Run = Callable[[Course, np.ndarray], Result]


class TypicalNode:
    """The controller's `Target`. `grid` gives the times of the steps, with each of the run's cut in so many parts."""

    cases = 1

    def __init__(
        self, course: Course, grid: Callable[[int], np.ndarray], run: Run, paths: int, tolerance: float, limit: float
    ) -> None:
        self._grid, self._run, self._tolerance, self.limit, self.spent = grid, run, tolerance, limit, 0.0
        is_random = any(course.programs.system.noise)
        count = int(np.clip(_SAMPLES // course.nodes, _FEWEST_PATHS, _MOST_PATHS)) if is_random else min(paths, 8)
        self._rows = np.linspace(0, paths - 1, count).round().astype(np.int64)
        every = -(-course.nodes * _FEWEST_PATHS // _SAMPLES) | 1  # odd, so that it does not follow a line of a grid
        self._course = replace(course, seed=PILOT_SEED, steps_before=0, every=every)
        self._steps, self._growth = len(grid(1)) - 1, growth_at(1)

    def work(self, refinement: Refinement) -> float:
        """That of one comparison."""
        return 3.0 * NANOSECONDS * self._course.starts[0].size * len(self._rows) * self._steps * refinement.parts

    def fits(self, refinement: Refinement) -> bool:
        """Whether the budget allows the comparison before it."""
        return self.spent + self.work(refinement) / 2 < policy.BUDGET

    def priced(self, refinement: Refinement) -> Price:
        """There is one program."""
        return Price(refinement, self.work(refinement))

    def attempt(self, refinement: Refinement, case: int, earlier: Trial | None) -> Trial:
        """Compare these steps with steps of half their length."""
        times = self._grid(refinement.parts)
        saves = times[np.unique(np.ceil(np.append(0, _SHARES) * (len(times) - 1) - 1e-9)).astype(np.int64)]
        halves = np.insert(times, np.arange(1, len(times)), (times[:-1] + times[1:]) / 2)
        coarse = self._run(replace(self._course, times=times, saves=saves, merges=True), self._rows)
        fine = self._run(replace(self._course, times=halves, saves=saves), self._rows)
        self.spent += self.work(refinement)
        if coarse.nonfinite or fine.nonfinite:
            return Trial(refinement, "some paths stop being finite", 4 * (earlier is None or not fine.nonfinite))
        if self._course.programs.splits and coarse.counts[DRIFT, 0] and self._course.programs.scheme.checked:
            return Trial(refinement, "the drift would carry some nodes out of the box", 2)
        error, noise, fault = max(self._errors(coarse, fine, saves), default=(0.0, 0.0, ""))
        if error <= self.limit:
            return Trial(refinement, bound=0.0)
        factor = min(max(math.sqrt((error + _SURE * noise) / policy.AIM), 1.5), policy.LARGEST_FACTOR)
        return Trial(refinement, fault, factor, error=error)

    def _errors(self, coarse: Result, fine: Result, saves: np.ndarray) -> list[tuple[float, float, str]]:
        """In tolerances: each error that chance does not explain, its standard error, and its words."""
        found, done = [], 0
        named = list(zip(self._course.outputs, self._course.sizes(), strict=True))
        pairs = [each.kept for each in (coarse, fine)]
        if self._course.stop is not None:
            named.append(("the stop time", 1))
            ends = (np.fmin(each.stop_times[:, None], saves)[..., None] - saves[0] for each in (coarse, fine))
            pairs = [np.concatenate(pair, axis=2) for pair in zip(pairs, ends, strict=True)]
        for name, size in named:
            a, b = (np.nan_to_num(each[:, :, done : done + size], posinf=0, neginf=0) for each in pairs)
            for what, errors, noises in _differences(a, b):
                sure = self._growth * (np.abs(errors) - _SURE * noises) / self._tolerance
                k = int(sure.argmax())
                share = percent(self._growth * abs(errors[k]))
                words = f"{what} {name} is off by about {share} of its scale at t = {saves[k]:.3g}"
                found.append((float(sure[k]), float(self._growth * noises[k] / self._tolerance), words))
            done += size
        return found


def _differences(a: np.ndarray, b: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Of two runs, (paths, times, nodes): what differs, by what share of its scale at each time, and its noise."""
    paths, _, nodes = b.shape
    mean, spread = b.mean(axis=(0, 2)), b.std(axis=(0, 2))
    floor = 1e-9 * np.abs(b).max() + 1e-300
    # One output of a few paths has no spread to speak of, so its own size counts too.
    scale = np.maximum(np.maximum(spread, np.ptp(mean)), np.abs(mean).max() * (nodes == 1)) + floor
    edges = np.linspace(0, nodes, min(_PATCHES, nodes) + 1).astype(np.int64)

    def by_patch(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = np.add.reduceat(values, edges[:-1], axis=2) / np.diff(edges)
        means = means.transpose(1, 0, 2).reshape(means.shape[1], -1)
        # What differs from patch to patch is chance only if it differs from path to path too.
        scatter = values - values.mean(axis=0)
        parts = (np.add.reduceat(scatter, edges[:-1], axis=2) / np.diff(edges)) ** 2
        return means.mean(axis=1), np.sqrt(parts.mean(axis=(0, 2)) / max(paths - 1, 1) / (len(edges) - 1))

    gaps, noise = by_patch(a - b)
    found = [("the mean of", gaps / scale, noise / scale)]
    if nodes == 1:
        return found
    gaps, noise = by_patch((a - mean[:, None]) ** 2 - (b - mean[:, None]) ** 2)
    size = 2 * _SPREAD * np.maximum(spread, scale / 10) ** 2
    found.append(("the spread of", gaps / size, noise / size))
    # The mean square of the nodes' own biases, from pairs of paths. A front that is in the wrong place shows here.
    d = a - b
    squares = (d.sum(axis=0) ** 2 - (d * d).sum(axis=0)) / (paths * (paths - 1)) if paths > 1 else d[0] ** 2
    chance = (d.var(axis=0, ddof=1) * 2 / paths).mean(axis=1) / math.sqrt(len(edges) - 1) if paths > 1 else 0
    bias = np.sqrt(np.maximum(squares.mean(axis=1) - _SURE * chance, 0))
    return [*found, ("a typical", bias / scale, 0 * bias)]
