"""The runs of a pilot. It has a seed and a size of its own, so that what it finds is the same in every call."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nsemgen.ensemble.batch import Batch, partition_for, work_of
from nsemgen.ensemble.grid import Grid, make_grid
from nsemgen.ensemble.tally import Tally
from nsemgen.ensemble.threads import Report, run_locally
from nsemgen.kernels.abi.primitives import VECTOR_LANES
from nsemgen.solver.verifying.refinement import Columns, Refinement

_SEED = 0x70696C6F74
_SHARES = np.array([0, 1, 3, 7, 13, 22, 31, 43, 53, 61, 67, 74, 83, 89, 94, 100]) / 100  # uneven, so no period hides
_CERTAIN_SHARES = np.arange(101) / 100  # with no noise a front may be sharp, and more times cost little
_GOLDEN = (5**0.5 - 1) / 2
_EVEN_STEPS = 20  # with so many, a last short step is spread over them all
_MOST_CASES, _MOST_ROWS, _MOST_CERTAIN_ROWS = 8, 2**15, 256
_STEP_NANOSECONDS = 40  # what a step costs a block, however few paths it has


class Case(NamedTuple):
    """Rows of starts and of values, one of each or one for each path, which the pilot's paths take in turn."""

    starts: np.ndarray
    values: np.ndarray

    @property
    def size(self) -> int:
        """How many rows it has."""
        return max(len(self.starts), len(self.values))

    def rows(self, chosen: np.ndarray) -> Case:
        """Some of them."""
        return Case(*(each if len(each) == 1 else each[chosen] for each in self))


def cases_of(batch: Batch, parameters: int, is_random: bool) -> list[Case]:
    """What must each be right: the run as a whole; and its sets of values, or those at the ends of their ranges."""
    whole = Case(batch.starts, batch.values)
    if batch.stop_times is not None:
        whole = whole.rows(np.flatnonzero(np.isnan(batch.stop_times)))
    if whole.size == 1 or not len(whole.starts):
        return [whole] * len(whole.starts)
    most = _MOST_ROWS if is_random else _MOST_CERTAIN_ROWS
    own = [whole.values[:, :parameters]] + [whole.starts] * (not (is_random and batch.grid.steps_before))
    table = np.hstack([np.empty((whole.size, 0)), *(columns for columns in own if len(columns) > 1)])
    spread = np.random.default_rng(_SEED).choice(whole.size, min(whole.size, most), replace=False)
    ends = [k for column in table.T if np.ptp(column) for k in (column.argmax(), column.argmin())]
    if not is_random:
        return [whole.rows(np.unique([*ends, *spread]))]
    some = np.array([*ends, *spread[: 8 * _MOST_CASES]])
    distinct = some[np.sort(np.unique(table[some], axis=0, return_index=True)[1])] if ends else ends
    chosen = distinct if len(distinct) <= _MOST_CASES else list(dict.fromkeys(ends))[:_MOST_CASES]
    return [whole.rows(spread), *(whole.rows(np.array([k])) for k in chosen)]


def _grid_for(grid: Grid, shares: np.ndarray) -> Grid:
    """The run's grid, saved at some times all along it."""
    span = grid.t1 - grid.t0
    h = span / grid.steps if grid.steps >= _EVEN_STEPS or grid.steps == 1 else grid.h
    whole = make_grid((grid.t0, grid.t1), h, None)
    done = np.unique(np.ceil(shares * whole.steps - 1e-9)).astype(np.int64)
    times = np.minimum(grid.t0 + done * h, grid.t1)
    return replace(whole, save_at=times, save_steps=done, save_fractions=np.ones(len(done)))


class Paths(NamedTuple):
    """`outputs` is (times, outputs, paths). With a stop, two more outputs say whether a path has, and when."""

    outputs: np.ndarray
    tally: Tally
    work: float


