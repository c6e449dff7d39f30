"""Add paths and levels until an estimate meets its tolerance, or say why it cannot."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat, zip_longest
from typing import Any, NamedTuple

import numpy as np

from nsemgen.ensemble.batch import Batch
from nsemgen.ensemble.grid import make_grid
from nsemgen.ensemble.progress import Progress
from nsemgen.studies.estimating.levels import FIRST_STEPS, Finding, Key, Levels
from nsemgen.studies.estimating.sampling import Sampler, Task, tasks_for

# In steps: the most work that is begun with no `max_seconds`, and how much is spent before giving up on more.
MOST_WORK, _PATIENCE, _TAIL_PATHS = 5e10, 2e8, 2**18
_STREAM_PATHS, _LEAST_TOLERANCE = 2**35, 1e-8  # each sample has its own range of paths
_HEAVY, _INFINITE = 1.8, 1.15  # a tail's index is known to 7%; under 2 there is no variance, and under 1 no mean
INTERRUPTED = "it was interrupted"

Variant = tuple[Batch, np.ndarray]  # the model at some values, and the weight of each of its outputs in each column


class Outcome(NamedTuple):
    """`doubts` has, for each column, why it did not converge; or nothing if it did."""

    finding: Finding
    doubts: list[str]
    levels: Levels


@dataclass
class Search:
    """What the searches of one call share. `tolerance_column` is where a batch's values have the scheme's."""

    sampler: Sampler
    progress: Progress
    deadline: float
    tolerance_column: int | None
    work: float = 0.0
    paths: int = 0
    halted: str = ""  # why nothing more may be done

    def run(
        self, variants: Sequence[Variant], levels: Levels, tolerance_of: Callable[[Finding], np.ndarray]
    ) -> Outcome:
        """Estimate the weighted sums of the variants' outputs."""
        self._draw(variants, levels, levels.pilot, must_finish=True)
        spent = self.work
        while True:
            found, tail = levels.finding(), levels.tail_index()
            tolerance = tolerance_of(found)
            is_broken = ~np.isfinite(found.value)
            is_heavy = (tail < _HEAVY) & (levels.count((levels.base, False)) >= _TAIL_PATHS)
            unmet = ~(found.error <= tolerance) | found.is_sparse | (tail < _HEAVY)
            reason, open_ = self.halted, unmet & ~is_broken & ~is_heavy
            if open_.any() and not reason:
                wanted, needed = levels.plan(tolerance, open_)
                reason = self._hopeless(
                    wanted, needed, self.work - spent, (found.is_sparse | (tolerance == 0))[open_].any()
                )
            if reason or not open_.any():
                doubts = [_doubt(found, k, tail[k], reason) if unmet[k] else "" for k in range(len(unmet))]
                return Outcome(found, doubts, levels)
            self.progress.expect(self.work + min(needed, MOST_WORK))
            self._draw(variants, levels, wanted)

    def _hopeless(self, wanted: Mapping[Key, int], needed: float, spent: float, is_blind: bool) -> str:
        if not wanted:
            return "the finest step that it tries is not fine enough"
        is_endless = spent > 10 * _PATIENCE if is_blind else spent > _PATIENCE and needed + spent > MOST_WORK
        if self.deadline < math.inf or not is_endless:
            return ""
        size = "" if is_blind or needed == math.inf else f", as it seems to need {needed:.0e} steps"
        return f"it gave up{size}. Loosen rtol or atol, or pass max_seconds to go on for that long"

    def _draw(
        self, variants: Sequence[Variant], levels: Levels, wanted: Mapping[Key, int], must_finish: bool = False
    ) -> None:
        """The samples take turns, so that they are in balance whenever the time runs out."""

        def tasks(key: Key) -> Iterator[tuple[Key, Task]]:
            first = (2 * key[0] + key[1]) * _STREAM_PATHS + levels.count(key)
            return zip(repeat(key), tasks_for(self._runs(variants, key), first, wanted[key], levels.cost(key)))

        streams = [tasks(key) for key in wanted]
        try:
            for key, sample in self.sampler.samples(filter(None, chain.from_iterable(zip_longest(*streams)))):
                levels.add(key, sample)
                self.work, self.paths = self.work + sample.work, self.paths + sample.moments.count
                self.progress(int(self.work))
                if time.monotonic() > self.deadline:
                    self.halted = "max_seconds ran out"
                    if not must_finish:
                        return
        except KeyboardInterrupt:
            if not levels.samples:
                raise
            self.halted = INTERRUPTED

    def _runs(self, variants: Sequence[Variant], key: Key) -> list[Variant]:
        """The fine run of each variant; and for a difference the coarse one, whose steps take two normals each."""
        level, is_difference = key
        runs = [(self._at_level(batch, level), weights) for batch, weights in variants]
        if is_difference:
            runs += [(replace(self._at_level(batch, level - 1), merged=2), -weights) for batch, weights in variants]
        return runs

    def _at_level(self, batch: Batch, level: int) -> Batch:
        span, values = (batch.grid.t0, batch.grid.t1), batch.values.copy()
        if self.tolerance_column is not None:
            values[:, self.tolerance_column] = np.maximum(values[:, self.tolerance_column] / 4**level, _LEAST_TOLERANCE)
        return replace(batch, grid=make_grid(span, step_at(batch, level), [span[1]]), values=values)


def step_at(batch: Batch, level: int) -> float:
    """The h of a level."""
    return float((batch.grid.t1 - batch.grid.t0) / (FIRST_STEPS * 2**level))


def _doubt(found: Finding, k: int, tail: Any, reason: str) -> str:
    if not np.isfinite(found.value[k]):
        return "it is infinite or NaN on some paths, so it has no finite mean"
    if tail < _HEAVY:
        what = "its mean looks infinite" if tail < _INFINITE else "its variance looks infinite"
        return f"{what}: the chance of a value past y falls only as y^-{tail:.1f}. The stated error cannot be trusted"
    if found.is_sparse[k] or found.stderr[k] == 0 < found.error[k] - found.bias[k]:
        return f"too few paths have seen the event that matters, and {reason}"
    return (
        "it cannot be told from 0, for which only atol serves, and " if found.error[k] >= abs(found.value[k]) else ""
    ) + reason
