"""Run a batch on this machine's threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from typing import Any

from nsemgen.ensemble.batch import Batch, Kept, Unit
from nsemgen.ensemble.tally import Tally, total

_BRIEF_SECONDS = 0.01  # a run this short needs no thread to keep it open to Ctrl-C
_POLL_SECONDS = 0.1

Report = Callable[[int], None]  # it is told how many steps all the paths have taken so far


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_turn(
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


def run_locally(batch: Batch, kept: Kept, threads: int | None = None, report: Report = lambda done: None) -> Tally:
    """Run on threads. The calling thread only waits, so that Ctrl-C reaches it."""
    size = batch.partition.unit
    starts = range(0, batch.paths, size)

    def units() -> Iterator[Unit]:
        for k in starts:
            yield Unit(batch, kept) if len(starts) == 1 else Unit(batch.part(k, k + size), kept.part(k, k + size))

    threads = 1 if len(starts) == 1 else min(threads or available_cores(), len(starts))
    if threads == 1 and batch.paths * batch.partition.seconds_per_path < _BRIEF_SECONDS and not batch.grid.off_grid:
        finished = list(takewhile(bool, (unit.run_briefly() for unit in units())))
        if len(finished) == len(starts):
            report(batch.paths * batch.grid.steps)
            return total(filter(None, finished))

    pending: deque[tuple[Unit, Any]] = deque()
    begun: set[Unit] = set()
    done = 0

    def start(unit: Unit) -> tuple[Unit, Any]:
        begun.add(unit)  # before it is submitted, so that no interrupt can leave it running
        return unit, pool.submit(unit.run)

    def tallies() -> Iterator[Tally]:
        nonlocal done
        for unit, tally in in_turn(map(start, units()), pending, 4 * threads, tick):
            begun.remove(unit)
            done += tally.paths * batch.grid.steps
            report(done)
            yield tally

    def tick() -> None:
        report(done + sum(unit.path_steps for unit in begun))

    with ThreadPoolExecutor(threads, "nsemgen") as pool:
        try:
            return total(tallies())
        finally:
            for unit in begun:
                unit.cancel()
