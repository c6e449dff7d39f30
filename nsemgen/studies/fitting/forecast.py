"""Forecasts and smoothed paths, which a `Fit` and a `Posterior` both give."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.checks import as_count, as_numbers, by_name
from nsemgen.ensemble.arguments import read_seed
from nsemgen.ensemble.memory import check_fits
from nsemgen.errors import ModelError, percent, warn
from nsemgen.model.outputs import Outputs
from nsemgen.results.columns import Columns
from nsemgen.results.past import Past
from nsemgen.results.solution import Solution
from nsemgen.results.tables import unused
from nsemgen.schemes.base import as_switch
from nsemgen.studies.fitting.gaussian import MomentFilter
from nsemgen.studies.fitting.method import Case, Method, UnsuitedError, by_path
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.onward import Onward, as_solution, planner_of
from nsemgen.studies.fitting.particles import Effort, Particles
from nsemgen.symbolic.numeric import Values, evaluate

_MOST_PATHS = 10**8
_MOST_CASES, _MOST_BRIEF_CASES = 2000, 20_000  # sets of values, each of which costs a pass; further paths share them
_MOST_REDRAWS, _MANY_LOST = 8, 0.05
_PAST_POINTS, _PAST_MARGIN = 385, 1.5  # the second leaves room for a longer delay among values that are drawn again

DRAWING_PARTICLES = 1000  # a filter's bias in a state falls as one over their number


def state_filter(method: Method, values: Values) -> Method:
    """What draws the states for this method. A normal law cannot stand for counts, so particles do where they can."""
    if isinstance(method, MomentFilter) and method.model.system.counts:
        with contextlib.suppress(UnsuitedError):
            particles = Particles(method.model, method.series, method.threads)
            particles.effort = particles.checked(values, Effort(DRAWING_PARTICLES))
            return particles
    return method


class Inference(ABC):
    """What is known of a model's parameters, given some data."""

    @property
    @abstractmethod
    def _filter(self) -> Method:
        """What draws the states."""

    @abstractmethod
    def _draw_values(self, count: int, generator: np.random.Generator) -> list[Case]:
        """So many sets of values, from the law of the parameters."""

    @abstractmethod
    def _central_values(self) -> Values:
        """The one set that stands for them all."""

    def forecast(
        self,
        times: Any,
        *,
        paths: int = 1000,
        seed: int | None = None,
        group: Any = None,
        covariates: Mapping[Any, Any] | None = None,
        uncertain: bool = True,
    ) -> Solution:
        """Go on from the joint law of the states at the last row.

        The solution has the states, and each column as it would be measured: under its own name, or as NAME_measured
        if a state has that name. Counters are reset after each of `times`.

        Args:
            times: Rising times, from the last row's on. They may be dates if the data's were.
            paths: How many paths.
            seed: It fixes the forecast; drawn afresh if None.
            group: Which series goes on, if the data have several.
            covariates: `{name: a number, or one for each time}`. Those left out keep their last values.
            uncertain: Whether each path has parameters of its own. If not, all have `params`.
        """
        method, seed = self._filter, read_seed(seed)
        model, series, rows, generator = method.model, method.series, method.series.rows_of(group), _generator(seed)
        times = series.later_times(times, rows[-1])
        current = _future_covariates(model, method.schedule.current[rows[-1]], covariates, len(times))
        paths = _read_paths(paths, len(times), len(model.names) + len(model.columns))
        drawn, values, past = self._draw_states(rows[-1:], paths, as_switch(uncertain, "uncertain"), generator, True)
        states, result = _go_on(method, rows[-1], drawn[0], past, values, times, current, seed)
        point = _point(method, times, states, values, current)
        outputs = _own_outputs(model, point)
        taken = {*model.names, *outputs}
        names = [
            unused(f"{name}_measured", {*taken, *model.columns}) if name in taken else name for name in model.columns
        ]
        outputs |= dict(zip(names, _measured(model, point, states[:, 0].shape, generator), strict=True))
        observe = {name: model.sde.outputs.get(name, sp.Symbol(name)) for name in outputs}
        data = _data_of_states(method, rows) | {name: _column(method, rows, k) for k, name in enumerate(names)}
        return replace(
            result, _layout=_layout_of(model, observe), observe=observe, _kept=_beside(states, outputs), _data=data
        )

    def _smoothed(self, paths: Any, seed: Any, group: Any, uncertain: bool) -> Solution:
        method, seed = self._filter, read_seed(seed)
        model, rows = method.model, method.series.rows_of(group)
        paths, times = _read_paths(paths, len(rows), len(model.names)), method.series.times[rows]
        states, values, _ = self._draw_states(rows, paths, uncertain, _generator(seed))
        current = method.schedule.current[rows]
        outputs = _own_outputs(model, _point(method, times, states, values, current))
        return replace(
            as_solution(model, times, states, method.schedule.at(current[-1], values), seed),
            observe={name: model.sde.outputs[name] for name in outputs},
            _layout=_layout_of(model, outputs),
            method=f'smoothed by "{method.name}"',
            _kept=_beside(states, outputs),
            _data=_data_of_states(method, rows),
        )

    def _draw_states(
        self, rows: range, paths: int, uncertain: bool, generator: np.random.Generator, with_past: bool = False
    ) -> tuple[np.ndarray, Values, Past | None]:
        """(rows, n, paths), each path's values, and its past. Values that cannot give the data are drawn again."""
        method = self._filter
        if uncertain:
            count = min(paths, _MOST_BRIEF_CASES if method.is_brief else _MOST_CASES)
            sizes = np.diff(np.arange(count + 1) * paths // count)
            cases = [
                c._replace(paths=n) for c, n in zip(self._draw_values(count, generator), sizes.tolist(), strict=True)
            ]
        else:
            cases, sizes = [Case(self._central_values(), None, paths)], np.array([paths])
        draw, n, past = method.draw, len(method.model.names), None
        if with_past and isinstance(method, Particles) and (past := _room_for_past(method, cases, rows[-1])):
            draw = partial(method.draw, past_times=past.times)
        states, firsts, lost = draw(cases, rows, generator), sizes.cumsum() - sizes, 0
        for _ in range(_MOST_REDRAWS if uncertain else 0):
            if not (is_lost := np.isnan(states[-1, 0, firsts])).any():
                break
            wanted, lost = np.flatnonzero(is_lost).tolist(), max(lost, int(is_lost.sum()))
            for k, case in zip(wanted, self._draw_values(len(wanted), generator), strict=True):
                cases[k] = case._replace(paths=cases[k].paths)
            states[:, :, np.repeat(is_lost, sizes)] = draw([cases[k] for k in wanted], rows, generator)
        if np.isnan(states[-1, 0]).any():
            raise ModelError("The filter finds no states that give the data at these parameters. Use more particles.")
        if lost > _MANY_LOST * len(cases):
            warn(f"{percent(lost / len(cases))} of the drawn parameters cannot give the data, and were replaced.")
        for i, k in method.model.shown.items():
            is_seen = ~np.isnan(seen := method.series.values[rows, k])
            states[is_seen, i] = seen[is_seen, None]
        past = past and past._replace(values=states[-1, n:].reshape(len(past.times), -1, paths))
        return states[:, :n], by_path(cases), past


def _room_for_past(method: Method, cases: Sequence[Case], row: int) -> Past | None:
    """The names and the times of a past that serves any of these values; None if the model has no delay."""
    if not (inputs := method.model.derived(planner_of).outputs.system.inputs.values()):
        return None
    longest = max(np.max(evaluate(each.delay, by_path(cases))) for each in inputs)
    names = tuple(method.model.names[i] for i in sorted({each.state for each in inputs}))
    return Past(names, method.series.times[row] + np.linspace(-_PAST_MARGIN * longest, 0, _PAST_POINTS), np.empty(0))


def _layout_of(model: Model, outputs: Mapping[str, Any]) -> Columns | None:
    """The states of a model with indices keep their families."""
    if not model.sde.indices:
        return None
    whole = Columns.of(model.sde, ())
    return Columns(
        {name: b.indices for name, b in whole.blocks.items()} | dict.fromkeys(outputs, ()), whole.states, whole.axes
    )


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 1])  # a particle filter with this seed takes the stream of the seed alone


