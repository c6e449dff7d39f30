"""A range of paths with all that is needed to run it, here or on another machine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Optional

import numpy as np

from nsemgen.ensemble.grid import Grid
from nsemgen.ensemble.tally import Tally
from nsemgen.errors import OTHER_VIEWS, ModelError
from nsemgen.kernels.abi.launch import SAVE_BETWEEN, Machine, address, set_fields, spaced_rows
from nsemgen.kernels.abi.layout import Layout
from nsemgen.results.reducers.base import Reducer
from nsemgen.results.reducers.moments import Moments

if TYPE_CHECKING:  # an exported module holds this file, and has no sympy
    from nsemgen.ensemble.history import History

_MOST_UNIT_PATHS = 2**17
_LEAST_HELD_PATHS, _MOST_HELD_VALUES = 2**13, 2**20
_MOST_BLOCKS_WITH_PAST = 32
_BRIEF_TRIALS = 50_000
_PART_COST, _IMPLICIT_COST, FALLBACK_COST = 1.5, 2, 3.5  # in whole steps
_PATH_NANOSECONDS, _PART_NANOSECONDS, _TRIAL_NANOSECONDS, _FALLBACK_NANOSECONDS = 10, 50, 70, 8  # beside those


@dataclass(slots=True)
class Partition:
    """How paths are cut into blocks and units of work. It never depends on threads, so statistics cannot."""

    width: int
    unit: int
    seconds_per_path: float  # a rough guess


def step_nanoseconds(layout: Layout) -> float:
    """A rough guess at the time of one step of one path."""
    return 3 * layout.draws[0] + 0.1 * layout.cost + 0.5


def work_of(layout: Layout, tally: Tally) -> float:
    """What a run has cost, roughly in nanoseconds of one core. It is counted from the steps, and so repeats."""
    steps = tally.live_steps + _PART_COST * tally.extra_steps + _IMPLICIT_COST * tally.implicit_steps + 2 * tally.paths
    upkeep = _PATH_NANOSECONDS * tally.paths + _PART_NANOSECONDS * tally.extra_steps + _TRIAL_NANOSECONDS * tally.trials
    fallbacks = tally.fallbacks * (FALLBACK_COST * step_nanoseconds(layout) + _FALLBACK_NANOSECONDS)
    return steps * step_nanoseconds(layout) + upkeep + fallbacks


def partition_for(layout: Layout, paths: int, steps: int, held_saves: int = 0) -> Partition:
    """Blocks narrow enough to share among cores, and units of about 0.5 to 50 ms that can hold so many saves."""
    seconds = (steps + 2) * step_nanoseconds(layout) * 1e-9
    width = min(layout.lanes, max(32, -(-paths // 128) * 8))
    blocks = int(min(max(paths * seconds / 64, 5e-4), 0.05) / (seconds * width))
    if (
        layout.splits or layout.rows.uniforms.size or layout.rows.stiffness.size
    ):  # its steps may cost far more than they seem to, so leave some for every core
        blocks = min(blocks, -(-paths // (8 * width)))
    if layout.rows.inputs.size:  # a history may have a table for each path of a unit
        blocks = min(blocks, _MOST_BLOCKS_WITH_PAST)
    if held_saves:
        blocks = max(blocks, _LEAST_HELD_PATHS // width)  # or merging would cost more than running
        blocks = min(blocks, _MOST_HELD_VALUES // (held_saves * layout.outputs * width))
    return Partition(width, width * max(1, min(blocks, _MOST_UNIT_PATHS // width)), seconds)


@dataclass(slots=True)
class Kept:
    """Where kept paths go: `outputs` is (times, outputs, paths), so that a block is written in cache order."""

    outputs: np.ndarray | None
    stop_times: np.ndarray | None
    past: np.ndarray | None = None  # (room, delayed states, paths)
    past_times: np.ndarray | None = None  # how many of that room are in use, and then their times

    @property
    def by_path(self) -> tuple[np.ndarray | None, ...]:
        """The arrays whose last axis is the paths."""
        return self.outputs, self.stop_times, self.past

    def __sizeof__(self) -> int:  # Dask asks, to know when to spill
        return sum(array.nbytes for array in self.by_path if array is not None)

    def part(self, start: int, stop: int) -> "Kept":
        """Views of some of the paths."""
        outputs, stop_times, past = (None if array is None else array[..., start:stop] for array in self.by_path)
        return Kept(outputs, stop_times, past, self.past_times)


@dataclass(slots=True)
class Batch:
    """`starts` and `values` have one row for each path, or one row for all. With no reducer, paths are kept."""

    machine: Callable[[], Machine]  # it compiles at its first call in a process, and pickles
    layout: Layout
    grid: Grid
    partition: Partition
    seed: int
    paths: int
    starts: np.ndarray
    values: np.ndarray
    increments: np.ndarray | None = None
    reducers: tuple[type[Reducer], ...] = ()
    first_path: int = 0
    stop_times: np.ndarray | None = None  # of paths that go on from an earlier run; NaN for those that have not stopped
    merged: int = 1  # 2 gives each step the noise of two steps of a run with half the h
    fallback: Callable[[], Machine] | None = None  # like `machine`, for the steps that it cannot take
    one_clock: bool = False  # whether a path makes the same jumps on any grid; such a run cannot be gone on from
    is_mixture: bool = False  # whether only the law of all the paths is read, and not that under each set of values
    history: Optional["History"] = None  # of a model with delays
    keeps_past: bool = False  # whether a later run may go on from it
    only: np.ndarray | None = None  # the outputs to keep, if not all

    def part(self, start: int, stop: int) -> "Batch":
        """Some of the paths, counted from the batch's first."""
        starts, values = (rows if len(rows) == 1 else rows[start:stop] for rows in (self.starts, self.values))
        return replace(
            self,
            first_path=self.first_path + start,
            paths=min(stop, self.paths) - start,
            starts=starts,
            values=values,
            increments=None if self.increments is None else self.increments[start:stop],
            stop_times=None if self.stop_times is None else self.stop_times[start:stop],
            history=self.history and self.history.of_paths(slice(start, stop)),
        )

    @property
    def outputs(self) -> int:
        """How many values of a path are kept at one time."""
        return self.layout.outputs if self.only is None else len(self.only)

    @property
    def holds_paths(self) -> bool:
        """Whether a reducer needs all the paths of a unit at once."""
        return any(not kind.update for kind in self.reducers)

    def room(self) -> Kept:
        """Room for what the batch keeps."""
        self.check_past()
        if self.reducers:
            return Kept(None, None)
        outputs = np.empty((self.grid.saves, self.outputs, self.paths))
        kept = Kept(outputs, np.empty(self.paths) if self.layout.stops else None)
        if self.history and self.keeps_past:
            room = self.history.kept_size(self.grid)
            kept.past, kept.past_times = np.empty((room, len(self.history.states), self.paths)), np.zeros(1 + room)
        return kept

    def check_past(self) -> None:
        """Refuse a past that would not fit in memory."""
        if self.history is not None:
            self.history.check_fits(self.grid, self.paths, self.partition.width, self.keeps_past)


