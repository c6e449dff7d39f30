"""Find a pulse that a fixed step passes over."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import sympy as sp

from nsemgen.ensemble.grid import Grid
from nsemgen.model.system import System
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.switches import SLACK, next_switch

_MOST_PIECES, _MOST_ROUNDS = 50_000, 200
_MISSED = 0.1  # of a state's size, or of twice its variance
# The tanh-sinh rule crowds its points at the ends of a piece, which is where a narrow bump has its middle.
_NODES = np.linspace(-2.4, 2.4, 33)
_PLACES = (1 + np.tanh(np.pi / 2 * np.sinh(_NODES))) / 2
_WEIGHTS = np.cosh(_NODES) / np.cosh(np.pi / 2 * np.sinh(_NODES)) ** 2


def missed_pulse(
    system: System, waits: Sequence[sp.Expr], values: Values, grid: Grid, paths: np.ndarray, sampled_at: float
) -> tuple[int, float] | None:
    """A state whose forcing the steps misjudge, and a time at which they do. `paths` show where the states go."""
    steps, begins, ends = _cut_steps(system.time, waits, values, grid)
    if not len(steps):
        return None
    cut, index = np.unique(steps, return_inverse=True)
    lengths = np.where(cut == grid.steps - 1, grid.last_h, grid.h)
    sampled, nodes = grid.t0 + cut * grid.h + sampled_at * lengths, begins[:, None] + (ends - begins)[:, None] * _PLACES
    for point in (paths[0, 0], paths.mean(axis=(0, 1))):
        at = system.at_rest({**values, **dict(zip(system.states, point, strict=True))})
        for i, formula, size in _forcings(system, paths):
            pieces = evaluate(formula, {**at, system.time: nodes}) @ _WEIGHTS * (ends - begins) / _WEIGHTS.sum()
            missed = np.bincount(index, pieces) - evaluate(formula, {**at, system.time: sampled}) * lengths
            # A state that relaxes forgets what it missed.
            rate = -evaluate(derivative(system.drift[i], system.states[i]), {**at, system.time: sampled})
            once = np.abs(missed) / np.fmax(rate * grid.h, 1)
            in_all = abs(missed.sum()) / np.fmax(np.mean(rate) * (grid.t1 - grid.t0), 1)
            if max(once.max(), in_all) > _MISSED * size:
                return i, float(grid.t0 + cut[once.argmax()] * grid.h)
    return None


def _forcings(system: System, paths: np.ndarray) -> Iterator[tuple[int, sp.Expr, float]]:
    """Each drift and variance that holds the time, with its state and what to compare its integral with."""
    for i, (f, noise) in enumerate(zip(system.drift, system.noise_sizes, strict=True)):
        variance = sp.Add(*(g**2 for g in noise))
        if system.time in f.free_symbols:
            yield i, f, float(np.abs(paths[..., i]).mean(axis=0).max())
        if system.time in variance.free_symbols:
            yield i, variance, 2 * float(paths[..., i].var(axis=0).max())


def _cut_steps(t: sp.Symbol, waits: Sequence[sp.Expr], values: Values, grid: Grid) -> tuple[np.ndarray, ...]:
    """The pieces of the steps that hold a switch: for each, the number of its step, its beginning and its end."""
    switch_after = partial(next_switch, t, waits, values, h=grid.h)
    steps = np.arange(min(grid.steps, _MOST_PIECES))
    if grid.steps > _MOST_PIECES:  # look also at the steps that hold the next switch after some spread-out times
        later = (switch_after(np.linspace(grid.t0, grid.t1, _MOST_PIECES)) - grid.t0) // grid.h
        steps = np.union1d(steps, later[later < grid.steps].astype(np.int64))
    begins = grid.t0 + steps * grid.h
    found: list[tuple[np.ndarray, ...]] = []
    for round_ in range(_MOST_ROUNDS):
        last = np.minimum(grid.t0 + (steps + 1) * grid.h, grid.t1)
        switches = switch_after(begins)
        inside = switches < last - 4 * SLACK * (np.abs(last) + grid.h)
        if round_ == _MOST_ROUNDS - 1 or sum(len(part[0]) for part in found) > _MOST_PIECES:
            inside[:] = False
        kept = inside | (round_ > 0)
        found.append((steps[kept], begins[kept], np.where(inside, switches, last)[kept]))
        steps, begins = steps[inside], switches[inside]
        if not len(steps):
            break
    return tuple(np.concatenate(column) for column in zip(*found, strict=True))
