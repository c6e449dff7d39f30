"""Draw samples of a level, in tasks that each run a range of paths and give back a few sums."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nsemgen.ensemble.batch import Batch, work_of
from nsemgen.ensemble.executors import check_release, survey
from nsemgen.ensemble.resources import available_cores
from nsemgen.ensemble.tally import Tally
from nsemgen.ensemble.threads import Pool, in_turn, run_locally
from nsemgen.results.reducers import Moments
from nsemgen.studies.estimating import sobol
from nsemgen.studies.estimating.control_variates import ControlVariate
from nsemgen.version import __version__

TAIL = 200  # how many of the largest deviations are kept

Variant = tuple[Batch, np.ndarray]  # the model at some values, and weights as (values, outputs)


@dataclass(frozen=True)
class Sample:
    """A summary of some paths' values, for each quantity."""

    moments: Moments
    fourth: np.ndarray  # the sum of the fourth powers of the deviations, each from its own task's mean
    largest: np.ndarray  # the largest deviations from the task's median, in rising order
    work: float  # roughly in nanoseconds, but counted from the steps, so that it repeats
    tally: Tally  # of the finest run

    def __add__(self, other: Sample) -> Sample:
        largest = np.sort(np.concatenate([self.largest, other.largest], axis=1), axis=1)[:, -TAIL:]
        moments: Any = self.moments.merge(other.moments)
        return Sample(moments, self.fourth + other.fourth, largest, self.work + other.work, self.tally + other.tally)


@dataclass(frozen=True)
class Task:
    """Runs of the same paths. A path's values are the sum of their last outputs, each run's times its weights.

    With `is_sobol` the paths are one scramble of Sobol's points, and their mean is the sample's only member.
    """

    runs: Sequence[Variant]
    variate: ControlVariate | None = None
    is_sobol: bool = False
    release: str = __version__

    @staticmethod
    def outputs_of(batch: Batch) -> tuple[np.ndarray, Tally]:
        """One run's outputs, as (times, outputs, paths)."""
        kept: Any = batch.room()
        return kept.outputs, run_locally(batch, kept, threads=1)

    @staticmethod
    def weighted(outputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """An output with no weight is left out, even if it is NaN."""
        values = np.zeros((len(weights), outputs.shape[-1]))
        for k, column in zip(*np.nonzero(weights), strict=True):
            values[k] += weights[k, column] * outputs[-1, column]
        return values

    def run(self) -> Sample:
        """Make the runs."""
        check_release(__version__, self.release)
        first, increments, tallies = self.runs[0][0], None, []
        values, work = np.zeros((len(self.runs[0][1]), first.paths)), 0.0
        if self.is_sobol:
            grid, channels = first.grid, first.layout.draws[0]
            increments = sobol.sobol_increments((first.seed, first.first_path), grid.steps, channels, grid.t1 - grid.t0)
            work += sobol.NANOSECONDS * increments.size
        with np.errstate(all="ignore"):
            for batch, weights in self.runs:
                outputs, tally = self.outputs_of(replace(batch, increments=increments))
                values += self.weighted(outputs, weights)
                tallies.append(tally)
                work += work_of(batch.layout, tally)
            if self.variate is not None:
                values, work = values - self.variate.gains(outputs), work + self.variate.nanoseconds * first.paths
            if self.is_sobol:
                values = values.mean(axis=1, keepdims=True)
            squares = (values - values.mean(axis=1, keepdims=True)) ** 2
            deviations = np.abs(values - np.median(values[:, :255], axis=1, keepdims=True))
            fourth = (squares * squares).sum(axis=1)
        largest = np.partition(deviations, max(values.shape[1] - TAIL, 0), axis=1)[:, -TAIL:]
        return Sample(Moments.of(values), fourth, np.sort(largest, axis=1), work, tallies[0])


class Sampler:
    """Runs tasks on this machine's threads, or through an executor. Use it in a `with` block."""

    def __init__(self, threads: int | None, executor: Any) -> None:
        self._pending: deque[tuple[Any, Any]] = deque()
        self._pool = Pool(threads or available_cores())
        self._window = 2 * (threads or available_cores())
        self._submit: Any = self._pool.submit
        if isinstance(executor, Executor):
            self._submit, self._window = lambda task: executor.submit(task.run), max(self._window, 16)
        elif executor is not None:
            survey(executor)
            self._submit = partial(executor.submit, Task.run, pure=False)
            self._window = 4 * max(sum(executor.nthreads().values()), 4)

    def samples(self, tasks: Iterable[tuple[Any, Task]]) -> Iterator[tuple[Any, Sample]]:
        """Each task's tag and sample, in turn. Those of an earlier call that were not taken are dropped."""
        self._drop()
        return in_turn(((tag, self._submit(task)) for tag, task in tasks), self._pending, self._window, lambda: None)

    def _drop(self) -> None:
        while self._pending:
            with contextlib.suppress(Exception):  # an executor that has broken
                self._pending.pop()[1].cancel()

    def __enter__(self) -> Sampler:
        return self

    def __exit__(self, *error: object) -> None:
        self._drop()
        self._pool.close()