def _endless(event: str | None, time: float) -> str:
    if event is None:
        return (
            f"Near t = {time:.6g} the jumps come so fast that the run would never end. The model may explode. "
            f"If so, use a stop condition. {OTHER_VIEWS}"
        )
    return (
        f"Near t = {time:.6g}, {event} fires without end. Let it move the state clear of its condition: noise crosses "
        "a level infinitely often, and bounces may pile up. If it truly fires that often, use a smaller h."
    )


def _describe(batch: Batch, job: Any) -> None:
    """Tell a job what to run."""
    grid, layout, paths = batch.grid, batch.layout, batch.paths
    starts_vary, values_vary = len(batch.starts) > 1, len(batch.values) > 1
    given = 0 if batch.increments is None else min(batch.increments.shape[2], layout.draws[0])
    set_fields(
        job.grid,
        t0=grid.t0,
        t1=grid.t1,
        h=grid.h,
        last_h=grid.last_h,
        steps=grid.steps,
        origin=grid.t0 if grid.origin is None else grid.origin,
        since_origin=grid.since_origin,
        steps_before=grid.steps_before,
        knots=address(grid.knots),
        knot_steps=address(grid.knot_steps, kind=np.int64),
    )
    set_fields(
        job.saves,
        count=grid.saves,
        steps=address(grid.save_steps, (grid.saves,), np.int64),
        fractions=address(grid.save_fractions, (grid.saves,)),
        depth=layout.randomness.save_depth(grid.closest),
    )
    set_fields(
        job.paths,
        count=paths,
        first=batch.first_path,
        width=batch.partition.width,
        starts=address(batch.starts, (paths if starts_vary else 1, layout.rows.states.size)),
        starts_vary=starts_vary,
        values=address(batch.values, (paths if values_vary else 1, layout.rows.parameters.size)),
        values_vary=values_vary,
        stopped_before=address(batch.stop_times, (paths,)),
    )
    set_fields(
        job.noise,
        seed=batch.seed,
        increments=address(batch.increments, (paths, grid.steps, given)),
        given_channels=given,
        merged=batch.merged,
        one_clock=batch.one_clock and not layout.is_exact,
    )


