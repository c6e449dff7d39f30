"""Statistics over a grid of parameter values, as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nsemgen.errors import warn
from nsemgen.extras import require
from nsemgen.results import tables
from nsemgen.results.record import STATISTICS
from nsemgen.results.solution import Solution


def warn_once_of_each_kind(axes: Mapping[str, np.ndarray], results: Sequence[tuple[Solution, dict[str, str]]]) -> None:
    """Of the warnings of all combinations, give the first of each kind, with how many had it."""
    for kind in dict.fromkeys(kind for _, found in results for kind in found):
        hit = [(solution, found[kind]) for solution, found in results if kind in found]
        place = ", ".join(f"{name} = {hit[0][0].params[name]:g}" for name in axes)
        warn(f"In {len(hit)} of {len(results)} combinations, first with {place}: {hit[0][1]}")


def gather(axes: Mapping[str, np.ndarray], solutions: Sequence[Solution]) -> Any:
    """One Dataset from the solutions for every combination, listed with the last axis changing fastest."""
    first, shape = solutions[0], tuple(map(len, axes.values()))
    time, state = tables.unused("time", axes), tables.unused("state", axes)

    def stacked(values: list[Any], *more: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (*axes, *more), np.reshape(values, shape + np.shape(values[0]))

    each = [tables.statistics(solution) for solution in solutions]
    variables = {kind: stacked([values[kind] for values in each], time, state) for kind in STATISTICS}
    variables |= {
        name: stacked([getattr(s, name) for s in solutions]) for name in ("exits", "nonfinite", "fitted_steps")
    }
    if first.stop is not None:
        variables |= {
            f"stopped_{name}": stacked([getattr(s.stopped, name) for s in solutions]) for name in first.stopped._fields
        }
    return require("xarray", "data").Dataset(
        {tables.unused(name, axes): values for name, values in variables.items()},
        {**axes, time: first.t, state: list(first.names)},
        {
            "model": str(first.sde),
            "scheme": first.scheme,
            "h": first.h,
            "seed": str(first.seed),
            "paths": first.paths,
        },
    )