def _read_paths(paths: Any, times: int, outputs: int) -> int:
    count = as_count(paths, "paths", 1, _MOST_PATHS)
    check_fits(count, times, 2 * outputs, 0)
    return count


def _future_covariates(model: Model, last: np.ndarray, given: Any, count: int) -> np.ndarray:
    """(times, covariates)."""
    table, names = np.tile(last, (count, 1)), list(model.covariates)
    for name, value in by_name(given, names, "covariates", "covariate").items():
        column = as_numbers(value, f"The covariate {name!r}")
        if column.shape not in ((), (count,)):
            raise ModelError(f"The covariate {name!r} needs one number, or one for each of the {count} times.")
        table[:, names.index(name)] = column
    return table


def _go_on(
    method: Method,
    row: int,
    start: np.ndarray,
    past: Past | None,
    values: Values,
    times: np.ndarray,
    current: np.ndarray,
    seed: int,
) -> tuple[np.ndarray, Solution]:
    """The states at these times, and a solution that describes the whole run. It halts wherever something changes."""
    model, schedule, since = method.model, method.schedule, method.series.times[row]
    run = Onward(
        model, since, start * schedule.keep[row, :, None] + schedule.add[row, :, None], seed, method.threads, past
    )
    held = np.vstack([schedule.current[row], current[:-1]])
    halts = np.flatnonzero((held[1:] != held[:-1]).any(axis=1) | bool(model.counters)) + 1
    states = np.empty((len(times), *start.shape))
    for first, end in pairwise([0, *halts.tolist(), len(times)]):
        states[first:end] = run.through(times[first:end], schedule.at(held[first], values))
        run.states[model.counters] = 0
    states[times == since] = start
    for message in run.warnings.values():
        warn(message)
    whole = as_solution(model, times, states, schedule.at(current[-1], values), seed)
    if not run.runs:
        return states, whole
    return states, replace(
        run.runs[-1],
        t=times,
        t_span=(float(since), float(times[-1])),
        x0=run.runs[0].x0,
        params=whole.params,
        exits=max(each.exits for each in run.runs),
        verified=all(each.verified for each in run.runs),
        method=run.runs[-1].method + f", in the last of {len(run.runs)} runs" * (len(run.runs) > 1),
        _origin=None,
    )


