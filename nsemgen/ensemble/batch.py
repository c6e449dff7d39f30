"""A range of paths with all that is needed to run it, here or on another machine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nsemgen.codegen import loading
from nsemgen.ensemble.grid import Grid
from nsemgen.ensemble.tally import Tally, tally_of
from nsemgen.kernels.launch import address

_MOST_UNIT_PATHS = 2**17


@dataclass(frozen=True)
class Split:
    """How paths are cut into blocks and units of work. It never depends on threads, so statistics cannot."""

    width: int
    unit: int
    seconds_per_path: float  # a rough guess


def split_for(layout: dict[str, int], paths: int, steps: int) -> Split:
    """Blocks narrow enough to share among cores, and units of about 0.5 to 50 ms."""
    seconds = (steps + 2) * (3 * layout["channels"] + 0.1 * layout["cost"] + 0.5) * 1e-9
    width = min(layout["block"], max(32, -(-paths // 128) * 8))
    blocks = int(min(max(paths * seconds / 64, 5e-4), 0.05) / (seconds * width))
    return Split(width, width * max(1, min(blocks, _MOST_UNIT_PATHS // width)), seconds)


@dataclass(frozen=True)
class Outputs:
    """Where kept paths go: `kept` is (times, outputs, paths), so that a block is written in cache order."""

    kept: np.ndarray | None
    stop_times: np.ndarray | None

    def part(self, start: int, stop: int) -> Outputs:
        """Views of some of the paths."""
        return Outputs(*(None if array is None else array[..., start:stop] for array in (self.kept, self.stop_times)))


@dataclass(frozen=True)
class Batch:
    """`starts` and `values` have one row for each path, or one row for all."""

    source: str
    layout: dict[str, int]
    grid: Grid
    split: Split
    seed: int
    first_path: int
    paths: int
    starts: np.ndarray
    values: np.ndarray
    increments: np.ndarray | None
    keeps_paths: bool

    def part(self, start: int, stop: int) -> Batch:
        """Some of the paths, counted from the batch's first."""
        starts, values = (rows if len(rows) == 1 else rows[start:stop] for rows in (self.starts, self.values))
        increments = None if self.increments is None else self.increments[start:stop]
        paths = min(stop, self.paths) - start
        return replace(
            self,
            first_path=self.first_path + start,
            paths=paths,
            starts=starts,
            values=values,
            increments=increments,
        )

    def new_outputs(self) -> Outputs:
        """Room for what the batch keeps."""
        if not self.keeps_paths:
            return Outputs(None, None)
        kept = np.empty((self.grid.saves, self.layout["outputs"], self.paths))
        return Outputs(kept, np.empty(self.paths) if self.layout["stops"] else None)


class Unit:
    """A batch that one thread runs in one call of the driver. Others may watch it, or cancel it."""

    def __init__(self, batch: Batch, outputs: Outputs) -> None:
        grid = batch.grid
        self._keep_alive = batch, outputs  # the job holds only the addresses of their arrays
        self._machine = loading.machine(batch.source)
        self._moments = None if batch.keeps_paths else np.empty((grid.saves, batch.layout["outputs"], 4))
        self._stop_times = outputs.stop_times
        if batch.layout["stops"] and not batch.keeps_paths:
            self._stop_times = np.empty(batch.paths)
        self._job = self._machine.new_job(
            t0=grid.t0,
            t1=grid.t1,
            h=grid.h,
            last_h=grid.last_h,
            steps=grid.steps,
            saves=grid.saves,
            save_steps=address(grid.save_steps),
            save_fractions=address(grid.save_fractions),
            seed=batch.seed,
            first_path=batch.first_path,
            paths=batch.paths,
            width=batch.split.width,
            starts=address(batch.starts),
            starts_vary=len(batch.starts) > 1,
            values=address(batch.values),
            values_vary=len(batch.values) > 1,
            increments=address(batch.increments),
            kept=address(outputs.kept),
            kept_stride=0 if outputs.kept is None else outputs.kept.strides[1] // 8,
            moments=address(self._moments),
            stop_times=address(self._stop_times),
            add_moments=0 if batch.keeps_paths else loading.kernel("add_moments").address,
            step_between=loading.kernel("step_between").address if grid.off_grid else 0,
        )

    def run(self) -> Tally:
        """Run the paths."""
        self._machine.run(self._job)
        return tally_of(self._job, self._moments, self._stop_times)

    @property
    def path_steps(self) -> int:
        """How many steps its paths have taken so far, in all."""
        return int(self._job.path_steps)

    def cancel(self) -> None:
        """Make `run` return at its next step."""
        self._job.cancelled = 1
