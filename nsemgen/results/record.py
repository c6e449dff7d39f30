"""What a run kept, and the statistics of it. Plots, tables and files are made from this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nsemgen.checks import as_count, as_numbers, name_of
from nsemgen.errors import ModelError
from nsemgen.model.sde import SDE
from nsemgen.results.columns import Columns
from nsemgen.results.past import Past
from nsemgen.results.reducers import KEEPS, Moments, Quantiles, Reducer
from nsemgen.results.stopped import Stopped


@dataclass(frozen=True, eq=False, repr=False)
class RunRecord:
    """`Solution` describes its fields."""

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
    counters: Mapping[str, float]
    stopped: Stopped
    substeps: float = 1.0
    unresolved: float = 0.0
    verified: bool | None = None
    method: str = ""
    _steps_before: int = 0  # whose noise is used up, beyond its grid's own: by earlier runs, and by refining
    _origin: tuple[float, int] | None = None  # where its grid began and how many steps before its start, if earlier
    _kept: np.ndarray | None = None  # (times, outputs, paths)
    _reduced: tuple[Reducer, ...] = ()  # each with a cell for every time and output
    _stop_times: np.ndarray | None = None
    _layout: Columns | None = None  # unless it has every state and output, each a scalar
    _past: Past | None = None  # of a model with delays
    _data: Mapping[str, np.ndarray] = field(default_factory=dict)  # the times and values that were measured

    @cached_property
    def _columns(self) -> Columns:
        return self._layout or Columns.of(self.sde, self.observe)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states, and then of the observed outputs. A family has one for each entry."""
        return self._columns.names

    @property
    def keep(self) -> str:
        """Which was kept: "paths", "stats" or "quantiles"."""
        return next(keep for keep, kinds in KEEPS.items() if kinds == tuple(map(type, self._reduced)))

    @property
    def fitted_steps(self) -> float:
        """The share of steps whose noise was replaced or reshaped to fit the box."""
        return self.counters.get("fitted_steps", 0.0)

    def _shaped(self, values: np.ndarray, symbol: Any) -> np.ndarray:
        """With a family's shape in place of the last axis."""
        shape = self._columns.find(symbol)[1]
        return values.reshape(*values.shape[:-1], *shape) if len(shape) > 1 else values

    def _values(self, symbol: Any, wanted_for: str) -> np.ndarray:
        if self._kept is None:
            raise ModelError(f'{wanted_for} needs paths, and this run kept only statistics. Solve with keep="paths".')
        return self._kept[:, self._columns.find(symbol)[0]]

    @property
    def x(self) -> np.ndarray:
        """The states, as (paths, times, n). It is a view in which paths lie side by side, so not C-contiguous."""
        return self._values(None, "x").transpose(2, 0, 1)

    def __getitem__(self, symbol: Any) -> np.ndarray:
        """One state or observed output, as (paths, times); or a family, as (paths, times, *shape)."""
        return self._shaped(np.moveaxis(self._values(name_of(symbol, "A solution"), "Indexing"), -1, 0), symbol)

    @property
    def stop_time(self) -> np.ndarray:
        """When each path stopped, or NaN if it never did."""
        self._values(next(iter(self._columns.blocks)), "stop_time")
        return np.full(self.paths, np.nan) if self._stop_times is None else self._stop_times

    def _statistic(self, name: str, symbol: Any) -> np.ndarray:
        for reducer in self._reduced:
            if name in reducer.statistics:
                return self._shaped(
                    replace(reducer, cells=reducer.cells[:, self._columns.find(symbol)[0]]).finish(name), symbol
                )
        values = self._values(symbol, name)
        # A few times at once, so that no temporary array is as large as the paths.
        chunk = max(1, 2**22 // values[0].size)
        parts = (Moments.of(values[k : k + chunk], name) for k in range(0, len(values), chunk))
        return self._shaped(np.concatenate([part.finish(name) for part in parts]), symbol)

    def mean(self, symbol: Any = None) -> np.ndarray:
        """The mean over paths: (times, n), (times,) for one state or output, or `(times, *shape)` for a family."""
        return self._statistic("mean", symbol)

    def var(self, symbol: Any = None) -> np.ndarray:
        """The sample variance, shaped like `mean`. It is NaN for a single path."""
        return self._statistic("var", symbol)

    def stderr(self, symbol: Any = None) -> np.ndarray:
        """The standard error of `mean`. It says nothing of the scheme's bias."""
        return self._statistic("stderr", symbol)

    def min(self, symbol: Any = None) -> np.ndarray:
        """The least value over paths, shaped like `mean`."""
        return self._statistic("min", symbol)

    def max(self, symbol: Any = None) -> np.ndarray:
        """The greatest value over paths, shaped like `mean`."""
        return self._statistic("max", symbol)

    def quantile(self, q: Any, symbol: Any = None) -> np.ndarray:
        """A quantile over paths, shaped like `mean`. A list of levels adds a first axis."""
        levels = as_numbers(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError(f"q must lie between 0 and 1, not {q!r:.80}.")
        with np.errstate(all="ignore"):
            if (sketch := self._sketch(symbol, "quantile")) is None:
                return self._shaped(np.asarray(np.quantile(self._values(symbol, "quantile"), levels, axis=-1)), symbol)
            low, high = self.min(symbol), self.max(symbol)
            ends = levels.reshape(levels.shape + (1,) * low.ndim)
            return np.where(
                ends == 0,
                low,
                np.where(ends == 1, high, np.clip(self._shaped(sketch.quantile(levels), symbol), low, high)),
            )

    def histogram(self, symbol: Any, bins: Any = 50) -> tuple[np.ndarray, np.ndarray]:
        """The number of paths in each bin, as (times, bins), and the edges. `bins` is their number, or the edges."""
        if self._columns.find(name := name_of(symbol, "histogram"))[1]:
            raise ModelError(f"{name} is a family. Name one of its entries for a histogram, such as {name}[0].")
        low, high, sketch = self.min(name), self.max(name), self._sketch(name, "histogram")
        if np.ndim(bins) == 0:
            if not np.isfinite([low, high]).all():
                raise ModelError(f"{name} is not finite on some paths, so histogram needs the edges of its bins.")
            bins = np.histogram_bin_edges([low.min(), high.max()], as_count(bins, "bins", 1, 10**6))
        edges = as_numbers(bins, "bins")
        if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ModelError("bins must be a number of bins, or their edges in rising order.")
        if sketch is None:
            return np.array([np.histogram(values, edges)[0] for values in self._values(name, "histogram")]), edges
        return sketch.histogram(edges, np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)), edges

    def _sketch(self, symbol: Any, wanted_for: str) -> Quantiles | None:
        """None if the paths were kept."""
        if self.keep == "stats":
            raise ModelError(f'{wanted_for} needs keep="paths" or keep="quantiles", and this run kept only statistics.')
        found = (r for r in self._reduced if isinstance(r, Quantiles))
        return next((replace(r, cells=r.cells[:, self._columns.find(symbol)[0]]) for r in found), None)

    def at_last_time(self) -> Self:
        """The same run, cut down to its last saved time."""
        reduced = tuple(replace(reducer, cells=reducer.cells[-1:]) for reducer in self._reduced)
        return replace(self, t=self.t[-1:], _kept=None if self._kept is None else self._kept[-1:], _reduced=reduced)

    def __sizeof__(self) -> int:
        arrays = (
            self.t,
            self.x0,
            self._kept,
            self._stop_times,
            self._past and self._past.values,
            *(r.cells for r in self._reduced),
        )
        return sum(array.nbytes for array in arrays if array is not None)
