"""The likelihood by a filter that keeps a mean and a covariance."""

from __future__ import annotations

import math
from functools import partial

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
from nsemgen.symbolic.numeric import Values

_FILTER_SERIES = Kernel("nsemgen.kernels.filters.gaussian", "filter_series")
_Filter = structure_of(FILTER_DTYPE)
_BRIEF = 10**7  # rows times the cube of the states, with which a pass needs no thread to keep it open to Ctrl-C


class MomentFilter(Method):
    """It takes the law of the states to be normal, with moments that follow their equations to the second order."""

    name, is_exact = "moments", False

    def __init__(self, model: Model, series: Series, threads: int) -> None:
        super().__init__(model, series, threads)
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
        self._arrays |= {"given": given, "begins": begins}
        is_steady = not (moments.nonlinearity or moments.is_timed)
        self._blank = _Filter(states=n, columns=values.shape[1], rows=len(values), is_steady=is_steady)
        set_fields(self._blank, **{name: address(a, kind=a.dtype.type) for name, a in self._arrays.items()})
        set_fields(self._blank, **{name: each.address for name, each in code.items()})
        self._blank.least_steps = 64 if moments.switches else 1
        self._memory_size = FILTER_SECTIONS * (n + 2) * (2 * n + values.shape[1] + 2)
        self._is_brief, self._call = is_steady and len(values) * n**3 < _BRIEF, caller_of(_FILTER_SERIES)

    def _require(self, moments: Moments) -> None:
        """Any equations will do."""

    def _run(self, values: Values, trace: np.ndarray | None) -> Score:
        record, memory, packed = _Filter.from_buffer_copy(self._blank), np.empty(self._memory_size), self.packed(values)
        record.memory, record.parameters, record.trace = address(memory), address(packed), address(trace)
        if self._is_brief:
            self._call(record)
        else:
            side_by_side([partial(self._call, record)], 1, partial(setattr, record, "cancelled", 1))
        if not record.fault:
            return Score(record.loglik)
        row, column = record.fault_row, record.fault_column
        if record.fault == LOST:
            cause = "explode, be too stiff for these equations, or start outside its box"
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
