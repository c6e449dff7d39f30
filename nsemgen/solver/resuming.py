"""A solution as the start of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from nsemgen.ensemble.grid import Grid, count_steps, make_grid, time_slack
from nsemgen.errors import ModelError
from nsemgen.kernels.random.streams import SEED_FROM_INCREMENTS
from nsemgen.model.canonical import canonical
from nsemgen.model.sde import SDE
from nsemgen.model.system import System
from nsemgen.model.tracking import Tracked
from nsemgen.results.solution import Solution
from nsemgen.symbolic.display import text
from nsemgen.symbolic.removable import filled


class Start(NamedTuple):
    """Where a run begins, and what it takes over from an earlier one."""

    starts: np.ndarray
    stop_times: np.ndarray | None  # None if no path has stopped
    params: dict[str, Any]
    seed: int | None
    grid: Grid


def resume(earlier: Solution, sde: SDE, names: Sequence[str], grid: Grid, stops: bool) -> Start:
    """Check that paths can go on from a solution's end, and place the new grid after its steps."""
    start, end = earlier.t_span
    slack = time_slack(start, end, earlier.h)
    if earlier.keep != "paths":
        raise ModelError('A run can go on only from paths, and this solution kept statistics. Solve with keep="paths".')
    if abs(earlier.t[-1] - end) > slack:
        raise ModelError(
            f"This solution ran to t = {end:g}, but saved nothing after {earlier.t[-1]:g}. Add its end to save_at."
        )
    if abs(grid.t0 - end) > slack:
        raise ModelError(f"This solution ends at t = {end:.15g}, so t_span must start there, not at {grid.t0:.15g}.")
    if missing := [name for name in earlier._columns.states if name not in earlier._columns.blocks]:
        raise ModelError(f"A run can go on only from all its states, and this one did not keep {missing[0]!r}.")
    if missing := [name for name in names if name not in earlier.names[: len(earlier.sde.state)]]:
        raise ModelError(f"This solution has no state {missing[0]!r} to go on from.")
    stopped = not np.isnan(earlier.stop_time).all()
    if stopped and not stops:
        raise ModelError("Some paths of this solution have stopped, and must stay so. Compile with its stop condition.")

    steps, last_h = count_steps(start, end, earlier.h)
    origin, since = earlier._origin or (start, 0)
    grid = replace(grid, steps_before=earlier._steps_before + steps)
    if last_h == earlier.h == grid.h and grid.knots is None:
        grid = _on_one_grid(grid, origin, since + steps)
    return Start(
        starts=np.ascontiguousarray(np.stack([earlier[name][:, -1] for name in names], axis=1), dtype=float),
        stop_times=np.array(earlier.stop_time, dtype=float) if stopped else None,
        params=dict(earlier.params) if earlier.sde == sde else {},
        seed=None if earlier.seed == SEED_FROM_INCREMENTS else earlier.seed,
        grid=grid,
    )


def carried_over(earlier: Solution, tracked: Sequence[Tracked], system: System) -> dict[str, np.ndarray]:
    """The value at which each functional of the path goes on, by the name of its setting."""
    observed = {_spelling(expr, system): name for name, expr in earlier.observe.items()}
    for each in (each for each in tracked if text(each.whole) not in observed):
        raise ModelError(
            f"To go on with {text(each.whole)}, the earlier run must have kept it. Add it alone to that run's observe."
        )
    return {each.setting: earlier[observed[text(each.whole)]][:, -1] for each in tracked}


def _spelling(expr: sp.Expr, system: System) -> str:
    symbols = {s.name: system.symbols.get(s.name, sp.Symbol(s.name, real=True)) for s in expr.free_symbols}
    return text(filled(canonical(expr, symbols, "An output")))


def _on_one_grid(grid: Grid, origin: float, since: int) -> Grid:
    """Count times from where the grid began, so that they round as they would in one long run."""
    whole = make_grid((origin, grid.t1), grid.h, grid.save_at)
    if whole.steps != since + grid.steps:
        return grid
    save_steps = None if whole.save_steps is None else np.maximum(whole.save_steps - since, 0)
    return replace(
        grid,
        origin=origin,
        since_origin=since,
        last_h=whole.last_h,
        save_steps=save_steps,
        save_fractions=whole.save_fractions,
    )
