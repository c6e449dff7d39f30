"""The levels of one multilevel estimate: what their samples say, and where the next ones should go.

Level l has 4 · 2^l steps, and a tolerance 4^l times finer. So steps that are split get shorter with the level too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nsemgen.studies.estimating.sampling import TAIL, Sample

FIRST_STEPS, MOST_LEVEL, PILOT = 4, 14, 1024
_EVENTS = 30  # a sample is trusted once it has this many times its kurtosis: for a condition, so many events
_BIAS_SHARE, _GROWTH = 0.4, 4  # of the tolerance; and of a level's paths in one round
_SLOWEST = 1 / (math.sqrt(2) - 1)  # what is left after a correction, over that correction, at the order ½

Key = tuple[int, bool]  # a level, and whether the sample is of its difference from the level before


class Finding(NamedTuple):
    """For each quantity. `error` bounds the sampling error and the bias together."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    error: np.ndarray
    is_sparse: np.ndarray  # whether too few paths have told it anything


@dataclass
class Levels:
    """`is_random` and `is_condition` speak of each quantity. With `is_exact`, one level has no bias."""

    z: float
    is_random: np.ndarray
    is_condition: np.ndarray
    is_exact: bool
    samples: dict[Key, Sample] = field(default_factory=dict)
    is_slope: bool = False  # differences of runs may well be 0 on every path
    base: int = 0
    top: int = 0

    def count(self, key: Key) -> int:
        """How many paths a sample has."""
        return self.samples[key].moments.count if key in self.samples else 0

    def cost(self, key: Key) -> float:
        """The work for each path of a sample; a guess, if it has none yet."""
        if key in self.samples:
            return self.samples[key].work / self.count(key)
        below = [self.cost(other) * 2 ** (key[0] - other[0]) for other in self.samples]
        return max([FIRST_STEPS * 2.0 ** key[0], *below])

    @property
    def pilot(self) -> dict[Key, int]:
        """The first paths."""
        keys = [(0, False)] + [(1, True), (2, True), (1, False)] * (not self.is_exact)
        return dict.fromkeys(keys, PILOT if self.is_random.any() else 1)

    def add(self, key: Key, sample: Sample) -> None:
        """Take in more paths. A finer level counts from the time that it has its pilot."""
        self.samples[key] = self.samples[key] + sample if key in self.samples else sample
        while self.count((self.top + 1, True)) >= min(self.pilot.values()):
            self.top += 1

    def _mean(self, key: Key) -> np.ndarray:
        return self.samples[key].moments.finish("mean")

    def _spread(self, key: Key) -> tuple[np.ndarray, np.ndarray]:
        """The sample's variance, and its kurtosis; 0 and ∞ where all its values are the same."""
        sample = self.samples[key]
        variance = np.where(self.is_random, np.nan_to_num(sample.moments.finish("var"), posinf=np.inf), 0)
        with np.errstate(all="ignore"):
            return variance, np.where(variance > 0, sample.fourth / variance / variance / self.count(key), np.inf)

    def _variance(self, key: Key) -> np.ndarray:
        """A difference is often 0 on most paths. So it is credited with one more path of the quantity's own size."""
        variance, (whole, kurtosis) = self._spread(key)[0], self._spread((self.base, False))
        with np.errstate(all="ignore"):
            unseen = np.where(
                whole > 0, whole * np.minimum(kurtosis, self.count((self.base, False))), self.is_condition
            )
        return variance + key[1] * self.is_random * unseen / self.count(key)

    def _weights(self, base: int) -> dict[Key, float]:
        """The last difference counts twice, which takes out a bias of the first order."""
        return {(base, False): 1.0} | {(k, True): 1.0 + (k == self.top) for k in range(base + 1, self.top + 1)}

    def _bias(self) -> tuple[np.ndarray, np.ndarray]:
        """What the last two differences say is left, and its standard error."""
        if self.top < 2:
            return np.full(len(self.is_random), 0.0 if self.is_exact else np.inf), np.zeros(len(self.is_random))
        last, before = (self.top, True), (self.top - 1, True)
        noise = np.sqrt(self._variance(last) / self.count(last) + self._variance(before) / self.count(before) / 4)
        gap = self._mean(last) - self._mean(before) / 2
        is_slow = (gap * self._mean(last) > 0) & (abs(gap) > 2 * noise)  # they shrink by less than half
        return np.where(is_slow, np.maximum(abs(gap), (_SLOWEST - 1) * abs(self._mean(last))), abs(gap)), noise

    def finding(self) -> Finding:
        """The estimate so far."""
        weights, base = self._weights(self.base), (self.base, False)
        value = sum(weight * self._mean(key) for key, weight in weights.items())
        stderr = np.sqrt(sum(weight**2 * self._variance(key) / self.count(key) for key, weight in weights.items()))
        (variance, kurtosis), bias, count = self._spread(base), self._bias()[0], self.count(base)
        is_blind = (value == 0) & ~self.is_condition & (not self.is_slope)
        # What no path has shown may still come on a share of them.
        share = -math.log(math.erfc(self.z / math.sqrt(2))) / count
        unseen = share * np.where(self.is_condition, 1, np.where(is_blind, np.inf, abs(value)))
        is_flat = self.is_random & (variance == 0)
        is_few = self.is_random & (variance > 0) & (_EVENTS * kurtosis > count)
        with np.errstate(all="ignore"):
            widening = np.where(is_few, self.z**2 * np.sqrt(variance * np.minimum(kurtosis, count)) / count, 0)
        error = self.z * stderr + bias + np.where(is_flat, unseen, widening)
        return Finding(np.asarray(value), stderr, bias, error, is_few | (is_flat & is_blind))

    def tail_index(self) -> np.ndarray:
        """Hill's estimate of α, where the chance of a deviation past y falls as y^−α; ∞ for a light tail."""
        largest = self.samples[self.base, False].largest
        with np.errstate(all="ignore"):
            index = 1 / np.log(largest[:, 1:] / largest[:, :1]).mean(axis=1) if largest.shape[1] == TAIL else np.inf
        is_telling = (largest[:, 0] > 0) & (self.count((self.base, False)) >= 20 * TAIL)
        return np.where(is_telling & (index > 0), index, np.inf)

    def plan(self, tolerance: np.ndarray, unmet: np.ndarray) -> tuple[dict[Key, int], float]:
        """The paths that each sample should gain next, and the work that seems to be needed in all."""
        found, (bias, noise) = self.finding(), self._bias()
        if (unmet & (bias > _BIAS_SHARE * tolerance) & (bias > 2 * noise)).any() and self.top < MOST_LEVEL:
            count, key = min(self.pilot.values()), (self.top + 1, True)
            return {key: count, (self.top, False): count}, 2 * count * self.cost(key)
        if not self.is_random.any():
            return {}, math.inf
        with np.errstate(all="ignore"):
            room = np.maximum(tolerance - np.where(bias > 2 * noise, bias, 0), tolerance / 2)
            plans = {base: self._needed(base, room, unmet) for base in self._bases()}
        base = min(plans, key=lambda base: self._work(plans[base]))
        wanted = plans[base]
        if self.count((base, False)) * _GROWTH >= self.count((self.base, False)):
            self.base = base  # until then, the old base says more
        if (found.is_sparse & unmet).any() or not np.isfinite(self._work(wanted)):
            wanted[self.base, False] = max(wanted.get((self.base, False), 0), _GROWTH * self.count((self.base, False)))
        work = self._work(wanted)
        # They are short of the aim by chance, or by a bias that only more paths can show.
        least = 1.0 if any(need > 1.1 * self.count(key) for key, need in wanted.items()) else 1.3
        targets = {
            key: min(max(need, least * self.count(key)), _GROWTH * self.count(key)) for key, need in wanted.items()
        }
        return {
            key: -(-int(n - self.count(key)) // 256) * 256 for key, n in targets.items() if n >= self.count(key) + 1
        }, work

    def _bases(self) -> Sequence[int]:
        return [k for k in range(max(self.top, 1)) if self.count((k, False))]

    def _work(self, wanted: dict[Key, float]) -> float:
        return sum(max(need - self.count(key), 0) * self.cost(key) for key, need in wanted.items())

    def _needed(self, base: int, room: np.ndarray, unmet: np.ndarray) -> dict[Key, float]:
        """The cheapest numbers of paths for which the sampling error, and that of the bias, fit in `room`."""
        weights = self._weights(base)
        # The bias that is read off has noise of its own, which is paid for as if it were more weight.
        for key, extra in (((self.top, True), 0.5), ((self.top - 1, True), 0.25)) if self.top >= 2 else ():
            weights[key] = weights.get(key, 0.0) + extra
        sizes = {key: weight * np.sqrt(self._variance(key)) for key, weight in weights.items()}
        scale = sum(size * math.sqrt(self.cost(key)) for key, size in sizes.items()) * (self.z / room) ** 2
        needs = {
            key: np.nan_to_num(size * scale / math.sqrt(self.cost(key)), posinf=np.inf) for key, size in sizes.items()
        }
        return {key: float(need[unmet].max()) for key, need in needs.items()}