@dataclass
class Pilot:
    """Runs paths of one case. `spent` counts the work of all cases."""

    batch: Batch
    columns: Columns
    threads: int | None
    report: Report
    is_random: bool = True
    spent: float = 0.0

    def __post_init__(self) -> None:
        shares = _SHARES if self.is_random else _CERTAIN_SHARES
        grid, self._goes_on = _grid_for(self.batch.grid, shares), int(self.batch.grid.steps_before > 0)
        self.case, self.times = Case(self.batch.starts, self.batch.values), grid.times()
        self.batch = replace(
            self.batch, grid=grid, seed=_SEED, increments=None, reducers=(), stop_times=None, one_clock=True
        )

    def least_work(self, refinement: Refinement) -> float:
        """That of one vector of paths that split no step."""
        steps = self.batch.grid.steps * 2**refinement.grid
        return steps * (_STEP_NANOSECONDS + VECTOR_LANES * 0.1 * self.batch.layout.cost)

    def run(self, refinement: Refinement, first: int, count: int, merged: int = 1, fine: bool = False) -> Paths:
        """Some paths. A `merged` run lies on the Brownian paths of a `fine` one with half its steps."""
        starts, values = self.case.rows(np.arange(first, first + count) % self.case.size)
        batch = replace(
            self.batch,
            starts=starts,
            values=values,
            paths=count,
            first_path=self.batch.first_path + first,
            merged=merged,
        )
        batch = refinement.applied(batch, self.columns)
        grid, layout = replace(batch.grid, steps_before=self._goes_on * (1 + fine)), batch.layout
        batch = replace(batch, grid=grid, partition=partition_for(layout, count, grid.steps))
        kept: Any = batch.room()
        tally = run_locally(batch, kept, self.threads, lambda _: self.report(int(self.spent)))
        work = work_of(layout, tally) * max(1, VECTOR_LANES / count) + _STEP_NANOSECONDS * tally.live_steps / count
        self.spent += work
        if not layout.stops:
            return Paths(kept.outputs, tally, work)
        until = np.where(self.times[:, None] > grid.t0, np.fmin(kept.stop_times, grid.t1), grid.t0)
        stops = np.stack([kept.stop_times <= self.times[:, None], until - grid.t0], axis=1)
        return Paths(np.concatenate([kept.outputs, stops], axis=1), tally, work)

    def between_times(self, refinement: Refinement, count: int) -> np.ndarray:
        """The outputs at times that have no simple ratio to the grid, whose steps may each be a whole period."""
        grid = self.batch.grid
        times = grid.t0 + (grid.t1 - grid.t0) * np.sort(np.arange(1, len(_SHARES)) * _GOLDEN % 1)
        other = copy.copy(self)
        other.batch, other.times = replace(self.batch, grid=make_grid((grid.t0, grid.t1), grid.h, times)), times
        outputs = other.run(refinement, 0, count).outputs
        self.spent = other.spent
        return outputs

    def pairs(self, refinement: Refinement, sizes: list[int]) -> Iterator[tuple[Paths, Paths]]:
        """Ever more paths with these steps, and the same with every step halved. `sizes` may grow meanwhile."""
        both: list[Paths] = []
        done = 0
        for size in sizes:
            new = (
                self.run(refinement, done, size - done, merged=2),
                self.run(refinement.further(), done, size - done, fine=True),
            )
            both, done = [_joined(a, b) for a, b in zip(both, new, strict=True)] if both else list(new), size
            yield both[0], both[1]

    def cheapest_grid(self, refinement: Refinement, paths: int) -> tuple[Refinement, Paths]:
        """Where most steps are split, a finer grid takes them for far less. Also return a trial of the choice."""
        best = trial = self.run(refinement, 0, paths)
        tried = refinement
        while (substeps := 1 + trial.tally.extra_steps / max(trial.tally.live_steps, 1)) > 1.2:
            tried = tried.sparing(max(1, int(math.log2(substeps))))
            if not tried.fits(self.batch.grid) or (trial := self.run(tried, 0, paths)).work > 1.5 * best.work:
                break
            if trial.work < best.work:
                refinement, best = tried, trial
        return refinement, best


def _joined(a: Paths, b: Paths) -> Paths:
    return Paths(np.concatenate([a.outputs, b.outputs], axis=2), a.tally + b.tally, a.work + b.work)
