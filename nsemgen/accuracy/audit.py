"""Whether a run at a fixed step misstates its model.

A few paths are run again at that step, and at a fifth of it, on the same noise. A pulse can be too short for either,
so the forcing is also integrated between the times at which it switches.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nsemgen.accuracy.coupled import nested_increments
from nsemgen.accuracy.pulses import missed_pulse
from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.grid import make_grid
from nsemgen.ensemble.threads import run_locally
from nsemgen.model.system import System
from nsemgen.symbolic.numeric import evaluate
from nsemgen.symbolic.switches import next_switches

_FINER = 5  # odd, so that a forcing with half the grid's period does not fool both
_WORK, _MOST_WORK, _SHARE_OF_RUN = 10**6, 4 * 10**6, 0.05  # in steps of one path of a small model
_LEAST_PATHS, _MOST_PATHS, _CHECKPOINTS = 32, 1024, 64
_MEAN_ERROR, _SPREAD_ERROR, _STANDARD_ERRORS = 0.1, 0.15, 3
_LEAST_STEPS_APART, _MEAN_ERROR_APART = 8, 0.15  # a few long steps on one equation are the paper's own showcase
_REMEMBERED = 256


class Misstatement(NamedTuple):
    """A state, and what the run gets wrong of it: its "mean", its "spread", or a "pulse" near `time`."""

    state: str
    kind: str
    time: float


class Auditor:
    """Audits the runs of one solver. It remembers its findings, so that a fitting loop pays once."""

    def __init__(self, system: System, parameters: list[Any]) -> None:
        self._system, self._parameters = system, parameters
        self._found: dict[Any, Misstatement | None] = {}

    @cached_property
    def _coupled(self) -> bool:
        system = self._system
        entries = (
            (x, e)
            for x, f, row in zip(system.states, system.drift, system.noise, strict=True)
            for e in (f, *row.values())
        )
        return any(s != x and s != system.time and s in system.variables for x, e in entries for s in e.free_symbols)

    @cached_property
    def _waits(self) -> list[Any]:
        system = self._system
        return next_switches((expr for _, expr in system.coefficients), system.time, system.states)

    def misstatement(self, batch: Batch, sampled_at: float, also_apart: bool) -> Misstatement | None:
        """`sampled_at` is where in a step the scheme takes the time. `also_apart` audits uncoupled states too."""
        grid = batch.grid
        is_timed = self._system.depends_on_time
        if (
            batch.increments is not None
            or batch.layout.is_exact
            or (batch.history is not None and batch.history.record is not None)
            or not (
                self._coupled or is_timed or ((also_apart or batch.layout.stops) and grid.steps >= _LEAST_STEPS_APART)
            )
        ):
            return None
        starts, values = (
            rows if len(rows) <= _MOST_PATHS else rows[:: -(-len(rows) // _MOST_PATHS)]
            for rows in (batch.starts, batch.values)
        )
        # Values that agree to 6 bits get one answer. Not so for times: a pulse may fall on either side of a point.
        key: tuple[Any, ...] = (
            grid.t0,
            grid.t1,
            grid.h,
            _coarsely(starts, 6),
            _coarsely(values, 52 if is_timed and self._waits else 6),
        )
        key += (batch.history and batch.history.formulas,)
        if key not in self._found:
            found = self._audit(replace(batch, starts=starts, values=values, keeps_past=False, only=None), sampled_at)
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            self._found[key] = found
            return found
        return self._found.get(key)

    def _audit(self, batch: Batch, sampled_at: float) -> Misstatement | None:
        times, coarse, fine = _pilot(batch)
        if not len(fine):
            return None
        system, values = self._system, dict(zip(self._parameters, batch.values[0], strict=False))
        with np.errstate(all="ignore"):
            if self._waits and (pulse := missed_pulse(system, self._waits, values, batch.grid, fine, sampled_at)):
                return Misstatement(system.states[pulse[0]].name, "pulse", pulse[1])
            errors = {"mean": _mean_errors(coarse, fine) / (_MEAN_ERROR if self._coupled else _MEAN_ERROR_APART)}
            for i in np.flatnonzero(_is_stalled(coarse, fine)):  # both steps are far off; the drift says by how much
                at = {**values, **dict(zip(system.states, coarse[:, -1].T, strict=True)), system.time: times[-1]}
                missed = abs(np.mean(evaluate(system.drift[i], system.at_rest(at)))) * (batch.grid.t1 - batch.grid.t0)
                errors["mean"][i] = max(errors["mean"][i], missed / np.abs(coarse[:, -1, i]).mean() / _MEAN_ERROR)
            if self._coupled and system.channels:
                errors["spread"] = _spread_errors(coarse, fine) / _SPREAD_ERROR
        for kind, shares in errors.items():
            if (worst := np.nan_to_num(shares)).max() > 1:
                return Misstatement(system.states[worst.argmax()].name, kind, float(times[-1]))
        return None


def _coarsely(values: np.ndarray, bits: int) -> bytes:
    return (np.ascontiguousarray(values).view(np.int64) >> (52 - bits)).tobytes()


def _pilot(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some times, and the states at those as (paths, times, n): at the run's step, and at the finer one."""
    grid, layout, channels = batch.grid, batch.layout, batch.layout.draws[0]
    size = max(1.0, channels, layout.cost / 60)
    work = min(max(_WORK / size, _SHARE_OF_RUN * batch.paths * grid.steps), _MOST_WORK / size) / (1 + _FINER)
    varied = max(len(batch.starts), len(batch.values))
    paths = max(_LEAST_PATHS, min(int(work / grid.steps), _MOST_PATHS)) if channels else min(varied, _LEAST_PATHS)
    steps = max(1, min(int(work / paths), grid.steps - (grid.last_h != grid.h and grid.steps > 1)))
    h = grid.h if grid.steps > 1 else grid.last_h
    times = grid.t0 + h * np.unique(np.linspace(0, steps, _CHECKPOINTS).round())
    starts, values = (
        rows[np.arange(paths) * len(rows) // paths] if len(rows) > 1 else rows for rows in (batch.starts, batch.values)
    )
    few = replace(batch, seed=0, paths=paths, starts=starts, values=values, reducers=(), stop_times=None, first_path=0)

    def states(dW: np.ndarray) -> np.ndarray:
        own = make_grid((grid.t0, times[-1]), h * steps / dW.shape[1], times)
        run = replace(few, grid=own, partition=partition_for(layout, paths, own.steps), increments=dW)
        kept: Any = run.room()
        run_locally(run, kept)
        return np.asarray(kept.outputs[:, : layout.rows.states.size].transpose(2, 0, 1))

    coarse, fine = map(states, nested_increments(0, range(paths), channels, h * steps, [steps, steps * _FINER]))
    finite = np.isfinite(coarse + fine).all(axis=(1, 2))  # the others get a warning of their own
    return times, coarse[finite], fine[finite]


def _clear_of_chance(differences: np.ndarray) -> np.ndarray:
    """The size of a mean over paths, less what chance explains, and scaled up to the error of a first-order step."""
    chance = _STANDARD_ERRORS * differences.std(axis=0) / math.sqrt(len(differences))
    return np.asarray(np.maximum(np.abs(differences.mean(axis=0)) - chance, 0) * _FINER / (_FINER - 1))


def _mean_errors(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For each state, as a share of its size: at the end, or over the whole run. An offset counts only so far."""
    mean, differences = fine.mean(axis=0), coarse - fine
    travel = np.maximum(np.abs(mean - mean[0]).max(axis=0), 1e-3 * np.abs(mean))
    sizes = np.maximum(np.minimum(np.abs(mean), 5 * travel), np.abs(fine - mean).mean(axis=0) / 2)
    errors, steady = _clear_of_chance(differences), _clear_of_chance(differences.mean(axis=1))
    at_end = errors[-1] / np.maximum(sizes[-1], sizes.max(axis=0) / 4)
    return np.asarray(np.fmax(at_end, np.maximum(errors.mean(axis=0), steady) / sizes.mean(axis=0)))


def _is_stalled(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Whether each state creeps on late in the run, and far faster at the finer step: a fast rate holds it back."""
    half, quarter = fine.shape[1] // 2, 3 * fine.shape[1] // 4
    ours, theirs = (x[:, -1] - x[:, half] for x in (coarse, fine))
    moved, lately = np.abs(theirs.mean(axis=0)), np.abs((fine[:, -1] - fine[:, quarter]).mean(axis=0))
    return np.asarray((_clear_of_chance(theirs - ours) > 0.7 * moved) & (lately > moved / 4) & (moved > 0))


def _spread_errors(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For each state, the share by which its mean deviation over the second half of the run is off."""
    late = slice(fine.shape[1] // 2, None)
    ours, theirs = (np.abs(x - x.mean(axis=0))[:, late].mean(axis=1) for x in (coarse, fine))
    floor = np.maximum(fine.std(axis=0).max(axis=0) / 4, 1e-9 * np.abs(fine).max(axis=(0, 1)))
    return np.asarray(_clear_of_chance(ours - theirs) / np.maximum(theirs.mean(axis=0), floor))
