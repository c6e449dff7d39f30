"""Run a batch on this machine's threads, or through the user's executor."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from nsemgen.ensemble.batch import Batch, Outputs, Unit
from nsemgen.ensemble.progress import progress_bar
from nsemgen.ensemble.tally import Tally, total
from nsemgen.errors import ModelError

_BRIEF_SECONDS = 0.01  # a run this short needs no thread to keep it open to Ctrl-C
_POLL_SECONDS = 0.1
_REMOTE_TASKS, _REMOTE_SECONDS, _REMOTE_BYTES = 64, 2.0, 2**26


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(
    started: Iterable[tuple[Any, Any]], pending: deque[tuple[Any, Any]], window: int, tick: Callable[[], None]
) -> Iterator[tuple[Any, Any]]:
    """Each (tag, result) in turn from lazily started (tag, future)s, with at most `window` under way."""

    def first() -> tuple[Any, Any]:
        tag, future = pending[0]
        if not future.done():
            # Dask's own `result(timeout=...)` can fail when the time runs out just as a task ends.
            finished = threading.Event()
            future.add_done_callback(lambda _: finished.set())
            while not finished.wait(_POLL_SECONDS):
                tick()
        result = future.result()
        pending.popleft()
        return tag, result

    for item in started:
        pending.append(item)
        if len(pending) >= window:
            yield first()
    while pending:
        yield first()


def run_locally(batch: Batch, outputs: Outputs, threads: int | None, progress: bool | None) -> Tally:
    """Run on threads. The calling thread only waits, so that Ctrl-C reaches it."""
    size = batch.split.unit
    brief = batch.paths * batch.split.seconds_per_path < _BRIEF_SECONDS and not progress and not batch.grid.off_grid
    if brief and batch.paths <= size:
        return Unit(batch, outputs).run()
    starts = range(0, batch.paths, size)
    units = (Unit(batch.part(k, k + size), outputs.part(k, k + size)) for k in starts)
    threads = min(threads or available_cores(), len(starts))
    if brief and threads == 1:
        return total(unit.run() for unit in units)

    pending: deque[tuple[Unit, Any]] = deque()
    with (
        ThreadPoolExecutor(threads, "nsemgen") as pool,
        progress_bar(batch.paths * batch.grid.steps, progress) as report,
    ):
        done = 0

        def start(unit: Unit) -> tuple[Unit, Any]:
            begun.add(unit)  # before it is submitted, so that no interrupt can leave it running
            return unit, pool.submit(unit.run)

        def tallies() -> Iterator[Tally]:
            nonlocal done
            for unit, tally in _in_order(map(start, units), pending, 4 * threads, tick):
                begun.remove(unit)
                done += tally.paths * batch.grid.steps
                report(done)
                yield tally

        def tick() -> None:
            report(done + sum(unit.path_steps for unit in begun))

        begun: set[Unit] = set()
        try:
            return total(tallies())
        finally:
            for unit in begun:
                unit.cancel()


def _work(batch: Batch, threads: int | None) -> tuple[Tally, Outputs]:
    """What a worker does with its share."""
    outputs = batch.new_outputs()
    return run_locally(batch, outputs, threads or 1, progress=False), outputs


def check_executor(executor: Any) -> None:
    """Refuse what is neither kind of executor."""
    if not isinstance(executor, Executor) and not (hasattr(executor, "submit") and hasattr(executor, "scheduler_info")):
        raise ModelError(
            f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"not {type(executor).__name__}."
        )


def run_remotely(batch: Batch, outputs: Outputs, executor: Any, threads: int | None, progress: bool | None) -> Tally:
    """Send each worker the source and a range of paths. A range is 2^k units, so statistics match a local run's."""
    split = batch.split
    paths = min(batch.paths / _REMOTE_TASKS, _REMOTE_SECONDS / split.seconds_per_path)
    if batch.keeps_paths:
        paths = min(paths, _REMOTE_BYTES / (8 * batch.grid.saves * batch.layout["outputs"]))
    size = split.unit * 2 ** int(math.log2(max(paths / split.unit, 1)))
    is_dask = not isinstance(executor, Executor)
    window = 4 * max(sum(executor.nthreads().values()) if is_dask else 0, available_cores(), 16)
    options = {"pure": False} if is_dask else {}
    started = (
        (k, executor.submit(_work, batch.part(k, k + size), threads, **options)) for k in range(0, batch.paths, size)
    )

    pending: deque[tuple[int, Any]] = deque()
    with progress_bar(batch.paths * batch.grid.steps, progress) as report:

        def tallies() -> Iterator[Tally]:
            for k, (tally, theirs) in _in_order(started, pending, window, lambda: None):
                ours = outputs.part(k, k + size)
                for target, source in ((ours.kept, theirs.kept), (ours.stop_times, theirs.stop_times)):
                    if target is not None:
                        target[...] = source
                report((k + tally.paths) * batch.grid.steps)
                yield tally

        try:
            return total(tallies())
        finally:
            for _, future in pending:
                future.cancel()
