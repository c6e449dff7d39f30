"""Which program takes a run's steps, and how much shorter they are than its grid would have them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsemgen.codegen.programs import Programs
from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.grid import MOST_STEPS, Grid, time_slack
from nsemgen.ir.tolerances import FINER, SPARED
from nsemgen.kernels.abi.sections import MAIN


class Refinement(NamedTuple):
    """The grid's step is cut into `parts`, and the steps that the local tests allow are `finer` times shorter.

    Some tests split a step into no more than so many parts. For them, `spared` of the grid's parts count as splits.
    """

    parts: int = 1
    finer: float = 1.0
    spared: float = 1.0
    program: str = MAIN

    def further(self, factor: float = 2) -> Refinement:
        """With every step at least so many times shorter."""
        parts = math.ceil(self.parts * factor - 1e-9)
        return self._replace(parts=parts, finer=self.finer * parts / self.parts)

    def sparing(self, factor: int) -> Refinement:
        """With a grid that is so many times finer, in place of splits."""
        return self._replace(parts=self.parts * factor, spared=self.spared * factor)

    def in_values(self, values: np.ndarray, programs: Programs) -> np.ndarray:
        """A table of values with the settings for these steps."""
        values, settings = values.copy(), programs.any.settings
        for name, value in ((FINER, self.finer), (SPARED, self.spared)):
            if name in settings:
                values[:, settings.index(name) - len(settings)] = value
        return values

    def fits(self, grid: Grid) -> bool:
        """Whether such steps would be within the limits, and well above the rounding of the time."""
        h = grid.h / self.parts
        return grid.steps * self.parts <= MOST_STEPS and time_slack(grid.t0, grid.t1, h) < h / 1024

    def applied(self, batch: Batch, programs: Programs, grid: Grid | None = None) -> Batch:
        """The batch with this program and these steps, and the same saved times; or on a `grid` made for them."""
        grid, layout = grid or batch.grid.refined(self.parts), programs[self.program].layout
        if grid is batch.grid and layout is batch.layout:
            return batch
        return replace(
            batch,
            **programs.members_of_batch(self.program),
            grid=grid,
            values=self.in_values(batch.values, programs),
            partition=partition_for(layout, batch.paths, grid.steps, grid.saves * batch.holds_paths),
        )
