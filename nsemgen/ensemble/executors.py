"""Run a batch through the user's executor."""

from __future__ import annotations

import inspect
import math
import pkgutil
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any

from nsemgen.ensemble.batch import Batch, Kept
from nsemgen.ensemble.memory import in_bytes
from nsemgen.ensemble.resources import available_cores
from nsemgen.ensemble.tally import Tally, total
from nsemgen.ensemble.threads import Report, in_turn, run_locally
from nsemgen.errors import ModelError
from nsemgen.version import __version__

_REMOTE_TASKS, _REMOTE_SECONDS, _REMOTE_BYTES = 64, 2.0, 2**26
_WORKER_SHARE = 0.4  # of its memory; a result is copied once as it is sent


def check_executor(executor: Any) -> None:
    """Refuse what is neither kind of executor."""
    if not isinstance(executor, Executor) and not (hasattr(executor, "submit") and hasattr(executor, "scheduler_info")):
        raise ModelError(
            f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"not {type(executor).__name__}."
        )


def check_release(theirs: str, ours: str) -> None:
    """Refuse a worker with another release."""
    if theirs != ours:
        raise ModelError(
            f"A worker has nsemgen {theirs}, and this program has {ours}. Install one release on every machine."
        )


def _work(batch: Batch, threads: int | None, release: str) -> tuple[Tally, Kept]:
    """What a worker does with its share."""
    check_release(__version__, release)
    kept = batch.room()
    return run_locally(batch, kept, threads or 1), kept


def survey(client: Any) -> float:
    """Check the release of each of Dask's workers, and return the least memory that any has."""
    # Only Python's own functions are sent, since another release might not know ours.
    for answer in client.run(pkgutil.resolve_name, "nsemgen:__version__", on_error="return").values():
        check_release(answer if isinstance(answer, str) else f"missing or broken ({answer!r:.80})", __version__)
    # Some releases of Dask list only five workers unless asked, and older ones do not know the question.
    everyone = {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
    limits = (worker["memory_limit"] for worker in client.scheduler_info(**everyone)["workers"].values())
    return float(min(filter(None, limits), default=math.inf))


def _task_size(batch: Batch, memory: float) -> int:
    """How many paths go in a task. It is 2^k units, so that statistics match a local run's."""
    partition, cells = batch.partition, sum(kind.cell_size for kind in batch.reducers)
    per_value = 8 * batch.grid.saves * batch.outputs
    if batch.history and batch.keeps_past:
        per_value += 8 * batch.history.kept_size(batch.grid) * len(batch.history.states)
    if (least := per_value * (cells or min(partition.unit, batch.paths))) > memory * _WORKER_SHARE:
        raise ModelError(
            f"The results of one task need {in_bytes(least)}, too much for a worker with {in_bytes(memory)}. "
            'Save fewer times with save_at, use keep="stats", or give the workers more memory.'
        )
    paths = min(batch.paths / _REMOTE_TASKS, _REMOTE_SECONDS / partition.seconds_per_path)
    if not batch.reducers:
        paths = min(paths, min(_REMOTE_BYTES, memory / 16) / per_value)
    return int(partition.unit * 2 ** int(math.log2(max(paths / partition.unit, 1))))


def submitter(executor: Any) -> Callable[..., Any]:
    """Its `submit`. Dask must not take two equal tasks for one."""
    return partial(executor.submit, **({} if isinstance(executor, Executor) else {"pure": False}))


def run_remotely(batch: Batch, kept: Kept, executor: Any, threads: int | None, report: Report) -> Tally:
    """Send each worker the source and a range of paths."""
    is_dask = not isinstance(executor, Executor)
    size = _task_size(batch, survey(executor) if is_dask else math.inf)
    window = 4 * max(sum(executor.nthreads().values()) if is_dask else 0, available_cores(), 16)
    submit = partial(submitter(executor), _work)
    started = ((k, submit(batch.part(k, k + size), threads, __version__)) for k in range(0, batch.paths, size))
    pending: deque[tuple[int, Any]] = deque()

    def tallies() -> Iterator[Tally]:
        for k, (tally, theirs) in in_turn(started, pending, window, lambda: None):
            ours = kept.part(k, k + size)
            for target, source in zip(
                (*ours.by_path, ours.past_times), (*theirs.by_path, theirs.past_times), strict=True
            ):
                if target is not None:
                    target[...] = source
            report((k + tally.paths) * batch.grid.steps)
            yield tally

    try:
        return total(tallies())
    finally:
        for _, future in pending:
            future.cancel()
