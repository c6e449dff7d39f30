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

from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.executors import check_release, survey
from nsemgen.ensemble.limits import available_cores
from nsemgen.ensemble.tally import Tally
from nsemgen.ensemble.threads import Pool, in_turn, run_locally
from nsemgen.results.reducers import Moments
from nsemgen.version import __version__

TAIL = 200  # how many of the largest deviations are kept
_TASK_SECONDS, _MOST_TASK_PATHS, _BLOCK = 0.02, 2**16, 256


@dataclass(frozen=True)
class Sample:
    """A summary of some paths' values, for each quantity."""

    moments: Moments
    fourth: np.ndarray  # the sum of the fourth powers of the deviations, each from its own task's mean
    largest: np.ndarray  # the largest deviations from the task's median, in rising order
    work: float  # roughly, the steps that were taken, with a split one counted as four
    tally: Tally  # of the finest run

    def __add__(self, other: Sample) -> Sample:
        largest = np.sort(np.concatenate([self.largest, other.largest], axis=1), axis=1)[:, -TAIL:]
        moments: Any = self.moments.merge(other.moments)
        return Sample(moments, self.fourth + other.fourth, largest, self.work + other.work, self.tally + other.tally)


@dataclass(frozen=True)
class Task:
    """Runs of the same paths. A path's values are the sum of their last outputs, each run's times its weights."""

    runs: Sequence[tuple[Batch, np.ndarray]]  # the weights are (values, outputs)
    release: str = __version__

    def run(self) -> Sample:
        """Make the runs."""
        check_release(__version__, self.release)
        values, tallies = np.zeros((len(self.runs[0][1]), self.runs[0][0].paths)), []
        with np.errstate(all="ignore"):
            for batch, weights in self.runs:
                kept: Any = batch.room()
                tallies.append(run_locally(batch, kept, threads=1))
                for k, column in zip(*np.nonzero(weights), strict=True):
                    values[k] += weights[k, column] * kept.outputs[-1, column]
            squares = (values - values.mean(axis=1, keepdims=True)) ** 2
            deviations = np.abs(values - np.median(values[:, :255], axis=1, keepdims=True))
            fourth = (squares * squares).sum(axis=1)
        largest = np.partition(deviations, max(values.shape[1] - TAIL, 0), axis=1)[:, -TAIL:]
        work = sum(tally.live_steps + 4 * tally.extra_steps + 2 * tally.paths for tally in tallies)
        return Sample(Moments.of(values), fourth, np.sort(largest, axis=1), work, tallies[0])


def tasks_for(runs: Sequence[tuple[Batch, np.ndarray]], first: int, count: int, work: float) -> Iterator[Task]:
    """The tasks for `count` paths from number `first` on, where a path takes about this much `work`.

    Their sizes depend on no clock and no machine, so neither do the sums.
    """
    layout, steps = runs[0][0].layout, runs[0][0].grid.steps
    seconds = partition_for(layout, 1, int(work)).seconds_per_path
    size = _BLOCK * max(1, min(int(_TASK_SECONDS / seconds), _MOST_TASK_PATHS) // _BLOCK)
    for start in range(first, first + count, size):
        paths = min(size, first + count - start)
        partition = replace(partition_for(layout, paths, steps), width=min(layout.lanes, paths), unit=paths)
        yield Task([(replace(b, first_path=start, paths=paths, partition=partition), w) for b, w in runs])


class Sampler:
    """Runs tasks on this machine's threads, or through an executor. Use it in a `with` block."""

    def __init__(self, threads: int | None, executor: Any) -> None:
        self._pending: deque[tuple[Any, Any]] = deque()
        self._pool = Pool(threads or available_cores())
        self._window = 2 * (threads or available_cores())
        self._submit: Any = self._pool.submit
        if isinstance(executor, Executor):
            self._submit, self._window = partial(executor.submit, Task.run), max(self._window, 16)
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
