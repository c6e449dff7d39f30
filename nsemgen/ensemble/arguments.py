"""The arguments that say which paths to run. An exported module reads them with this same code."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsemgen.checks import as_count, as_numbers
from nsemgen.ensemble.grid import Grid
from nsemgen.errors import OTHER_VIEWS, ModelError, warn

MOST_PATHS = 10**12


def read_seed(seed: Any) -> int:
    """The user's seed, or a fresh one."""
    return secrets.randbits(63) if seed is None else as_count(seed, "seed", 0, 2**64 - 1)


def check_inside(name: str, start: Any, low: Any, high: Any) -> None:
    """Refuse a state's start that is past a bound. Each is a number, or an array with one for each path."""
    low, high, start = np.broadcast_arrays(low, high, start)
    if (wrong := (start < low) | (start > high)).any():
        k = wrong.argmax()
        raise ModelError(
            f"x0 is outside the box: {name} = {start[k]:.15g} is not in [{low[k]:.15g}, {high[k]:.15g}]. "
            "Start inside the box."
        )


def whole_starts(starts: np.ndarray, counts: Mapping[int, tuple[str, float | None]]) -> np.ndarray:
    """Round the counts whose number in one unit is given. Refuse any other that is not whole, and any too large."""
    starts, rounded = starts.copy(), []
    for i, (name, per_unit) in counts.items():
        number = starts[:, i] * (per_unit or 1)
        if (wrong := (abs(number) > 2.0**52) | ((number % 1 != 0) & (per_unit is None))).any():
            fault = (
                f"is {number[wrong][0]:.3g} molecules, too many to count."
                if per_unit
                else (
                    f"is a count, and cannot start at {number[wrong][0]:.15g}. Round it to a whole number under 4.5e15."
                )
            )
            raise ModelError(f"{name} {fault} {OTHER_VIEWS}")
        starts[:, i] = np.floor(number + 0.5) / (per_unit or 1)
        rounded += [name] * bool((abs(number - np.round(number)) > 1e-6 + 1e-14 * abs(number)).any())
    if rounded:
        warn(f"The start of {', '.join(rounded[:8])}{', ...' * (len(rounded) > 8)} is rounded to whole molecules.")
    return starts


def check_constraint(starts: np.ndarray, name: str, weights: Mapping[int, float], least: Any) -> None:
    """Refuse starts whose weighted sum is under `least` by more than rounding."""
    parts = starts[:, list(weights)] * list(weights.values())
    shortfall = least - parts.sum(axis=1)
    if (wrong := shortfall > 2.0**-46 * (abs(parts).sum(axis=1) + abs(least))).any():
        raise ModelError(f"x0 breaks the constraint {name}, by {shortfall[wrong][0]:.6g}. Start inside it.")


def read_increments(dW: Any, grid: Grid, channels: int) -> np.ndarray | None:
    """The user's own Brownian increments."""
    if dW is None:
        return None
    increments = as_numbers(dW, "dW")
    if increments.ndim != 3 or increments.shape[1:] != (grid.steps, channels) or not len(increments):
        raise ModelError(
            f"dW must have the shape (paths, steps, d) = (paths, {grid.steps}, {channels}), not {increments.shape}."
        )
    return np.require(increments, requirements=["C", "A"])


def count_paths(paths: Any, lengths: Mapping[str, int]) -> int:
    """The number of paths, on which `paths` and every array with one entry for each must agree."""
    count = as_count(paths, "paths", 1, MOST_PATHS)
    if not lengths:
        return count
    sizes = ({"paths": count} if count > 1 else {}) | dict(lengths)
    if len(set(sizes.values())) > 1:
        raise ModelError(
            "These disagree on the number of paths: " + ", ".join(f"{k} gives {n:,}" for k, n in sizes.items()) + "."
        )
    return max(sizes.values())
