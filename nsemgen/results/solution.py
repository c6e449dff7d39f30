"""The `Solution` class."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from nsemgen.console import for_console
from nsemgen.files import PathLike
from nsemgen.results import plots, storage, tables
from nsemgen.results.record import RunRecord


@dataclass(frozen=True, eq=False, repr=False)
class Solution(RunRecord):
    """The result of `Solver.solve`.

    Attributes:
        t: The saved times.
        paths: How many paths were run.
        exits: How many left the box at any step, saved or not.
        nonfinite: How many reached a value that is infinite or NaN.
        counters: The share of steps under each of the scheme's counters.
        substeps: The mean number of steps taken for each step of the grid.
        unresolved: The share of the steps, by their length, that were too long and could be split no more.
        verified: True if the whole run was checked and passed, False if it warned, and None if there was no check.
        method: A few words on what ran, such as "Heun's step, 240 steps".
        stopped: The `share` of paths that stopped, and the `mean` and `var` of their times.
        seed: The seed that was used.
        sde, scheme, options, observe, stop, params, x0, t_span, h: What was run.
    """

    def plot(self, *symbols: Any, ax: Any = None, samples: int = 8, data: bool = True) -> Any:
        """Draw the mean, a band, sample paths and the faces, for the states or for the outputs named.

        Each gets a panel of its own, unless `ax` is one Axes for all. Returns the Axes, or an array of them.
        A forecast or a smoothed solution also shows what was measured, unless `data` is false.
        A family is drawn as a heat map of its mean: over the time if it has one index, and else at the end.
        """
        return plots.plot_solution(self, symbols, ax, samples, self._data if data else {})

    def to_xarray(self) -> Any:
        """A Dataset: each output over (path, time), or else each statistic over (time, state)."""
        return tables.to_xarray(self)

    def to_dataframe(self) -> Any:
        """A DataFrame: a column for each output, indexed by (path, time); or else statistics, indexed by time."""
        return tables.to_dataframe(self)

    def save(self, path: PathLike) -> None:
        """Write a .npz file, which `nsemgen.load` reads back whole, or a .csv or .nc (NetCDF) file."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return for_console(tables.summary(self))
