"""The likelihood by a filter that keeps a mean and a covariance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nsemgen.codegen.formulas import caller_of
from nsemgen.errors import percent, warn
from nsemgen.kernels.abi.launch import address, set_fields, structure_of
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.filters.gaussian import CERTAIN, LOST
from nsemgen.kernels.filters.prediction import FILTER_DTYPE, FILTER_SECTIONS
from nsemgen.kernels.filters.smoothing import SMOOTHER_DTYPE
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.method import Case, Method, Score, Trace, UnsuitedError, side_by_side
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.moments import Moments, in_best_terms, in_own_terms, lognormal_moments
from nsemgen.studies.fitting.starts import cut_off
from nsemgen.symbolic.numeric import Values, evaluate

_FILTER_SERIES = Kernel("nsemgen.kernels.filters.gaussian", "filter_series")
_SAMPLE_BACKWARDS = Kernel("nsemgen.kernels.filters.smoothing", "sample_backwards")
_Filter, _Smoother = structure_of(FILTER_DTYPE), structure_of(SMOOTHER_DTYPE)
_MOST_REDRAWS = 20  # of a path that leaves the box
STIFF = "the equations of the mean and the variance are too stiff to follow"
# The most steps between two rows; and the most, a few milliseconds' worth, where another method can take over.
_MOST_TRIES, FEW_TRIES = 10**6, 4000
_BRIEF = 10**7  # rows times the cube of the states, with which a pass needs no thread to keep it open to Ctrl-C


class MomentFilter(Method):
    """It takes the law of the states to be normal, with moments that follow their equations to the second order."""

    name, is_exact = "moments", False

    def __init__(self, model: Model, series: Series, threads: int) -> None:
        super().__init__(model, series, threads)
        self.most_tries = _MOST_TRIES
        moments = model.derived(in_best_terms)
        logs = [k for k, (_, _, is_log) in enumerate(moments.sensors) if is_log]
        if moments.logged and (series.values[:, logs] <= 0).any():
            moments = model.derived(in_own_terms)
        self._require(moments)
        self._moments, code, n = moments, moments.code, len(model.names)
        values, shifts, given = series.values.copy(), np.zeros_like(series.values), self.first_rows()
        with np.errstate(all="ignore"):
            for k in (k for k, (_, _, is_log) in enumerate(moments.sensors) if is_log):
                values[:, k] = np.where(values[:, k] < 0, -np.inf, np.log(values[:, k]))
                shifts[:, k] = -values[:, k]
            given[:, list(moments.logged)] = np.log(given[:, list(moments.logged)])
        begins = np.full(len(values), -1, dtype=np.int64)
        begins[series.firsts] = np.arange(len(series.firsts))
        self._arrays = {"times": series.times, "since": series.since, "values": values, "shifts": shifts}
        self._arrays |= {"given": given, "begins": begins, "held": self.schedule.held, "current": self.schedule.current}
        self._arrays |= {"keep": self.schedule.keep, "add": self.schedule.add} if self.schedule.acts else {}
        self.is_exact, is_steady = not moments.nonlinearity or moments.is_certain, moments.is_steady
        self._blank = _Filter(states=n, columns=values.shape[1], rows=len(values), is_steady=is_steady)
        set_fields(self._blank, covariates=len(model.covariates), covariates_at=len(model.parameters))
        set_fields(self._blank, **{name: address(a, kind=a.dtype.type) for name, a in self._arrays.items()})
        set_fields(self._blank, **{name: each.address for name, each in code.items()})
        self._blank.least_steps = 64 if moments.may_spike else 1
        self._memory_size = FILTER_SECTIONS * (n + 2) * (2 * n + values.shape[1] + 2)
        self.is_brief, self._call = is_steady and len(values) * n**3 < _BRIEF, caller_of(_FILTER_SERIES)
        self.is_brief &= "switch" not in code
        self._event_symbols = model.system.parameters_in(*(e for each in model.system.events for e in each.expressions))
        self._events: tuple[Any, tuple[np.ndarray, ...]] = None, ()

    def _require(self, moments: Moments) -> None:
        """Any equations will do."""

    def _firings(self, values: Values) -> tuple[np.ndarray, ...]:
        """The rows, times and flows of the events. They stay as long as their own parameters do."""
        key, (last, found) = [values.get(p) for p in self._event_symbols], self._events
        if key != last:
            rows, times, matrices, shifts = self.schedule.firings(values)
            flat = matrices.reshape(len(rows), shifts.shape[1] ** 2)
            self._events = key, (found := (rows, times, np.concatenate([shifts, np.zeros_like(flat), flat], axis=1)))
        return found

    def _run(self, values: Values, trace: np.ndarray | None, **fields: int) -> Score:
        record, memory, packed = _Filter.from_buffer_copy(self._blank), np.empty(self._memory_size), self.packed(values)
        record.memory, record.parameters, record.trace = address(memory), address(packed), address(trace)
        set_fields(record, most_tries=self.most_tries, **fields)
        if self.model.system.events:
            rows, times, flows = self._firings(values)
            set_fields(record, events=len(rows), event_rows=address(rows, kind=np.int64))
            set_fields(record, event_times=address(times), event_flows=address(flows))
        if self.is_brief:
            self._call(record)
        else:
            side_by_side([partial(self._call, record)], 1, partial(setattr, record, "cancelled", 1))
        if not (record.fault or self.model.system.faces):
            return Score(record.loglik)
        if not record.fault:
            lost, doubts = cut_off(self.model, self.at_start(values), "but this method cannot cut it off")
            return Score(record.loglik, lost, doubts=doubts)
        row, column = record.fault_row, record.fault_column
        if record.is_stiff:
            return Score(-math.inf, fault=f"{STIFF} before {self.series.place(row)}", is_unknown=True)
        if record.fault == LOST:
            cause = "explode, or start outside its box"
            fault = f"the mean or the variance is not finite in {self.series.place(row)}. The model may {cause}"
        elif record.fault == CERTAIN:
            fault = f"{self.series.cell(row, column)} cannot be: the model, with no noise there, gives another value"
        else:
            fault = f"{self.model.laws[column]} has no density at {self.series.cell(row, column)}"
        return Score(-math.inf, fault=fault)

    def score(self, values: Values, seed: int) -> Score:
        """One pass of the filter."""
        return self._run(values, None)

    def trace(self, values: Values, seed: int) -> Trace:
        """The filter's own moments, in the model's terms."""
        n, logged = len(self.model.names), list(self._moments.logged)
        lines = np.full((len(self.series.times), 2 * n + len(self.model.laws)), np.nan)
        self._run(values, lines)
        means, variances = lines[:, :n], np.maximum(lines[:, n : 2 * n], 0)
        means[:, logged], variances[:, logged] = lognormal_moments(means[:, logged], variances[:, logged])
        return Trace(means, np.sqrt(variances), lines[:, 2 * n :])

    def draw(self, cases: Sequence[Case], rows: range, generator: np.random.Generator) -> np.ndarray:
        """From the filter's normal laws, cut to the box."""
        n, system, parts, moved = len(self.model.names), self.model.system, [], 0
        history = np.empty((len(rows), 2 * n + 3 * n * n))
        for values, _, count in cases:
            if self._run(values, None, history=address(history), history_first=rows.start, rows=rows.stop).fault:
                parts.append(np.full((len(rows), n, count), np.nan))
                continue
            paths = self._sample_backwards(history, count, generator)
            if system.walls:
                low, high = np.array([[evaluate(b, values) for b in pair] for pair in system.float_bounds]).T[
                    :, :, None
                ]
                for turn in range(_MOST_REDRAWS + 1):
                    if (outside := self._is_outside(paths, low, high, values)).any() and turn < _MOST_REDRAWS:
                        paths[:, :, outside] = self._sample_backwards(history, int(outside.sum()), generator)
                    elif not outside.any():
                        break
                paths, moved = np.clip(paths, low, high), moved + int(outside.sum())
            parts.append(paths)
        found = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        if moved:
            warn(
                f"The filter's normal law reaches outside the box, so {percent(moved / found.shape[2])} of the paths "
                'were put on a face at some row. For states so near a face, use method="particles".'
            )
        for i, (_, per_unit) in system.counts.items():
            found[:, i] = np.round(found[:, i] * (per_unit or 1)) / (per_unit or 1)
        return found

    def _sample_backwards(self, history: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        n, logged = len(self.model.names), list(self._moments.logged)
        paths, memory = generator.standard_normal((len(history), n, count)), np.empty(2 * n * (2 * n + 1))
        arrays = {"history": address(history), "paths": address(paths), "memory": address(memory)}
        caller_of(_SAMPLE_BACKWARDS)(_Smoother(rows=len(history), states=n, count=count, **arrays))
        paths[:, logged] = np.exp(paths[:, logged])
        return paths

    def _is_outside(self, paths: np.ndarray, low: np.ndarray, high: np.ndarray, values: Values) -> np.ndarray:
        """By more than rounding."""
        slack = 1e-9 * np.abs(paths).max()
        outside = ((paths < low - slack) | (paths > high + slack)).any(axis=1)
        for constraint in self.model.system.constraints:
            weights, least = constraint.in_floats(evaluate(constraint.bound, values))
            outside |= sum(weight * paths[:, i] for i, weight in weights.items()) < least - slack
        return np.asarray(outside.any(axis=0))


class Kalman(MomentFilter):
    """The same filter is exact for a linear model with normal noise."""

    name, is_exact = "kalman", True

    def _require(self, moments: Moments) -> None:
        if moments.nonlinearity:
            raise UnsuitedError(moments.nonlinearity)
