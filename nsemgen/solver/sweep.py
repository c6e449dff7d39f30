"""Statistics over a grid of parameter values, as an xarray Dataset."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from nsemgen.checks import as_numbers, by_name
from nsemgen.ensemble.arguments import read_seed
from nsemgen.ensemble.memory import check_fits
from nsemgen.ensemble.progress import Progress
from nsemgen.errors import ModelError, warn
from nsemgen.model.sde import model_text
from nsemgen.optional import require
from nsemgen.results import tables
from nsemgen.results.reducers import Moments
from nsemgen.results.solution import Solution
from nsemgen.solver.request import Request
from nsemgen.solver.running import DiagnosedRun


class Planned(Protocol):
    """A run whose arguments have been checked."""

    @property
    def size(self) -> tuple[int, int]:
        """How many times it saves, and how many values at each."""


T = TypeVar("T", bound=Planned)


def run_sweep(
    known: Collection[str],
    fixed: dict[Any, Any],
    plan: Callable[[Request], T],
    run: Callable[[T], DiagnosedRun],
    values: Mapping[Any, Any],
    request: Request,
) -> Any:
    """Plan the request for every combination of the values, and only then run any. The `known` may be swept."""
    require("xarray", "data")
    swept = by_name(values, known, "sweep", "parameter")
    axes = {name: as_numbers(axis, f"The values of {name!r}") for name, axis in swept.items()}
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes.values()) or axes.keys() & fixed.keys():
        raise ModelError("sweep needs a flat list of values for each swept parameter, and none of those in params.")
    seed = request.x0.seed if request.seed is None and isinstance(request.x0, Solution) else read_seed(request.seed)
    shared = replace(request, seed=seed, progress=False)
    requests = (
        replace(shared, params=fixed | dict(zip(axes, point, strict=True)))
        for point in itertools.product(*axes.values())
    )
    plans = [plan(next(requests))]
    check_fits(len(Moments.statistics) * math.prod(map(len, axes.values())), *plans[0].size)
    plans += map(plan, requests)
    results = []
    with Progress(len(plans), request.progress, " runs") as report:
        for each in plans:
            results.append(run(each))
            report(len(results))
    _warn_once_of_each_kind(axes, results)
    return _gather(axes, [result.solution for result in results])


def _warn_once_of_each_kind(axes: Mapping[str, np.ndarray], results: Sequence[DiagnosedRun]) -> None:
    """Of the warnings of all combinations, give the first of each kind, with how many had it."""
    for kind in dict.fromkeys(kind for _, found in results for kind in found):
        hit = [(solution, found[kind]) for solution, found in results if kind in found]
        place = ", ".join(f"{name} = {hit[0][0].params[name]:g}" for name in axes)
        warn(f"In {len(hit)} of {len(results)} combinations, first with {place}: {hit[0][1]}")


def _gather(axes: Mapping[str, np.ndarray], solutions: Sequence[Solution]) -> Any:
    """One Dataset from the solutions for every combination, listed with the last axis changing fastest."""
    first, shape = solutions[0], tuple(map(len, axes.values()))
    time, state = tables.unused("time", axes), tables.unused("state", axes)

    def stacked(values: list[Any], *more: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (*axes, *more), np.reshape(values, shape + np.shape(values[0]))

    each = [tables.statistics(solution) for solution in solutions]
    variables = {kind: stacked([values[kind] for values in each], time, state) for kind in Moments.statistics}
    variables |= {name: stacked([getattr(s, name) for s in solutions]) for name in tables.COUNTS}
    if first.verified is not None:
        variables["verified"] = stacked([s.verified for s in solutions])
    if first.stop is not None:
        variables |= {
            f"stopped_{name}": stacked([getattr(s.stopped, name) for s in solutions]) for name in first.stopped._fields
        }
    return require("xarray", "data").Dataset(
        {tables.unused(name, axes): values for name, values in variables.items()},
        {**axes, time: first.t, state: list(first.names)},
        {
            "model": model_text(first.sde),
            "scheme": first.scheme,
            "h": first.h,
            "seed": str(first.seed),
            "paths": first.paths,
        },
    )
