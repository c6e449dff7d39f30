"""What every way of working out a likelihood has and gives."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nsemgen.ensemble.threads import THREAD_NAME, Pool, in_turn
from nsemgen.errors import ModelError
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.schedule import Schedule
from nsemgen.symbolic.numeric import Values


class UnsuitedError(ModelError):
    """Why a method cannot serve a model, as a clause."""


class Score(NamedTuple):
    """A log-likelihood. `fault` says why it is −∞, and `doubts` why it may be wrong, by the kind of doubt."""

    value: float
    error: float = 0.0
    fault: str = ""
    doubts: tuple[str, ...] = ()
    guide: float = -math.inf  # where the value is −∞, one that still tells a search which way to go
    is_unknown: bool = False  # whether the fault is the method's, and the likelihood may well be above 0


class Case(NamedTuple):
    """A set of values that some paths share. With a `seed`, their particles are those of that one pass."""

    values: Values
    seed: int | None
    paths: int


def by_path(cases: Sequence[Case]) -> Values:
    """Each parameter has one value, or one for each path."""
    counts, columns = (
        [case.paths for case in cases],
        {p: np.array([c.values[p] for c in cases]) for p in cases[0].values},
    )
    return {p: np.repeat(column, counts) if np.ptp(column) else column[0] for p, column in columns.items()}


class Trace(NamedTuple):
    """For each row: the filtered states, (rows, n); and the errors of prediction over their spread, (rows, columns)."""

    means: np.ndarray
    deviations: np.ndarray
    residuals: np.ndarray


class Method(ABC):
    """Its constructor raises `UnsuitedError` if it cannot serve. It is given only values that are valid."""

    name: ClassVar[str]
    is_exact: bool
    is_brief = False  # whether a pass takes only a moment, at any values

    def __init__(self, model: Model, series: Series, threads: int) -> None:
        self.model, self.series, self.threads, self.schedule = model, series, threads, Schedule(model, series)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {name: value for name, value in vars(self).items() if name in ("effort", "most_tries")}
        return type(self), (self.model, self.series, self.threads), kept

    @abstractmethod
    def score(self, values: Values, seed: int) -> Score:
        """The log-likelihood."""

    @abstractmethod
    def trace(self, values: Values, seed: int) -> Trace:
        """The filtered states and the residuals."""

    @abstractmethod
    def draw(self, cases: Sequence[Case], rows: range, generator: np.random.Generator) -> np.ndarray:
        """States given all the data, as (rows, n, paths). The rows end a series. A case with no likelihood has NaN."""

    def fault(self, values: Values) -> str:
        """Why the model is not valid at these values, with some row's covariates; nothing if it is."""
        return self.model.fault(self.schedule.at(self.schedule.distinct, values) if self.model.covariates else values)

    def packed(self, values: Values) -> np.ndarray:
        """The parameters, as compiled formulas read them, with room for the covariates."""
        return np.array([values.get(p, 0.0) for p in self.model.symbols], dtype=float)

    def at_start(self, values: Values) -> Values:
        """The values, with the covariates of each series' first row."""
        return self.schedule.at(self.schedule.current[self.series.firsts], values)

    def first_rows(self) -> np.ndarray:
        """For each series and each state, the start that the data give, or NaN."""
        found = np.full((len(self.series.firsts), len(self.model.names)), np.nan)
        for i in (i for i, law in enumerate(self.model.start) if law is None):
            found[:, i] = self.series.values[self.series.firsts, self.model.shown[i]]
        return found


def side_by_side(tasks: Sequence[Callable[[], Any]], threads: int, cancel: Callable[[], None]) -> list[Any]:
    """The results of tasks that run on threads. The caller only waits, so that Ctrl-C reaches it."""
    if len(tasks) == 1 and threading.current_thread().name.startswith(THREAD_NAME):  # its own caller is waiting
        return [tasks[0]()]
    pending: deque[tuple[Any, Any]] = deque()
    with closing(Pool(threads)) as pool:
        try:
            started = ((None, pool.submit(SimpleNamespace(run=task))) for task in tasks)
            return [result for _, result in in_turn(started, pending, len(tasks) + 1, lambda: None)]
        except BaseException:
            cancel()
            raise
