"""Run a batch on this machine's threads."""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from itertools import takewhile
from queue import SimpleQueue
from typing import Any

from nsemgen.ensemble.batch import Batch, Kept, Unit
from nsemgen.ensemble.resources import available_cores
from nsemgen.ensemble.tally import Tally, total

_BRIEF_SECONDS = 0.01  # a run this short needs no thread to keep it open to Ctrl-C
_POLL_SECONDS = 0.1
_UNITS_FOR_EACH = 4  # thread, so that a slow core holds up little
THREAD_NAME = "nsemgen_"

Report = Callable[[int], None]  # it is told how many steps all the paths have taken so far


class Pool:
    """Threads for one run. Python's own pool refuses work once the main thread has ended."""

    def __init__(self, size: int) -> None:
        self._size, self._threads = size, list[threading.Thread]()
        self._tasks: SimpleQueue[Any] = SimpleQueue()

    def submit(self, unit: Any) -> "Future[Any]":
        """Have a thread call `unit.run()`."""
        future: Future[Any] = Future()
        if len(self._threads) < self._size:
            thread = threading.Thread(target=self._serve, name=f"{THREAD_NAME}{len(self._threads)}")
            with contextlib.suppress(RuntimeError):  # the system has no more threads to give
                thread.start()
                self._threads.append(thread)
        if self._threads:
            self._tasks.put((unit, future))
        else:
            future.set_result(unit.run())
        return future

    def _serve(self) -> None:
        for unit, future in iter(self._tasks.get, None):
            try:
                if future.set_running_or_notify_cancel():
                    future.set_result(unit.run())
            except BaseException as error:
                future.set_exception(error)
        self._tasks.put(None)  # for the next thread

    def close(self) -> None:
        """Wait for the threads to end."""
        self._tasks.put(None)
        for thread in self._threads:
            thread.join()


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


def _unit_size(batch: Batch, threads: int | None) -> int:
    """Each unit costs Python about 0.1 ms. Where no sum goes over the paths, units may be as large as threads allow."""
    unit, layout = batch.partition.unit, batch.layout
    is_summed = batch.reducers or layout.refines or layout.is_exact
    if is_summed or batch.paths <= unit or (batch.history and len(batch.values) > 1):
        return unit
    threads = threads or available_cores()
    return unit * -(-batch.paths // (unit * (1 if threads == 1 else _UNITS_FOR_EACH * threads)))


def run_locally(
    batch: Batch,
    kept: Kept,
    threads: int | None = None,
    report: Report = lambda done: None,
    lookout: Callable[[Any], None] = lambda sighting: None,
) -> Tally:
    """Run on threads. The calling thread only waits, so that Ctrl-C reaches it, and shows `lookout` busy paths."""
    size = _unit_size(batch, threads)
    starts = range(0, batch.paths, size)

    def units() -> Iterator[Unit]:
        for k in starts:
            yield Unit(batch, kept) if len(starts) == 1 else Unit(batch.part(k, k + size), kept.part(k, k + size))

    threads = 1 if len(starts) == 1 else min(threads or available_cores(), len(starts))
    is_brief = threads == 1 and batch.paths * batch.partition.seconds_per_path < _BRIEF_SECONDS
    if is_brief and not batch.grid.off_grid and not batch.layout.calls_python:  # where Ctrl-C would be swallowed
        finished = list(takewhile(bool, (unit.run_briefly() for unit in units())))
        if len(finished) == len(starts):
            report(batch.paths * batch.grid.steps)
            return total(filter(None, finished))

    pending: deque[tuple[Unit, Any]] = deque()
    begun: set[Unit] = set()
    done = 0

    def start(unit: Unit) -> tuple[Unit, Any]:
        begun.add(unit)  # before it is submitted, so that no interrupt can leave it running
        return unit, pool.submit(unit)

    def tallies() -> Iterator[Tally]:
        nonlocal done
        for unit, tally in in_turn(map(start, units()), pending, 4 * threads, tick):
            begun.remove(unit)
            done += tally.paths * batch.grid.steps
            report(done)
            yield tally

    def tick() -> None:
        report(done + sum(unit.path_steps for unit in begun))
        sightings = [unit.sighting.copy() for unit in begun if unit.sighting.size and not math.isnan(unit.sighting[0])]
        if sightings:
            lookout(max(sightings, key=lambda sighting: sighting[0]))

    with contextlib.closing(Pool(threads)) as pool:
        try:
            return total(tallies())
        finally:
            for unit in begun:
                unit.cancel()