def _point(method: Method, times: np.ndarray, states: np.ndarray, values: Values, current: np.ndarray) -> Values:
    """Each symbol's values, which broadcast to (times, paths)."""
    system, covariates = method.model.system, method.model.covariates.values()
    point = {**values, system.time: times[:, None], **dict(zip(covariates, current.T[:, :, None], strict=True))}
    return point | dict(zip(system.states, states.transpose(1, 0, 2), strict=True))


def _own_outputs(model: Model, point: Values) -> dict[str, np.ndarray]:
    """Those that depend on the present alone."""
    outputs = Outputs(model.system, model.sde.outputs, None, None).observe
    return {name: evaluate(expr, point) for name, expr in outputs.items() if expr.free_symbols <= point.keys()}


def _beside(states: np.ndarray, outputs: Mapping[str, np.ndarray]) -> np.ndarray:
    columns = [np.broadcast_to(each, states[:, 0].shape)[:, None] for each in outputs.values()]
    return np.concatenate([states, *columns], axis=1) if columns else states


def _measured(model: Model, point: Values, shape: tuple[int, ...], generator: np.random.Generator) -> list[np.ndarray]:
    found = []
    for name, law in zip(model.columns, model.laws, strict=True):
        found.append(law.sample(point, shape, generator))
        if share := np.isnan(found[-1]).mean():
            warn(f"{law} is undefined for {percent(share)} of the forecast, so {name} is NaN there.")
    return found


def _column(method: Method, rows: range, k: int) -> np.ndarray:
    """The times and the values."""
    return np.stack([method.series.times[rows], method.series.values[rows, k]])


def _data_of_states(method: Method, rows: range) -> dict[str, np.ndarray]:
    """The columns whose mean is a state."""
    means = {law.moments[0]: k for k, law in enumerate(method.model.laws)}
    return {
        x.name: _column(method, rows, means[x]) for x in method.model.system.states if x in means and "[" not in x.name
    }
