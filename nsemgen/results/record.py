"""The data of a finished run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nsemgen.errors import ModelError, suggestion
from nsemgen.model.expressions import as_numbers, name_of
from nsemgen.model.sde import SDE

STATISTICS = ("mean", "var", "stderr", "min", "max")


class Stopped(NamedTuple):
    """The share of paths that stopped, and the mean and variance of their stop times."""

    share: float
    mean: float
    var: float


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Paths or statistics, with all that is needed to run them again. `Solution` documents the members."""

    sde: SDE
    scheme: str
    options: Mapping[str, Any]
    observe: Mapping[str, Any]
    stop: Any
    params: Mapping[str, Any]
    x0: np.ndarray
    t_span: tuple[float, float]
    h: float
    seed: int
    paths: int
    t: np.ndarray
    exits: int
    nonfinite: int
    fitted_steps: float
    stopped: Stopped
    _kept: np.ndarray | None = None  # (times, outputs, paths)
    _moments: np.ndarray | None = None  # (times, outputs, 4)
    _stop_times: np.ndarray | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the states, and then of the observed outputs."""
        return (*(x.name for x in self.sde.state), *self.observe)

    @property
    def keep(self) -> str:
        """Which was kept: "paths" or "stats"."""
        return "stats" if self._kept is None else "paths"

    def _columns(self, symbol: Any) -> int | slice:
        if symbol is None:
            return slice(len(self.sde.state))
        name = name_of(symbol, "A solution")
        if name not in self.names:
            raise ModelError(f"{name!r} is neither a state nor an observed output. {suggestion(name, self.names)}")
        return self.names.index(name)

    def _values(self, symbol: Any, wanted_for: str) -> np.ndarray:
        if self._kept is None:
            raise ModelError(f'{wanted_for} needs paths, and this run kept only statistics. Solve with keep="paths".')
        return self._kept[:, self._columns(symbol)]

    @property
    def x(self) -> np.ndarray:
        """The states, as (paths, times, n)."""
        return self._values(None, "x").transpose(2, 0, 1)

    def __getitem__(self, symbol: Any) -> np.ndarray:
        """One state or observed output, as (paths, times)."""
        return self._values(name_of(symbol, "A solution"), "Indexing").T

    @property
    def stop_time(self) -> np.ndarray:
        """When each path stopped, or NaN if it never did."""
        self._values(None, "stop_time")
        return np.full(self.paths, np.nan) if self._stop_times is None else self._stop_times

    def _statistic(self, symbol: Any, moment: int, of_paths: Any) -> np.ndarray:
        if self._moments is not None:
            return self._moments[:, self._columns(symbol), moment].copy()
        values = self._values(symbol, "")
        # A few times at once, so that no temporary array is as large as the paths.
        chunk = max(1, 2**22 // values[0].size)
        with np.errstate(all="ignore"):
            return np.concatenate([of_paths(values[k : k + chunk], axis=-1) for k in range(0, len(values), chunk)])

    def mean(self, symbol: Any = None) -> np.ndarray:
        """The mean over paths: (times, n), or (times,) for one state or output."""
        return self._statistic(symbol, 0, np.mean)

    def var(self, symbol: Any = None) -> np.ndarray:
        """The sample variance, shaped like `mean`. It is NaN for a single path."""
        squares = self._statistic(symbol, 1, lambda values, axis: np.var(values, axis) * self.paths)
        return squares / (self.paths - 1 or np.nan)

    def stderr(self, symbol: Any = None) -> np.ndarray:
        """The standard error of `mean`. It says nothing of the scheme's bias."""
        return np.sqrt(self.var(symbol) / self.paths)

    def min(self, symbol: Any = None) -> np.ndarray:
        """The least value over paths, shaped like `mean`."""
        return self._statistic(symbol, 2, np.min)

    def max(self, symbol: Any = None) -> np.ndarray:
        """The greatest value over paths, shaped like `mean`."""
        return self._statistic(symbol, 3, np.max)

    def quantile(self, q: Any, symbol: Any = None) -> np.ndarray:
        """A quantile over paths, shaped like `mean`. A list of levels adds a first axis."""
        levels = as_numbers(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError(f"q must lie between 0 and 1, not {q!r:.80}.")
        with np.errstate(all="ignore"):
            return np.asarray(np.quantile(self._values(symbol, "quantile"), levels, axis=-1))

    def at_last_time(self) -> Self:
        """The same run, cut down to its last saved time."""
        kept, moments = (None if array is None else array[-1:] for array in (self._kept, self._moments))
        return replace(self, t=self.t[-1:], _kept=kept, _moments=moments)
