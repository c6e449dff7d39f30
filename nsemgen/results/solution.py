"""The `Solution` class."""

from __future__ import annotations

from typing import Any

from nsemgen.files import PathLike
from nsemgen.results import plots, storage, tables
from nsemgen.results.record import Record


class Solution(Record):
    """The result of `Solver.solve`.

    Attributes:
        t: The saved times.
        paths: How many paths were run.
        exits: How many left the box at any step, saved or not.
        nonfinite: How many reached a value that is infinite or NaN.
        fitted_steps: The share of steps whose noise was replaced.
        stopped: The `share` of paths that stopped, and the `mean` and `var` of their times.
        seed: The seed that was used.
        sde, scheme, options, observe, stop, params, x0, t_span, h: What was run.
    """

    def plot(self, *symbols: Any, ax: Any = None, samples: int = 8) -> Any:
        """Draw the mean, a band, sample paths and the faces, for the states or for the outputs named.

        Each gets a panel of its own, unless `ax` is one Axes for all. Returns the Axes, or an array of them.
        """
        return plots.plot_solution(self, symbols, ax, samples)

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
        return tables.summary(self)


def load(path: PathLike) -> Solution:
    """Read a solution that was saved as .npz. No pickle is read, and no text is evaluated."""
    return storage.load(path, Solution)
