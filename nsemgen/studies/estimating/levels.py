"""The levels of one estimate: what their samples say, and where the next ones should go."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from nsemgen.studies.estimating import sobol
from nsemgen.studies.estimating.combining import Key, Way, cheapest_counts, weights_of
from nsemgen.studies.estimating.sampling import TAIL, Sample

MOST_LEVEL = 16
_PILOTS = {Way.PLAIN: 1024, Way.PAIRED: 1024, Way.SOBOL: 24, Way.CONTROLLED: 4096}
_EVENTS = 30  # a sample is trusted once it has this many times its kurtosis: for a condition, so many events
_GROWTH = 3  # of a sample in one round
_LITTLE_WORK = 5e8  # nanoseconds
_SURELY = 2.5  # standard errors
# Of the bias that the order 1 implies, this share is taken out, and as much again is allowed for. That covers every
# order from 1 up.
_TAKEN = 0.6
_SLOWEST = 0.5**0.5  # one difference over the one before, at the order ½


class Finding(NamedTuple):
    """For each quantity. `error` bounds the sampling error and the bias together."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    error: np.ndarray
    is_sparse: np.ndarray  # whether too few paths have told it anything


class Known(NamedTuple):
    """Of one sample: its size, and the variance and the work of each member."""

    size: int
    variance: np.ndarray
    cost: float


