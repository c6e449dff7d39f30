"""What happens at known times: covariates change, doses are given, counters are reset, and events fire."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.transitions import Transition
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.calculus import derivative, has_steady_slope
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.switches import next_switch, next_switches

_BESIDE = 1e-13  # of the time: how far from a switch its two sides are looked at
_MOST_SWITCHES = 10**4  # between two rows


class Firings(NamedTuple):
    """Each firing comes before a row, or at its time. It takes the states x to matrix · x + shift."""

    rows: np.ndarray
    times: np.ndarray
    matrices: np.ndarray
    shifts: np.ndarray


class Schedule:
    """After row r the states become keep[r] · x + add[r].

    `current` has the covariates of each row, and `held` those of the gap before it.
    """

    def __init__(self, model: Model, series: Series) -> None:
        self.model, self.series, shape = model, series, (len(series.times), len(model.names))
        self.current = np.reshape([series.inputs[name] for name in model.covariates], (-1, shape[0])).T.copy()
        self.held = np.roll(self.current, 1, axis=0)
        self.held[series.firsts] = self.current[series.firsts]
        self.keep, self.add = np.ones(shape), np.zeros(shape)
        for i, column in model.doses.items():
            self.add[:, i] = np.nan_to_num(series.inputs[column])
        resets = ~np.isnan(series.values).all(axis=1) | ~self.add.any(axis=1)
        # Rows at one time see the same count, so the last of them resets it.
        is_last = np.append((np.diff(series.times) > 0) | (np.diff(series.owners) > 0), True)
        self.keep[np.ix_(is_last & np.isin(moment := np.cumsum(is_last) - is_last, moment[resets]), model.counters)] = 0

    @property
    def acts(self) -> bool:
        """Whether any row changes a state."""
        return bool(self.model.counters or self.model.doses)

    def at(self, table: np.ndarray, values: Values) -> Values:
        """The values, with a column of this table for each covariate."""
        return {**values, **dict(zip(self.model.covariates.values(), table.T, strict=True))}

    @cached_property
    def distinct(self) -> np.ndarray:
        """Each set of covariates once."""
        return np.unique(self.current, axis=0) if self.model.covariates else self.current[:1]

    def switches(self, waits: list[sp.Expr], values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the times of the switches after the row before each, up to its own time."""
        series, time, found = self.series, self.model.system.time, [(np.zeros(0, np.int64), np.zeros(0))]
        rows = np.flatnonzero(series.times > series.since)
        times, slack = series.since[rows] - self._beside[rows], self._beside
        for _ in range(_MOST_SWITCHES if waits else 0):
            times = next_switch(time, waits, self.at(self.held[rows], values), times + 2 * slack[rows], 0.0)
            is_inside = times <= series.times[rows] + slack[rows]
            rows, times = rows[is_inside], times[is_inside]
            if not len(rows):
                break
            found.append((rows, np.minimum(times, series.times[rows])))
        if waits and len(rows):
            raise ModelError(f"The model switches over {_MOST_SWITCHES:,} times before {series.place(rows[0])}.")
        rows, times = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort([times, rows])
        return rows[order], times[order]

    @cached_property
    def _beside(self) -> np.ndarray:
        return _BESIDE * (np.abs(self.series.times) + np.abs(self.series.since)) + 1e-300

    def firings(self, values: Values) -> Firings:
        """Those of the model's events, which must be `known`."""
        system, series, n = self.model.system, self.series, len(self.model.names)
        waits = next_switches([event.trigger for event in system.events], system.time, system.states)
        rows, times = self.switches(waits, values)
        is_start = np.arange(len(rows) + len(series.firsts)) < len(series.firsts)
        rows, times = np.append(series.firsts, rows), np.append(series.since[series.firsts], times)
        point, beside = {**self.at(self.held[rows], values), system.time: times}, self._beside[rows]
        whole, has_fired = np.tile(np.eye(n, n + 1), (len(rows), 1, 1)), np.zeros(len(rows), dtype=bool)
        for event in system.events:
            before, now = (
                _holds(event, point | {system.time: times + k * beside}, system.time, beside) for k in (-16, 1)
            )
            fires = now & np.where(is_start, event.fires_at_start, ~before)
            seen = np.broadcast_to(np.eye(n, n + 1), whole.shape) if event.values_from_trigger else whole.copy()
            for i, value in event.after.items():
                parts = [
                    *(derivative(value, x) for x in system.states),
                    value.xreplace(dict.fromkeys(system.states, 0)),
                ]
                line = np.stack([np.broadcast_to(evaluate(sp.S(part), point), len(rows)) for part in parts], axis=1)
                whole[fires, i] = (np.einsum("rk,rkj->rj", line[:, :n], seen) + line * np.eye(n + 1)[n])[fires]
            has_fired |= fires
        kept = np.flatnonzero(has_fired)[np.lexsort([times[has_fired], rows[has_fired]])]
        return Firings(rows[kept], times[kept], whole[kept, :, :n], whole[kept, :, n])


def _holds(event: Transition, point: Values, time: sp.Symbol, beside: np.ndarray) -> np.ndarray:
    """An equality holds for a moment around its time."""
    moment = sp.Symbol("·moment", real=True)
    gaps = {test: test.lhs - test.rhs for test in event.trigger.atoms(sp.Eq)}
    near = {test: sp.Abs(gap) <= 4 * moment * sp.Abs(derivative(gap, time)) for test, gap in gaps.items()}
    return np.broadcast_to(evaluate(event.trigger.xreplace(near), {**point, moment: beside}), beside.shape)


def are_known(model: Model) -> bool:
    """Whether each event comes at times that no state decides, and is a linear change with no draw or priority."""
    states, marks = set(model.system.states), model.system.marks.keys()
    return all(
        event.trigger.free_symbols.isdisjoint(states)
        and event.priority is None
        and all(value.free_symbols.isdisjoint(marks) for value in event.after.values())
        and all(has_steady_slope(value, x, states) for value, x in itertools.product(event.after.values(), states))
        for event in model.system.events
    )


def check_schedule(model: Model, series: Series) -> None:
    """Refuse a counter with nothing to count from, and doses that the box or the counts cannot take."""
    if model.counters and (series.times <= series.since)[series.firsts].any():
        raise ModelError(
            f"accumulate counts {model.names[model.counters[0]]} since the row before, so it needs a t0 before the "
            f"first row, which is {series.place(int(series.firsts[0]))}."
        )
    for i, column in model.doses.items():
        amounts, (low, high) = np.nan_to_num(series.inputs[column]), model.system.bounds[i]
        per_unit = model.system.counts.get(i, ("", 0))[1]
        in_grains = amounts * (1 if per_unit is None else per_unit)
        for wrong, fault in (
            (((amounts < 0) & (low != -sp.oo)) | ((amounts > 0) & (high != sp.oo)), "could take it out of its box"),
            (np.abs(in_grains - in_grains.round()) > 1e-9 * np.abs(in_grains), "is not whole, as a count's must be"),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise ModelError(f"The dose of {amounts[row]:.10g} to {model.names[i]} in {series.place(row)} {fault}.")
