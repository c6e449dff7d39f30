"""Add paths and levels until an estimate meets its tolerance, or say why it cannot."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, repeat, zip_longest
from typing import Any, NamedTuple

import numpy as np

from nsemgen.accuracy.controller import Controller
from nsemgen.ensemble.progress import Progress
from nsemgen.studies.estimating import sobol
from nsemgen.studies.estimating.combining import Key, Way
from nsemgen.studies.estimating.hedging import FITTING_PATHS, Lines
from nsemgen.studies.estimating.ladder import Ladder
from nsemgen.studies.estimating.levels import Finding, Levels
from nsemgen.studies.estimating.sampling import Sampler, Task

# In nanoseconds of one core: the most work that is begun with no `max_seconds`, and how much is spent before giving up.
MOST_WORK, _PATIENCE = 6e11, 2e9
_WORTH_TRYING = 1e9  # with less left to do, no other way of drawing is tried
_TAIL_PATHS, _TRIAL_PATHS = 2**18, 64
_HEAVY, _INFINITE = 1.8, 1.15  # a tail's index is known to 7%; under 2 there is no variance, and under 1 no mean
INTERRUPTED = "it was interrupted"
_RARE = {
    True: "the condition almost never holds, or almost always",
    False: "a few rare values make nearly all its spread",
}


class Outcome(NamedTuple):
    """`doubts` has, for each column, why it did not converge; or nothing if it did."""

    finding: Finding
    doubts: list[str]
    levels: Levels


@dataclass
class Search:
    """What the searches of one call share."""

    sampler: Sampler
    progress: Progress
    deadline: float
    work: float = 0.0
    paths: int = 0
    halted: str = ""  # why nothing more may be done

    def first_ladder(self, ladder: Ladder, controller: Controller) -> tuple[Ladder, np.ndarray]:
        """The ladder that starts where a check of the whole run would: with fewer steps, levels could agree wrongly.

        It measures each quantity in a unit near its size, which comes second, so that no power of it leaves the floats.
        """
        batch = ladder.trial(1).runs[0][0]
        best = replace(ladder, first=controller.coarsest(batch))
        ((_, sample),) = self.sampler.samples([(None, best.trial(_TRIAL_PATHS))])
        best.first_cost = sample.work / _TRIAL_PATHS
        sizes = np.maximum(-sample.moments.finish("min"), sample.moments.finish("max"))
        units = np.ldexp(1.0, np.frexp(np.where((sizes > 1e-300) & (sizes < np.inf), sizes, 1))[1] - 1)
        return replace(best, variants=[(batch, weights / units[:, None]) for batch, weights in best.variants]), units

    def run(
        self,
        ladder: Ladder,
        levels: Levels,
        tolerance_of: Callable[[Finding], np.ndarray],
        lines: Callable[[], Lines] = dict,
    ) -> Outcome:
        """Estimate the weighted sums of the ladder's outputs. `lines` gives the states that may hedge them."""
        try:
            self._draw(ladder, levels, levels.pilot)
            return self._go_on(ladder, levels, tolerance_of, lines)
        except KeyboardInterrupt:
            self.halted = INTERRUPTED
            if not levels.samples:
                raise
            return self._go_on(ladder, levels, tolerance_of, lines)

    def _go_on(
        self, ladder: Ladder, levels: Levels, tolerance_of: Callable[[Finding], np.ndarray], lines: Callable[[], Lines]
    ) -> Outcome:
        spent, tried = self.work, set[Key]()
        while True:
            levels = levels.settled() if self.halted else levels
            found, tail = levels.finding(), levels.tail_index()
            tolerance = tolerance_of(found)
            is_broken = ~np.isfinite(found.value)
            is_heavy = (tail < _HEAVY) & (levels.plain.moments.count >= _TAIL_PATHS)
            is_blind = found.is_sparse & ~(levels.is_flat() & (found.error <= tolerance))
            unmet = ~(found.error <= tolerance) | is_blind | (tail < _HEAVY)
            reason, open_ = self.halted, unmet & ~is_broken & ~is_heavy
            wanted: dict[Key, int] = {}
            if open_.any() and not reason:
                wanted, needed = levels.plan(tolerance, open_, ladder.reach)
                is_shaky = (is_blind | (tolerance == 0) | (tail < _HEAVY))[open_].any()
                if wanted and needed > _WORTH_TRYING and not is_shaky and levels.is_random.any():
                    wanted |= self._try_other_ways(ladder, levels, tried, needed, lines)
                reason = self._hopeless(wanted, needed, self.work - spent, is_shaky)
            elif not reason and not unmet.any():
                wanted, needed = levels.precaution(tolerance, self.work - spent, ladder.reach), 0.0
            if reason or not wanted:
                doubts = [
                    _doubt(found, k, tail[k], reason, levels.is_condition[k]) if unmet[k] else ""
                    for k in range(len(unmet))
                ]
                return Outcome(found, doubts, levels)
            self.progress.expect(self.work + min(needed, MOST_WORK))
            self._draw(ladder, levels, wanted)

    def _try_other_ways(
        self, ladder: Ladder, levels: Levels, tried: set[Key], needed: float, lines: Callable[[], Lines]
    ) -> dict[Key, int]:
        """The pilots of those that cost little beside the work that is left."""
        wanted = {}
        for way in sorted({Way.SOBOL, Way.HEDGED} - {way for _, way in levels.samples}):
            usable = [level for level in ladder.reach[way] if level <= levels.top]
            level = max(usable, default=0) if way == Way.HEDGED else min([*usable[-1:], 1])
            paths = FITTING_PATHS if way == Way.HEDGED else levels.least(way) * sobol.POINTS
            cost = _cost(ladder, levels, (level, Way.PLAIN))
            cost += (way == Way.SOBOL) * sobol.NANOSECONDS * ladder.steps * 2**level
            if usable and (level, way) not in tried and 10 * paths * cost < needed:
                tried.add((level, way))
                if way == Way.HEDGED and (known := lines()):
                    ladder.fit_hedge(known, level)
                if way == Way.SOBOL or ladder.hedge is not None:
                    wanted[level, way] = levels.least(way)
        return wanted

    def _hopeless(self, wanted: Mapping[Key, int], needed: float, spent: float, is_shaky: bool) -> str:
        if not wanted:
            return "the finest step that it tries is not fine enough"
        is_endless = spent > 10 * _PATIENCE if is_shaky else spent > _PATIENCE and needed + spent > MOST_WORK
        if self.deadline < math.inf or not is_endless:
            return ""
        size = "" if is_shaky or needed > 1e30 else f", as it seems to need {needed / 1e9:.0e} seconds of one core"
        return f"it gave up{size}. Loosen rtol or atol, or pass max_seconds to go on for that long"

    def _draw(self, ladder: Ladder, levels: Levels, wanted: Mapping[Key, int]) -> None:
        """The samples take turns, so that they are in balance whenever the time runs out."""

        def tasks(key: Key) -> Iterator[tuple[Key, Task]]:
            return zip(repeat(key), ladder.tasks(key, levels.count(key), wanted[key], _cost(ladder, levels, key)))

        streams: list[Iterable[tuple[Key, Task]]] = [tasks(key) for key in wanted]
        for key, sample in self.sampler.samples(filter(None, chain.from_iterable(zip_longest(*streams)))):
            levels.add(key, sample)
            self.work, self.paths = self.work + sample.work, self.paths + sample.tally.paths
            self.progress(int(self.work))
            if time.monotonic() > self.deadline:
                self.halted = "max_seconds ran out"
                return


def _cost(ladder: Ladder, levels: Levels, key: Key) -> float:
    """The work for each path of a sample; a guess, if it has none yet."""
    if key in levels.samples:
        return levels.samples[key].work / levels.samples[key].tally.paths
    return ladder.first_cost * 2.0 ** key[0]


def _doubt(found: Finding, k: int, tail: Any, reason: str, is_condition: bool) -> str:
    if not np.isfinite(found.value[k]):
        return "it is infinite or NaN on some paths, so it has no finite mean"
    if tail < _HEAVY:
        what = "its mean looks infinite" if tail < _INFINITE else "its variance looks infinite"
        return f"{what}: the chance of a value past y falls only as y^-{tail:.1f}. The stated error cannot be trusted"
    if found.is_sparse[k]:
        return f"too few paths tell it anything, since {_RARE[bool(is_condition)]}, and {reason}"
    return (
        "it cannot be told from 0, for which only atol serves, and "
        if abs(found.value[k]) <= found.error[k] < math.inf
        else ""
    ) + reason