@dataclass
class Levels:
    """`is_random` and `is_condition` speak of each quantity. With `is_exact`, one level has no bias."""

    z: float
    is_random: np.ndarray
    is_condition: np.ndarray
    is_exact: bool
    samples: dict[Key, Sample] = field(default_factory=dict)
    is_slope: bool = False  # differences of runs may well be 0 on every path
    top: int = 0

    def count(self, key: Key) -> int:
        """How many members a sample has: paths, or scrambles of Sobol's points."""
        return self.samples[key].moments.count if key in self.samples else 0

    def least(self, way: Way) -> int:
        """The size from which a sample counts."""
        return _PILOTS[way] if self.is_random.any() else 1

    @property
    def pilot(self) -> dict[Key, int]:
        """The first paths."""
        keys = [(0, Way.PLAIN)] + [(1, Way.PAIRED), (2, Way.PAIRED), (2, Way.PLAIN)] * (not self.is_exact)
        return {key: self.least(key[1]) for key in keys}

    def add(self, key: Key, sample: Sample) -> None:
        """Take in more paths."""
        self.samples[key] = self.samples[key] + sample if key in self.samples else sample
        while self.count((self.top + 1, Way.PAIRED)) >= self.least(Way.PAIRED):
            self.top += 1

    @property
    def base(self) -> Key:
        """The largest plain sample."""
        return max((key for key in self.samples if key[1] == Way.PLAIN), key=lambda key: (self.count(key), -key[0]))

    @property
    def plain(self) -> Sample:
        """The plain paths of all levels. The shape of the quantity's law is read from them."""
        return reduce(add, (self.samples[key] for key in sorted(self.samples) if key[1] == Way.PLAIN))

    def _spread(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Its variance, and its kurtosis; 0 and ∞ where all its values are the same."""
        variance = np.where(self.is_random, np.nan_to_num(sample.moments.finish("var"), posinf=np.inf), 0)
        with np.errstate(all="ignore"):
            return variance, np.where(variance > 0, sample.fourth / variance / variance / sample.moments.count, np.inf)

    def known(self) -> dict[Key, Known]:
        """The samples that count. Any may have missed a rare event, so each is credited with one more."""
        plain, base, found = self.plain, self.base, {}
        whole, kurtosis = self._spread(plain)
        with np.errstate(all="ignore"):
            event = np.where(whole > 0, whole * np.minimum(kurtosis, plain.moments.count), self.is_condition)
        for key in sorted(self.samples):
            if key == base or (key[0] <= self.top and self.count(key) >= self.least(key[1])):
                count, points = self.count(key), sobol.POINTS if key[1] == Way.SOBOL else 1
                variance = self._spread(self.samples[key])[0] * (1 + 4 / count)  # as Student's t is wider than normal
                if key[1] == Way.PLAIN:  # or those that saw fewest events would weigh most
                    variance = np.where(count < _EVENTS * kurtosis, whole, variance)
                variance = variance + self.is_random * event / points**2 / count
                found[key] = Known(count, variance, self.samples[key].work / count)
        return found

    @staticmethod
    def _aims(top: int) -> np.ndarray:
        """The value, which is the finest mean, extrapolated; and the differences that check it."""
        means = np.eye(top + 1)
        if top < 2:
            return means[-1:]
        taken = _TAKEN * (means[-1] - means[-3]) / 3
        return np.array([means[-1] + taken, taken, (means[-1] - means[-2]) / 10])

    def _measure(self, aims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the standard error of each aim, as (aims, quantities)."""
        known = self.known()
        variances = np.array([each.variance / each.size for each in known.values()]).T
        centre = self.samples[self.base].moments.finish("mean")
        with np.errstate(all="ignore"):
            means = np.array([self.samples[k].moments.finish("mean") - centre * (k[1] != Way.PAIRED) for k in known]).T
            weights = weights_of(list(known), variances, aims)
            values = (weights * means[:, None]).sum(axis=2).T + aims.sum(axis=1)[:, None] * centre
            return np.where(np.isinf(centre), centre, values), np.sqrt((weights**2 * variances[:, None]).sum(axis=2)).T

    def _rises(self) -> np.ndarray:
        """The last three differences between levels, as aims. The last comes first."""
        return np.diff(np.eye(self.top + 1), axis=0)[::-1][:3]

    def _bias(self) -> tuple[np.ndarray, np.ndarray]:
        """A bound on the bias that is left in the value, and the standard error of that."""
        if self.top < 2:
            return np.full(len(self.is_random), 0.0 if self.is_exact else np.inf), np.zeros(len(self.is_random))
        rises = self._rises()
        (rest,), (noise,) = self._measure(rises[:2].sum(axis=0, keepdims=True) / 3)  # what is to come, at the order 1
        (sizes, errors), (gaps, gap_errors) = self._measure(rises), self._measure(rises[:-1] - rises[1:] / 2)
        with np.errstate(all="ignore"):
            sure = np.abs(sizes) - _SURELY * errors
            # Where differences shrink by less than half, the sum of those to come is larger.
            is_slow = (gaps * np.sign(sizes[:-1]) > _SURELY * gap_errors) & (sure[:-1] > 0)
            ratio = np.where(is_slow, np.clip(np.abs(sizes[:-1] / sizes[1:]), 0.5, _SLOWEST), 0.5).max(axis=0)
            slowness = 3 * ratio**2 / (1 - ratio**2)
            whole = np.maximum(np.abs(rest) * slowness, sure[0] * ratio / (1 - ratio))
            is_turning = (sure[0] > 0) & (rest * sizes[0] < 0)
            left = whole + _TAKEN * np.abs(rest) * np.where(is_turning, 1, -1)
            left = np.maximum(left, np.abs(gaps[0]) - _SURELY * gap_errors[0])
            return np.maximum(_TAKEN * np.abs(rest), left), np.maximum(_TAKEN, slowness - _TAKEN) * noise

    def finding(self) -> Finding:
        """The estimate so far."""
        ((value,), (stderr,)), bias = self._measure(self._aims(self.top)[:1]), self._bias()[0]
        (variance, kurtosis), count = self._spread(plain := self.plain), plain.moments.count
        is_flat = self.is_flat()
        is_few = self.is_random & (variance > 0) & (_EVENTS * kurtosis > count)
        is_blind = is_flat & (value == 0) & (not self.is_slope)
        # What no path has shown may still come on a share of them.
        share = -math.log(math.erfc(self.z / math.sqrt(2))) / count
        unseen = share * np.where(self.is_condition, 1, np.where(is_blind, np.inf, abs(value)))
        with np.errstate(all="ignore"):
            widening = np.where(is_few, self.z**2 * np.sqrt(variance * np.minimum(kurtosis, count)) / count, 0)
            error = self.z * stderr + bias + np.where(is_flat, unseen, widening)
        return Finding(value, stderr, bias, error, is_few | is_blind)

    def settled(self) -> Levels:
        """Without a last level that has too few paths yet to help."""
        if self.top <= 2:
            return self
        lower = replace(self, top=self.top - 1, samples={k: s for k, s in self.samples.items() if k[0] < self.top})
        ours, theirs = self.finding(), lower.finding()
        is_better = (theirs.error < self.z * ours.stderr) & (
            np.abs(theirs.value - ours.value) < 2 * self.z * ours.stderr
        )
        return lower if is_better.all() else self

    def is_flat(self) -> np.ndarray:
        """Whether every plain path gave the same value, though noise could change it."""
        return np.asarray(self.is_random & (self._spread(self.plain)[0] == 0))

    def tail_index(self) -> np.ndarray:
        """Hill's estimate of α, where the chance of a deviation past y falls as y^−α; ∞ for a light tail."""
        largest = (plain := self.plain).largest
        with np.errstate(all="ignore"):
            index = 1 / np.log(largest[:, 1:] / largest[:, :1]).mean(axis=1) if largest.shape[1] == TAIL else np.inf
        is_telling = (largest[:, 0] > 0) & (plain.moments.count >= 20 * TAIL)
        return np.where(is_telling & (index > 0), index, np.inf)

    def _foreseen(self, top: int, reach: dict[Way, range]) -> dict[Key, Known]:
        """The samples that count, and guesses at those that could be drawn, from the nearest of their way."""
        known = self.known()
        found = dict(known)
        for way in {way for _, way in known}:
            for level in (k for k in range(top + 1) if k in reach[way] and (k, way) not in known):
                near = min((k for k, other in known if other == way), key=lambda k: (abs(k - level), -k))
                _, variance, cost = known[near, way]
                if way == Way.PAIRED and (near - 1, way) in known:
                    with np.errstate(all="ignore"):
                        variance = variance * np.clip(np.nan_to_num(variance / known[near - 1, way].variance), 0.25, 1)
                found[level, way] = Known(0, variance, cost * 2.0 ** (level - near))
        return dict(sorted(found.items()))

    def _needs(
        self, top: int, room: np.ndarray, unmet: np.ndarray, reach: dict[Way, range]
    ) -> tuple[dict[Key, float], float]:
        """The sizes of the samples with which the noise fits in `room`, and the work that is then left to do."""
        foreseen = self._foreseen(top, reach)
        have, variances, costs = map(np.array, zip(*foreseen.values(), strict=True))
        counts = cheapest_counts(list(foreseen), variances.T[unmet], costs, have, self._aims(top), room[unmet] / self.z)
        pilot = self.least(Way.PAIRED) * foreseen[top, Way.PAIRED].cost if top > self.top else 0.0
        return dict(zip(foreseen, counts.tolist(), strict=True)), pilot + float(np.maximum(counts - have, 0) @ costs)

    def precaution(self, tolerance: np.ndarray, spent: float, reach: dict[Way, range]) -> dict[Key, int]:
        """A finer level, if that costs little and the last differences were lately large.

        Differences that pass through 0 on their way to the other sign would else look like convergence.
        """
        if not 2 <= self.top < MOST_LEVEL:
            return {}
        sizes, errors = self._measure(self._rises())
        faded = (np.abs(sizes) - 1.5 * errors) * _SLOWEST ** np.arange(len(sizes))[:, None]
        if not (doubted := faded.max(axis=0) > tolerance / 4).any():
            return {}
        is_cheap = self._needs(self.top + 1, 0.9 * tolerance, doubted, reach)[1] < _LITTLE_WORK + spent / 4
        return {(self.top + 1, Way.PAIRED): self.least(Way.PAIRED)} if is_cheap else {}

    def plan(self, tolerance: np.ndarray, unmet: np.ndarray, reach: dict[Way, range]) -> tuple[dict[Key, int], float]:
        """The members that each sample should gain next, and the work that seems to be left.

        `reach` has the levels at which each way can draw.
        """
        bias, noise = self._bias()
        sure = np.where(bias > _SURELY * noise, bias, 0)
        needs, work = self._needs(
            self.top, np.maximum(tolerance - np.minimum(bias, sure + tolerance / 4), tolerance / 4), unmet, reach
        )
        is_coarse = (unmet & (sure > 0.75 * tolerance)).any()
        if (unmet & (sure > 0)).any() and self.top < MOST_LEVEL:
            later = self._needs(self.top + 1, np.maximum(tolerance - sure / 2, tolerance / 2), unmet, reach)[1]
            if is_coarse or later < work:
                return {(self.top + 1, Way.PAIRED): self.least(Way.PAIRED)}, later
        if is_coarse or not self.is_random.any():
            return {}, math.inf
        if (unmet & (self.finding().is_sparse | self.is_flat() | (self.tail_index() < 2))).any():
            needs[self.base] = max(needs[self.base], _GROWTH * self.count(self.base))
        if not any(need > 1.05 * max(self.count(key), self.least(key[1])) for key, need in needs.items()):
            # They are short of the aim by chance, or by a bias that only more paths can show.
            needs = {key: 1.2 * self.count(key) * (need > 0.2 * self.count(key)) for key, need in needs.items()}
            needs = needs if any(needs.values()) else {key: 1.2 * self.count(key) for key in needs}
        wanted = {}
        for key, need in needs.items():
            count, least = self.count(key), self.least(key[1])
            if need > max(count, least / 2):
                wanted[key] = math.ceil(max(min(need, _GROWTH * max(count, least)), least)) - count
        return wanted, work