class Unit:
    """A batch that one thread runs in one call of the driver. Others may watch it, or cancel it."""

    def __init__(self, batch: Batch, kept: Kept) -> None:
        grid, layout, machine = batch.grid, batch.layout, batch.machine()
        self._machine, self._events, self._is_cancelled = machine, layout.events, False
        self._reduced = tuple(
            kind(batch.paths, np.empty((grid.saves, batch.outputs, kind.cell_size)))
            for kind in batch.reducers
            if kind.update
        )
        # A reducer with no kernel takes the unit's paths all at once.
        self._later = [kind for kind in batch.reducers if not kind.update]
        if self._later:
            kept = Kept(np.empty((grid.saves, batch.outputs, batch.paths)), None)
        self._outputs: Any = kept.outputs
        entries = [
            (machine.compiled(r.update).address, address(r.cells), r.cell_size) for r in self._reduced if r.update
        ]
        reducers = np.array(entries, dtype=np.int64) if entries else None
        self._counts = np.zeros(layout.rows.counters.size)
        self._unresolved = np.zeros(layout.rows.states.size) if layout.splits else None
        self._stop_times = np.empty(batch.paths) if layout.stops and batch.reducers else kept.stop_times
        self._keep_alive = batch, kept, reducers  # the job holds only the addresses of their arrays
        job = self.job = machine.new_job()
        self.sighting = np.full(layout.is_exact * (1 + layout.rows.states.size + layout.rows.parameters.size), np.nan)
        job.control.sighting = address(self.sighting)
        _describe(batch, job)
        job.kept.outputs, job.kept.stride = spaced_rows(kept.outputs, (grid.saves, batch.outputs, batch.paths))
        job.kept.chosen, job.kept.chosen_count = address(batch.only, kind=np.int64), batch.outputs
        job.kept.stop_times = address(self._stop_times, (batch.paths,))
        job.kept.reducers, job.kept.reducer_count = address(reducers, kind=np.int64), len(entries)
        job.tally.counts, job.tally.unresolved = address(self._counts), address(self._unresolved)
        self._past = batch.history and batch.history.equip(job, grid, batch.values)
        if kept.past is not None:
            job.past.kept, job.past.kept_stride = spaced_rows(kept.past, (len(kept.past), job.past.slots, batch.paths))
            job.past.kept_times = address(kept.past_times)
        job.code.save_between = machine.compiled(SAVE_BETWEEN).address if grid.off_grid and not layout.is_exact else 0

    def run(self) -> Tally:
        """Run the paths."""
        self._machine.run(self.job)
        if self.job.fallback.wanted:
            self._again_with_fallback()
        return self.tally()

    def tally(self) -> Tally:
        """What the job has counted."""
        job, times = self.job, self._stop_times
        if job.tally.endless:
            raise ModelError(
                _endless(self._events[job.tally.endless - 1] if job.tally.endless > 0 else None, job.tally.endless_time)
            )
        return Tally(
            paths=job.paths.count,
            exits=job.tally.exits,
            nonfinite=job.tally.nonfinite,
            first_nonfinite=job.tally.first_nonfinite if job.tally.nonfinite else math.inf,
            live_steps=job.tally.live_steps,
            extra_steps=job.tally.extra_steps,
            trials=job.tally.trials,
            implicit_steps=job.tally.implicit_steps,
            fallbacks=job.tally.fallbacks,
            unresolved=self._unresolved,
            spoilt=job.tally.spoilt,
            counts=self._counts,
            reduced=(*self._reduced, *(kind.of(self._outputs) for kind in self._later if not job.control.cancelled)),
            stop_times=None if times is None else Moments.of(times[~np.isnan(times)]),
        )

    def _again_with_fallback(self) -> None:
        """Most runs need no second program, so its code is made only now."""
        job, make = self.job, self._keep_alive[0].fallback
        assert make is not None
        self._machine.fallback = make()
        for counts in (self._counts, self._unresolved):
            if counts is not None:
                counts[:] = 0
        job.tally = type(job.tally)(counts=job.tally.counts, unresolved=job.tally.unresolved)
        job.fallback.wanted = job.control.cancelled = 0
        if self._is_cancelled:
            self.cancel()
        self._machine.run(job)

    @property
    def path_steps(self) -> int:
        """How many steps its paths have taken so far, in all."""
        return int(self.job.control.path_steps)

    def run_briefly(self) -> Tally | None:
        """The same, unless that turns out to take many trial steps."""
        self.job.control.patience = _BRIEF_TRIALS
        tally = self.run()
        return None if self.job.control.cancelled else tally

    def cancel(self) -> None:
        """Make `run` return at its next step."""
        self._is_cancelled = True
        self.job.control.cancelled = 1
