"""One pass of the particle filter: lay out its memory, and run its kernel on some threads."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nsemgen.codegen.formulas import caller_of
from nsemgen.ensemble.batch import Batch, Kept, Unit
from nsemgen.ensemble.tally import Tally, total
from nsemgen.errors import ModelError
from nsemgen.kernels.abi.launch import address, set_fields, structure_of
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.filters.particles import CLOUD_DTYPE
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.particle_past import ParticlePast

_FILTER_ROWS = Kernel("nsemgen.kernels.filters.particles", "filter_rows")
_Cloud = structure_of(CLOUD_DTYPE)
_PADDING = 16


@dataclass
class Course:
    """What a pass goes through. `batch` has one step and one save. A row puts its `inputs` in the `slots`."""

    batch: Batch
    series: Series
    steps: np.ndarray  # before each row
    slots: np.ndarray
    inputs: np.ndarray
    changes: dict[str, np.ndarray]  # `keep` and `add`, if rows change the states
    draw_starts: Callable[[int, np.random.Generator], np.ndarray]  # of a series, as (particles, n)
    patience: int = 2**62
    noted: range = range(0)  # the rows whose history is kept


class PassResult(NamedTuple):
    """For each row, the log of the mean weight and the effective number of particles."""

    logs: np.ndarray
    effective: np.ndarray
    tally: Tally  # its paths are the particles of every row
    undefined: int  # how many weights were NaN
    trials: int  # how much patience it took
    history: np.ndarray  # as `genealogy` reads it
    past: tuple[np.ndarray, np.ndarray] | None  # of a model with delays, at the last row of that history


class Pass:
    """`tasks` must all run at once. `watch` is called after each row, with its outputs and the past, on one thread."""

    def __init__(self, course: Course, threads: int, watch: Callable[..., None] | None = None) -> None:
        batch, series, layout = course.batch, course.series, course.batch.layout
        self._course, self._watch, self._call = course, watch, caller_of(_FILTER_ROWS)
        count, width, rows = batch.paths, batch.partition.width, len(series.times)
        blocks, self._generator = -(-count // width), np.random.default_rng(batch.seed)
        threads = 1 if watch else min(threads, blocks)
        self._barrier, self._outputs = threading.Barrier(threads), np.empty((2, layout.outputs + 1, count + _PADDING))
        self._results, self._fresh = np.empty((rows, 2)), np.empty((count, layout.rows.states.size))
        self._history = np.zeros((len(course.noted), layout.rows.states.size + 2, count))
        # Each series has a seed of its own, and starts at step 0, where events may fire.
        before = np.cumsum(course.steps + 1) - course.steps
        before[series.firsts] = 0
        shared = {
            **{"times": series.times, "since": series.since, "values": series.values, "slots": course.slots},
            **{"inputs": course.inputs, **course.changes},
            **{"steps": course.steps, "steps_before": before, "offsets": self._generator.random(rows)},
            **{
                "fresh": self._fresh,
                "outputs": self._outputs,
                "totals": np.empty(16 * blocks),
                "results": self._results,
                "history": self._history,
            },
        }
        self._alive: list[Any] = [shared]
        self.past = batch.history and ParticlePast(batch.history, batch, series, course.steps)
        self._noted_past: tuple[np.ndarray, np.ndarray] | None = None
        self._units, self._clouds, machine = [], [], batch.machine()
        for k in range(threads):
            own = replace(
                batch,
                paths=width,
                starts=np.empty((width, self._fresh.shape[1])),
                values=batch.values.copy(),
                history=None,
            )
            own.grid = replace(own.grid, save_steps=np.ones(1, np.int64))
            unit, arrays = (
                Unit(own, Kept(None, None)),
                {"running": np.empty(blocks + 1), "weights": np.empty(width + 8)},
            )
            unit.job.kept.stride, unit.job.paths.starts_vary = count + _PADDING, 1
            unit.job.control.patience = course.patience
            cloud = _Cloud(
                job=ctypes.addressof(unit.job), driver=machine.driver, count=count, width=width, blocks=blocks
            )
            set_fields(cloud, stride=count + _PADDING, first_block=k, block_step=threads, columns=len(series.columns))
            set_fields(cloud, input_count=len(course.slots), history_first=course.noted.start)
            set_fields(cloud, history_end=course.noted.stop)
            set_fields(cloud, **{name: address(a, kind=a.dtype.type) for name, a in (shared | arrays).items()})
            if self.past:
                self.past.equip(unit.job, cloud)
            self._alive += [arrays, machine.equip(unit.job)]
            self._units.append(unit)
            self._clouds.append(cloud)
        self.tasks = [partial(self._run, k) for k in range(threads)]

    def _run(self, k: int) -> None:
        cloud, job, is_alone = self._clouds[k], self._units[k].job, self._barrier.parties == 1
        try:
            for number, (first, end) in enumerate(self._course.series.spans):
                if k == 0:
                    self._fresh[:] = self._course.draw_starts(number, self._generator)
                job.noise.seed = (self._course.batch.seed + number * 0x9E3779B97F4A7C15) % 2**64
                cloud.series, cloud.series_end = first, end
                if self.past:
                    self.past.begin(job, first)
                at_once = end + 1 - first if is_alone and not self._watch else 1
                for row in range(first, end + 1, at_once):
                    if not is_alone:
                        self._barrier.wait()
                    cloud.row, cloud.row_end = row, row + at_once
                    self._call(cloud)
                    if job.control.cancelled:
                        self.cancel()
                        return
                    if self._watch and row < end:
                        self._watch(row, self._outputs[row & 1, 1:, : cloud.count], self.past)
                if self.past and k == 0 and end == self._course.noted.stop:
                    self._noted_past = self.past.after(end - 1)
        except BaseException as error:
            self.cancel()
            if not isinstance(error, threading.BrokenBarrierError):
                raise

    def cancel(self) -> None:
        """Make the tasks return."""
        for unit in self._units:
            unit.cancel()
        self._barrier.abort()

    @property
    def wants_fallback(self) -> bool:
        """Whether it met a stiff step before the code for those was made."""
        return any(unit.job.fallback.wanted for unit in self._units)

    def outcome(self) -> PassResult | str:
        """What it found; or why it did not finish."""
        try:
            tally = total(unit.tally() for unit in self._units)
        except ModelError as error:
            return str(error).rstrip(".")
        if any(unit.job.control.cancelled for unit in self._units):
            return "the model takes far more jumps or steps there than at the start"
        trials = sum(self._course.patience - unit.job.control.patience for unit in self._units)
        tally.paths, undefined = len(self._fresh) * len(self._results), sum(c.undefined for c in self._clouds)
        return PassResult(
            self._results[:, 0], self._results[:, 1], tally, undefined, trials, self._history, self._noted_past
        )
