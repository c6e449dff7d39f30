"""Run a batch through the user's executor."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from nsemgen.ensemble.batch import Batch, Kept
from nsemgen.ensemble.tally import Tally, total
from nsemgen.ensemble.threads import Report, available_cores, in_turn, run_locally
from nsemgen.errors import ModelError

_REMOTE_TASKS, _REMOTE_SECONDS, _REMOTE_BYTES = 64, 2.0, 2**26


def check_executor(executor: Any) -> None:
    """Refuse what is neither kind of executor."""
    if not isinstance(executor, Executor) and not (hasattr(executor, "submit") and hasattr(executor, "scheduler_info")):
        raise ModelError(
            f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"not {type(executor).__name__}."
        )


def _work(batch: Batch, threads: int | None) -> tuple[Tally, Kept]:
    """What a worker does with its share."""
    kept = batch.room()
    return run_locally(batch, kept, threads or 1), kept


def run_remotely(batch: Batch, kept: Kept, executor: Any, threads: int | None, report: Report) -> Tally:
    """Send each worker the source and a range of paths. A range is 2^k units, so statistics match a local run's."""
    partition = batch.partition
    paths = min(batch.paths / _REMOTE_TASKS, _REMOTE_SECONDS / partition.seconds_per_path)
    if not batch.reducers:
        paths = min(paths, _REMOTE_BYTES / (8 * batch.grid.saves * batch.layout.outputs))
    size = partition.unit * 2 ** int(math.log2(max(paths / partition.unit, 1)))
    is_dask = not isinstance(executor, Executor)
    window = 4 * max(sum(executor.nthreads().values()) if is_dask else 0, available_cores(), 16)
    options = {"pure": False} if is_dask else {}
    started = (
        (k, executor.submit(_work, batch.part(k, k + size), threads, **options)) for k in range(0, batch.paths, size)
    )
    pending: deque[tuple[int, Any]] = deque()

    def tallies() -> Iterator[Tally]:
        for k, (tally, theirs) in in_turn(started, pending, window, lambda: None):
            ours = kept.part(k, k + size)
            for target, source in ((ours.outputs, theirs.outputs), (ours.stop_times, theirs.stop_times)):
                if target is not None:
                    target[...] = source
            report((k + tally.paths) * batch.grid.steps)
            yield tally

    try:
        return total(tallies())
    finally:
        for _, future in pending:
            future.cancel()
