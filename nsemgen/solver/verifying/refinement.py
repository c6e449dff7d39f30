"""How much shorter a run's steps are than its grid and the scheme's own tests would have them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.grid import MOST_STEPS, Grid, make_grid, time_slack
from nsemgen.ir.step import FINER, SPARED

Columns = Mapping[str, int]  # where a table of values has each setting


class Refinement(NamedTuple):
    """The grid is halved `grid` times, and the steps that the tests for roughness allow, `splits` times.

    Some tests split a step into no more than so many parts. For them, `spared` of the grid's halvings count as splits.
    """

    grid: int = 0
    splits: int = 0
    spared: int = 0

    def further(self, halvings: int = 1) -> Refinement:
        """With every step halved so many times more."""
        return Refinement(self.grid + halvings, self.splits + halvings, self.spared)

    def sparing(self, halvings: int) -> Refinement:
        """With a grid that is halved so many times more, in place of splits."""
        return Refinement(self.grid + halvings, self.splits, self.spared + halvings)

    def in_values(self, values: np.ndarray, columns: Columns) -> np.ndarray:
        """A table of values with the settings for these steps."""
        values = values.copy()
        for name, halvings in ((FINER, self.splits), (SPARED, self.spared)):
            if name in columns:
                values[:, columns[name]] = 2.0**halvings
        return values

    def fits(self, grid: Grid) -> bool:
        """Whether such steps would be within the limits, and well above the rounding of the time."""
        h = grid.h / 2**self.grid
        return grid.steps * 2**self.grid <= MOST_STEPS and time_slack(grid.t0, grid.t1, h) < h / 1024

    def applied(self, batch: Batch, columns: Columns) -> Batch:
        """The batch with these steps, and the same saved times."""
        if not any(self):
            return batch
        grid, values = batch.grid, self.in_values(batch.values, columns)
        finer = make_grid((grid.t0, grid.t1), grid.h / 2**self.grid, grid.save_at if grid.off_grid else None)
        if not grid.off_grid:
            done = np.arange(grid.steps + 1) if grid.save_steps is None else grid.save_steps
            done = np.minimum(done * 2**self.grid, finer.steps)
            finer = replace(finer, save_at=grid.times(), save_steps=done, save_fractions=np.ones(len(done)))
        partition = partition_for(batch.layout, batch.paths, finer.steps, grid.saves * batch.holds_paths)
        return replace(batch, grid=replace(finer, steps_before=grid.steps_before), values=values, partition=partition)
