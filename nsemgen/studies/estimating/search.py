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
from nsemgen.studies.estimating.control_variates import FITTING_PATHS, Lines
from nsemgen.studies.estimating.hierarchy import Hierarchy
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


class SearchResult(NamedTuple):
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

    def first_hierarchy(self, hierarchy: Hierarchy, controller: Controller) -> tuple[Hierarchy, np.ndarray]:
        """The hierarchy that starts where a check of the whole run would: with fewer steps, levels could agree wrongly.

        It measures each quantity in a unit near its size, which comes second, so that no power of it leaves the floats.
        """
        batch = hierarchy.trial(1).runs[0][0]
        best = replace(hierarchy, first=controller.coarsest(batch))
        ((_, sample),) = self.sampler.samples([(None, best.trial(_TRIAL_PATHS))])
        best.first_cost = sample.work / _TRIAL_PATHS
        sizes = np.maximum(-sample.moments.finish("min"), sample.moments.finish("max"))
        units = np.ldexp(1.0, np.frexp(np.where((sizes > 1e-300) & (sizes < np.inf), sizes, 1))[1] - 1)
        return replace(best, variants=[(batch, weights / units[:, None]) for batch, weights in best.variants]), units

    def run(
        self,
        hierarchy: Hierarchy,
        levels: Levels,
        tolerance_of: Callable[[Finding], np.ndarray],
        lines: Callable[[], Lines] = dict,
    ) -> SearchResult:
        """Estimate the weighted sums of the hierarchy's outputs.

        `lines` gives the states that may serve as control variates.
        """
        try:
            self._draw(hierarchy, levels, levels.pilot)
            return self._go_on(hierarchy, levels, tolerance_of, lines)
        except KeyboardInterrupt:
            self.halted = INTERRUPTED
            if not levels.samples:
                raise
            return self._go_on(hierarchy, levels, tolerance_of, lines)

    def _go_on(
        self,
        hierarchy: Hierarchy,
        levels: Levels,
        tolerance_of: Callable[[Finding], np.ndarray],
        lines: Callable[[], Lines],
    ) -> SearchResult:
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
                wanted, needed = levels.plan(tolerance, open_, hierarchy.reach)
                is_shaky = (is_blind | (tolerance == 0) | (tail < _HEAVY))[open_].any()
                if wanted and needed > _WORTH_TRYING and not is_shaky and levels.is_random.any():
                    wanted |= self._try_other_ways(hierarchy, levels, tried, needed, lines)
                reason = self._hopeless(wanted, needed, self.work - spent, is_shaky)
            elif not reason and not unmet.any():
                wanted, needed = levels.precaution(tolerance, self.work - spent, hierarchy.reach), 0.0
            if reason or not wanted:
                doubts = [
                    _doubt(found, k, tail[k], reason, levels.is_condition[k]) if unmet[k] else ""
                    for k in range(len(unmet))
                ]
                return SearchResult(found, doubts, levels)
            self.progress.expect(self.work + min(needed, MOST_WORK))
            self._draw(hierarchy, levels, wanted)

    def _try_other_ways(
        self, hierarchy: Hierarchy, levels: Levels, tried: set[Key], needed: float, lines: Callable[[], Lines]
    ) -> dict[Key, int]:
        """The pilots of those that cost little beside the work that is left."""
        wanted = {}
        for way in sorted({Way.SOBOL, Way.CONTROLLED} - {way for _, way in levels.samples}):
            usable = [level for level in hierarchy.reach[way] if level <= levels.top]
            level = max(usable, default=0) if way == Way.CONTROLLED else min([*usable[-1:], 1])
            paths = FITTING_PATHS if way == Way.CONTROLLED else levels.least(way) * sobol.POINTS
            cost = _cost(hierarchy, levels, (level, Way.PLAIN))
            cost += (way == Way.SOBOL) * sobol.NANOSECONDS * hierarchy.steps * 2**level
            if usable and (level, way) not in tried and 10 * paths * cost < needed:
                tried.add((level, way))
                if way == Way.CONTROLLED and (known := lines()):
                    hierarchy.fit_variate(known, level)
                if way == Way.SOBOL or hierarchy.variate is not None:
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

    def _draw(self, hierarchy: Hierarchy, levels: Levels, wanted: Mapping[Key, int]) -> None:
        """The samples take turns, so that they are in balance whenever the time runs out."""

        def tasks(key: Key) -> Iterator[tuple[Key, Task]]:
            return zip(repeat(key), hierarchy.tasks(key, levels.count(key), wanted[key], _cost(hierarchy, levels, key)))

        streams: list[Iterable[tuple[Key, Task]]] = [tasks(key) for key in wanted]
        for key, sample in self.sampler.samples(filter(None, chain.from_iterable(zip_longest(*streams)))):
            levels.add(key, sample)
            self.work, self.paths = self.work + sample.work, self.paths + sample.tally.paths
            self.progress(int(self.work))
            if time.monotonic() > self.deadline:
                self.halted = "max_seconds ran out"
                return


def _cost(hierarchy: Hierarchy, levels: Levels, key: Key) -> float:
    """The work for each path of a sample; a guess, if it has none yet."""
    if key in levels.samples:
        return levels.samples[key].work / levels.samples[key].tally.paths
    return hierarchy.first_cost * 2.0 ** key[0]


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
