"""What a range of paths adds up to, and how two ranges merge."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


def merge_moments(count_a: int, a: Any, count_b: int, b: Any) -> np.ndarray:
    """Merge arrays whose last axis is the mean, the sum of squared deviations, the minimum and the maximum."""
    if not count_a or not count_b:
        return np.asarray(a if count_a else b)
    share, merged = count_b / (count_a + count_b), np.empty_like(a)
    with np.errstate(all="ignore"):
        gap = b[..., 0] - a[..., 0]
        merged[..., 0] = np.where(np.isfinite(gap), a[..., 0] + gap * share, a[..., 0] + b[..., 0])
        merged[..., 1] = a[..., 1] + b[..., 1] + gap * gap * (count_a * share)
    merged[..., 2], merged[..., 3] = np.minimum(a[..., 2], b[..., 2]), np.maximum(a[..., 3], b[..., 3])
    return merged


@dataclass(frozen=True)
class Tally:
    """Counts and moments over some paths."""

    paths: int
    exits: int
    broken: int
    first_broken: float
    replaced: int
    live_steps: int
    moments: np.ndarray | None  # (times, outputs, 4)
    stopped: int = 0
    stop_moments: np.ndarray | None = None

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.paths + other.paths,
            self.exits + other.exits,
            self.broken + other.broken,
            min(self.first_broken, other.first_broken),
            self.replaced + other.replaced,
            self.live_steps + other.live_steps,
            None if self.moments is None else merge_moments(self.paths, self.moments, other.paths, other.moments),
            self.stopped + other.stopped,
            merge_moments(self.stopped, self.stop_moments, other.stopped, other.stop_moments),
        )


def tally_of(job: Any, moments: np.ndarray | None, stop_times: np.ndarray | None) -> Tally:
    """The tally of a finished job."""
    first_broken = job.first_broken if job.broken else math.inf
    times = () if stop_times is None else stop_times[~np.isnan(stop_times)]
    spread = (
        np.array([np.mean(times), np.var(times) * len(times), np.min(times), np.max(times)]) if len(times) else None
    )
    return Tally(
        job.paths, job.exits, job.broken, first_broken, job.replaced, job.live_steps, moments, len(times), spread
    )


def total(tallies: Iterable[Tally]) -> Tally:
    """The sum, along a fixed binary tree. Summing aligned runs of 2^k first gives the same bits."""
    stack: list[Tally] = []
    for count, tally in enumerate(tallies, 1):
        while count % 2 == 0:
            tally, count = stack.pop() + tally, count // 2
        stack.append(tally)
    result = stack.pop()
    while stack:
        result = stack.pop() + result
    return result
