"""Coarse and fine runs on the same noise. A pilot has a seed and a size of its own, so every call finds the same."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from nsemgen.accuracy.cases import PILOT_SEED, Case, case_of, cases_of
from nsemgen.accuracy.refinement import Refinement
from nsemgen.codegen.programs import Programs
from nsemgen.ensemble.batch import Batch, step_nanoseconds, work_of
from nsemgen.ensemble.grid import Grid, make_grid
from nsemgen.ensemble.noise import driving_normals
from nsemgen.ensemble.threads import Report, run_locally
from nsemgen.kernels.abi.primitives import VECTOR_LANES
from nsemgen.kernels.abi.sections import MAIN

_SHARES = np.array([0, 1, 3, 7, 13, 22, 31, 43, 53, 61, 67, 74, 83, 89, 94, 100]) / 100  # uneven, so no period hides
_FEW_SHARES = np.array([0, 13, 31, 61, 83, 100]) / 100  # beside the saved times, where only those are read
_CERTAIN_SHARES = np.arange(101) / 100  # with no noise a front may be sharp, and more times cost little
_GOLDEN = (5**0.5 - 1) / 2
_EVEN_STEPS = 20  # with so many, a last short step is spread over them all
_STEP_NANOSECONDS = 40  # what a step costs a block, however few paths it has


def coupled(batch: Batch, refinement: Refinement, programs: Programs, grid: Grid) -> tuple[Batch, Batch]:
    """A run on this grid, and one with every step halved, split ones too. They have the same noise and jumps."""
    batch, goes_on = replace(batch, one_clock=True), int(batch.grid.steps_before > 0)
    return (
        refinement.applied(replace(batch, merged=2), programs, replace(grid, steps_before=goes_on)),
        refinement.further().applied(batch, programs, replace(grid.divided(2), steps_before=2 * goes_on)),
    )


def nested_increments(seed: int, paths: range, channels: int, span: float, counts: Iterable[int]) -> list[np.ndarray]:
    """The same Brownian paths in each number of steps, as (paths, steps, channels). The ratios need not be 2."""
    finest = math.lcm(*(counts := list(counts)))
    dW = math.sqrt(span / finest) * driving_normals(seed, paths, finest, channels)
    return [dW.reshape(len(paths), count, finest // count, channels).sum(axis=2) for count in counts]


class Paths(NamedTuple):
    """`outputs` is (times, outputs, paths). With a stop, two more outputs say whether a path has, and when."""

    outputs: np.ndarray
    grid: Grid
    tally: Any  # a `Tally`, if it took any step
    work: float

    @property
    def work_per_path(self) -> float:
        """As it would be in a large run."""
        return self.work / max(self.outputs.shape[-1], VECTOR_LANES)


@dataclass
class Pilot:
    """Runs paths of one case. `spent` counts the work of all cases."""

    batch: Batch
    programs: Programs
    threads: int | None = 1
    report: Report = lambda done: None
    is_random: bool = True
    spent: float = 0.0
    case: Case = field(init=False)

    def __post_init__(self) -> None:
        grid, self.case, self._given = self.batch.grid, case_of(self.batch), self.batch
        if grid.knots is None:
            h = (grid.t1 - grid.t0) / grid.steps if grid.steps >= _EVEN_STEPS or grid.steps == 1 else grid.h
            end = grid.t1
            if self.batch.history and grid.steps >= _EVEN_STEPS and grid.last_h != grid.h:  # h divides the delays
                h, end = grid.h, grid.t0 + (grid.steps - 1) * grid.h
            grid = replace(make_grid((grid.t0, end), h, None), steps_before=grid.steps_before)
            grid = grid.saved_after(_steps_at(_SHARES if self.is_random else _CERTAIN_SHARES, grid.steps))
        elif len(saves := np.unique(grid.saved_steps)) >= len(shares := _SHARES if self.is_random else _CERTAIN_SHARES):
            grid = grid.saved_after(saves[_steps_at(shares, len(saves) - 1)])
        self.batch = replace(
            self.batch,
            grid=grid,
            seed=PILOT_SEED,
            increments=None,
            reducers=(),
            stop_times=None,
            one_clock=True,
            keeps_past=False,
            only=None,
        )

    def cases(self, parameters: int) -> list[Case]:
        """What must each be right."""
        return cases_of(self._given, parameters, self.is_random)

    def grid(self, refinement: Refinement) -> Grid:
        """That of these steps, saved at some times all along it."""
        grid = self.batch.grid.refined(refinement.parts)
        if grid.knots is None:
            return grid
        shares = _CERTAIN_SHARES if not self.is_random else _SHARES if refinement.program == MAIN else _FEW_SHARES
        return grid.saved_after(np.union1d(grid.saved_steps, _steps_at(shares, grid.steps)))

    def least_work(self, refinement: Refinement) -> float:
        """That of one vector of paths that split no step."""
        grid, cost = self.batch.grid, self.programs[refinement.program].layout.cost
        steps = max(grid.steps, (grid.t1 - grid.t0) / grid.h * refinement.parts)
        return steps * (_STEP_NANOSECONDS + VECTOR_LANES * 0.1 * cost)

    def _some(self, first: int, count: int) -> Batch:
        starts, values, paths = self.case.rows(np.arange(first, first + count) % self.case.size)
        history = self.batch.history and self.batch.history.of_paths(np.resize(paths, count))
        return replace(
            self.batch,
            starts=starts,
            values=values,
            paths=count,
            first_path=self.batch.first_path + first,
            history=history,
        )

    def run(self, refinement: Refinement, count: int, grid: Grid | None = None) -> Paths:
        """Some paths with these steps."""
        grid = grid or self.grid(refinement)
        grid = replace(grid, steps_before=int(self.batch.grid.steps_before > 0))
        return self._run(refinement.applied(self._some(0, count), self.programs, grid))

    def at_rest(self, count: int) -> Paths:
        """The starts of some paths, as a run that took no step."""
        starts, grid = self._some(0, count).starts, self.batch.grid
        return Paths(starts.T[None], grid.saved_after(np.zeros(1, np.int64)), None, 0.0)

    def _run(self, batch: Batch) -> Paths:
        grid, layout, each = batch.grid, batch.layout, step_nanoseconds(batch.layout)
        kept: Any = batch.room()
        tally = run_locally(batch, kept, self.threads, lambda done: self.report(int(self.spent + done * each)))
        work = work_of(layout, tally) * max(1, VECTOR_LANES / batch.paths)
        work += _STEP_NANOSECONDS * tally.live_steps / batch.paths
        self.spent += work
        if not layout.stops:
            return Paths(kept.outputs, grid, tally, work)
        times = grid.times()[:, None]
        until = np.where(times > grid.t0, np.fmin(kept.stop_times, grid.t1), grid.t0)
        stops = np.stack([kept.stop_times <= times, until - grid.t0], axis=1)
        return Paths(np.concatenate([kept.outputs, stops], axis=1), grid, tally, work)

    def between_times(self, refinement: Refinement, count: int) -> np.ndarray:
        """The outputs at times that have no simple ratio to the grid, whose steps may each be a whole period."""
        grid = self.batch.grid
        times = grid.t0 + (grid.t1 - grid.t0) * np.sort(np.arange(1, len(_SHARES)) * _GOLDEN % 1)
        return self.run(refinement, count, make_grid((grid.t0, grid.t1), grid.h / refinement.parts, times)).outputs

    def pairs(self, refinement: Refinement, sizes: list[int]) -> Iterator[tuple[Paths, Paths]]:
        """Ever more paths with these steps, and the same with every step halved. `sizes` may grow meanwhile."""
        both: list[Paths] = []
        done, grid = 0, self.grid(refinement)
        for size in sizes:
            new = [*map(self._run, coupled(self._some(done, size - done), refinement, self.programs, grid))]
            both, done = [_joined(a, b) for a, b in zip(both, new, strict=True)] if both else new, size
            yield both[0], both[1]


def _steps_at(shares: np.ndarray, steps: int) -> np.ndarray:
    return np.unique(np.ceil(shares * steps - 1e-9)).astype(np.int64)


def _joined(a: Paths, b: Paths) -> Paths:
    return Paths(np.concatenate([a.outputs, b.outputs], axis=2), a.grid, a.tally + b.tally, a.work + b.work)
