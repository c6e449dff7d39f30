"""The likelihood by a filter that keeps a mean and a covariance."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from nsemgen.codegen.formulas import caller_of
from nsemgen.kernels.abi.launch import address, set_fields, structure_of
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.filters.gaussian import CERTAIN, LOST
from nsemgen.kernels.filters.prediction import FILTER_DTYPE, FILTER_SECTIONS
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.method import Method, Score, Trace, UnsuitedError, side_by_side
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.moments import Moments, in_best_terms, in_own_terms, lognormal_moments
from nsemgen.studies.fitting.starts import cut_off
from nsemgen.symbolic.numeric import Values

_FILTER_SERIES = Kernel("nsemgen.kernels.filters.gaussian", "filter_series")
_Filter = structure_of(FILTER_DTYPE)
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

    def _run(self, values: Values, trace: np.ndarray | None) -> Score:
        record, memory, packed = _Filter.from_buffer_copy(self._blank), np.empty(self._memory_size), self.packed(values)
        record.memory, record.parameters, record.trace = address(memory), address(packed), address(trace)
        record.most_tries = self.most_tries
        if self.model.system.events:
            rows, times, flows = self._firings(values)
            set_fields(record, events=len(rows), event_rows=address(rows, kind=np.int64))
            set_fields(record, event_times=address(times), event_flows=address(flows))
        if self.is_brief:
            self._call(record)
        else:
            side_by_side([partial(self._call, record)], 1, partial(setattr, record, "cancelled", 1))
        if not record.fault:
            lost, doubts = cut_off(self.model, self.at_start(values), "but this method cannot cut it off")
            return Score(record.loglik, lost, doubts=doubts)
        row, column = record.fault_row, record.fault_column
        if record.is_stiff:
            return Score(-math.inf, fault=f"{STIFF} before {self.series.place(row)}")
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


class Kalman(MomentFilter):
    """The same filter is exact for a linear model with normal noise."""

    name, is_exact = "kalman", True

    def _require(self, moments: Moments) -> None:
        if moments.nonlinearity:
            raise UnsuitedError(moments.nonlinearity)
