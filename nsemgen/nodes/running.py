"""Run all the paths of a family, on threads or through an executor."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from nsemgen.ensemble.executors import check_release, submitter
from nsemgen.ensemble.threads import Pool, in_turn
from nsemgen.nodes.paths import Course, Paths, Result
from nsemgen.results.reducers import Reducer
from nsemgen.version import __version__

_GROUP_NODES, _GROUP_VALUES = 2**17, 2**24  # in a group: nodes, so that it stays in the cache; and values that it keeps
_LEAST_GROUPS = 8
_SHARED_NODES = 2**14  # from which threads gain by sharing one path


class Whole(NamedTuple):
    """With reducers, the result keeps no paths."""

    result: Result
    reduced: tuple[Reducer, ...]


def _run_group(
    course: Course,
    rows: np.ndarray,
    first: int,
    threads: int,
    reducers: Sequence[type[Reducer]],
    kept: Any = None,
    tick: Any = None,
) -> Whole:
    result = Paths(course, rows, first, threads).run(kept, tick or (lambda steps: True))
    reduced = tuple(kind.of(result.kept.transpose(1, 2, 0)) for kind in reducers)
    return Whole(result._replace(kept=np.empty(0)) if reducers else result, reduced)


def _on_a_worker(release: str, *arguments: Any) -> Whole:
    check_release(__version__, release)
    return _run_group(*arguments)


def run_paths(
    course: Course,
    rows: np.ndarray,
    threads: int,
    report: Callable[[int], None],
    reducers: Sequence[type[Reducer]] = (),
    executor: Any = None,
) -> Whole:
    """Path p has the values of `rows[p]`. The groups depend on no number of threads, so statistics cannot."""
    columns, count = sum(course.sizes()), len(rows)
    size = max(
        min(_GROUP_NODES // course.nodes, _GROUP_VALUES // (columns * len(course.saves)), -(-count // _LEAST_GROUPS)), 1
    )
    kept = None if reducers else np.empty((count, len(course.saves), columns))
    inner = threads if course.nodes >= _SHARED_NODES and count < 2 * threads and executor is None else 1
    cancelled, done, pending = threading.Event(), list[int](), deque[tuple[int, Any]]()

    def tick(steps: int) -> bool:
        done.append(steps)
        return not cancelled.is_set()

    def started(first: int) -> tuple[int, Any]:
        arguments = course, rows[first : first + size], first, inner, reducers
        if executor is not None:
            return first, submitter(executor)(partial(_on_a_worker, __version__, *arguments))
        own = None if kept is None else kept[first : first + size]
        return first, pool.submit(SimpleNamespace(run=partial(_run_group, *arguments, own, tick)))

    def groups() -> Iterator[Whole]:
        for first, whole in in_turn(
            map(started, range(0, count, size)), pending, 4 * threads, lambda: report(sum(done))
        ):
            if executor is not None:
                done.append(len(whole.result.stop_times) * (len(course.times) - 1))
                if kept is not None:
                    kept[first : first + size] = whole.result.kept
            report(sum(done))
            yield whole

    with contextlib.closing(pool := Pool(max(threads // inner, 1))):
        try:
            whole = reduce(_joined, groups())
        finally:
            cancelled.set()
            for _, future in pending:
                future.cancel()
    return whole if kept is None else whole._replace(result=whole.result._replace(kept=kept))


def _joined(a: Whole, b: Whole) -> Whole:
    first, second = a.result, b.result
    sums = first.exits + second.exits, first.nonfinite + second.nonfinite, first.counts + second.counts
    result = Result(np.empty(0), np.concatenate([first.stop_times, second.stop_times]), *sums)
    return Whole(result, tuple(x.merge(y) for x, y in zip(a.reduced, b.reduced, strict=True)))
