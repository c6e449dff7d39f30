"""Kalman's filter. It takes one measured value at a time, so a missing one is simply passed over."""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import copy
from nsemgen.kernels.abi.primitives import Row, call, floats_at, inlined, integers_at, offset
from nsemgen.kernels.filters.prediction import (
    BOUNDS,
    FILTER,
    POINT,
    RESULTS,
    SPARE,
    TRIAL,
    Filter,
    carry,
    predict,
    section,
)
from nsemgen.kernels.filters.smoothing import history_line

LOST, UNDEFINED, CERTAIN = np.arange(1, 4, dtype=np.int64)  # the moments; a law; a value that differs from a sure one
_LOG_TWO_PI = math.log(2 * math.pi)


@inlined
def _begin(f: Filter, series: int, time: float) -> None:
    """`start` gives the means, the variances, and the lower and upper bounds."""
    n, point, start = f.states, section(f, POINT), section(f, BOUNDS)
    point[0], f.step = time, math.inf
    call(f.start, (point, floats_at(f.parameters), start))
    for i in range(n):
        given = floats_at(f.given)[series * n + i]
        point[1 + i] = given if given == given else start[i]
        for j in range(n):
            point[1 + n + i * n + j], point[1 + n + (n + i) * n + j] = start[n + i] if i == j else 0.0, 0.0


@inlined
def _update(f: Filter, slopes: Row, noise: float, spread: float, surprise: float) -> None:
    """In Joseph's form, which keeps its digits under a vague start. The spare section has P·slopes."""
    n, mean, bounds, gains = f.states, offset(section(f, POINT), 1), section(f, BOUNDS), section(f, SPARE)
    covariance = offset(mean, n)
    for i in range(n):
        gain, left = gains[i] / spread, 0.0
        mean[i] = min(max(mean[i] + gain * surprise, bounds[2 * n + i]), bounds[3 * n + i])
        for j in range(n):
            covariance[i * n + j] -= gain * gains[j]
            left += covariance[i * n + j] * slopes[j]
        for j in range(n):
            covariance[i * n + j] += (gain * noise - left) * (gains[j] / spread)
    for i in range(n):
        for j in range(i):
            covariance[i * n + j] = covariance[j * n + i] = 0.5 * (covariance[i * n + j] + covariance[j * n + i])


@inlined
def _measure(f: Filter, row: int, column: int) -> float:
    """Take in one value, and return its residual. For each column `sensor` gives a mean, a variance and slopes."""
    n, point, gains, before = f.states, section(f, POINT), section(f, SPARE), section(f, TRIAL)
    call(f.sensor, (point, floats_at(f.parameters), section(f, RESULTS)))
    law, value = offset(section(f, RESULTS), column * (n + 2)), floats_at(f.values)[row * f.columns + column]
    spread, scale, size, surprise = law[1], 0.0, abs(value), value - law[0]
    for i in range(n):
        gains[i] = 0.0
        for j in range(n):
            gains[i] += point[1 + n + i * n + j] * law[2 + j]
        spread += law[2 + i] * gains[i]
        scale, size = scale + law[2 + i] * law[2 + i] * before[i], size + abs(law[2 + i] * point[1 + i])
    if not abs(surprise) + abs(spread) < math.inf:
        f.fault = UNDEFINED
    elif spread <= 0.0 or (law[1] == 0.0 and spread <= 1e-11 * scale):  # as the last state of a conservation law is
        f.fault = CERTAIN if abs(surprise) > 1e-9 * size + 1e-5 * math.sqrt(abs(scale)) else 0
    else:
        shift = floats_at(f.shifts)[row * f.columns + column]
        f.loglik += shift - 0.5 * (_LOG_TWO_PI + math.log(spread) + surprise * surprise / spread)
        _update(f, offset(law, 2), law[1], spread, surprise)
        return surprise / math.sqrt(spread)
    return math.nan


@inlined
def _take_covariates(f: Filter, table: int, row: int) -> None:
    for k in range(f.covariates):
        value = floats_at(table)[row * f.covariates + k]
        if value != floats_at(f.parameters)[f.covariates_at + k]:
            floats_at(f.parameters)[f.covariates_at + k], f.gap = value, -1.0  # the last flow no longer serves


@inlined
def _reset_and_dose(f: Filter, row: int) -> None:
    n, mean = f.states, offset(section(f, POINT), 1)
    keep, add = offset(floats_at(f.keep), row * n), offset(floats_at(f.add), row * n)
    for i in range(n):
        mean[i] = keep[i] * mean[i] + add[i]
        for j in range(n):
            mean[n + i * n + j] *= keep[i] * keep[j]


@inlined
def _note_filtered(f: Filter, row: int, line: Row) -> None:
    """Keep the moments, and start the slopes anew: those of the row's own resets."""
    n, mean = f.states, offset(section(f, POINT), 1)
    copy(mean, offset(line, n + 2 * n * n), n + n * n)
    for i in range(n):
        for j in range(n):
            mean[n + (n + i) * n + j] = 0.0
        mean[n + (n + i) * n + i] = floats_at(f.keep)[row * n + i] if f.keep else 1.0


FILTER_SERIES_SIGNATURE = types.void(FILTER)


def filter_series(f: Filter) -> None:
    """Run through the rows, up to the first fault. A line of the trace has the means, variances and residuals."""
    n, point, before, event = f.states, section(f, POINT), section(f, TRIAL), np.int64(0)
    for row in range(f.rows):
        f.fault_row, trace = row, offset(floats_at(f.trace), row * (2 * n + f.columns))
        _take_covariates(f, f.held, row)
        if integers_at(f.begins)[row] >= 0:
            _begin(f, integers_at(f.begins)[row], floats_at(f.since)[row])
        while event < f.events and integers_at(f.event_rows)[event] == row:
            predict(f, floats_at(f.event_times)[event])
            carry(f, offset(floats_at(f.event_flows), event * (n + 2 * n * n)))
            event += 1
        predict(f, floats_at(f.times)[row])
        _take_covariates(f, f.current, row)
        for i in range(n):
            before[i] = point[1 + n + i * n + i]
            if not abs(point[1 + i]) + abs(before[i]) < math.inf or f.cancelled:
                f.fault = LOST
                return
        line = history_line(f.history, max(row - f.history_first, 0), n)
        if f.history:
            copy(offset(point, 1), line, n + 2 * n * n)
        for column in range(f.columns):
            f.fault_column, value = column, floats_at(f.values)[row * f.columns + column]
            residual = _measure(f, row, column) if value == value else math.nan
            if f.fault:
                return
            if f.trace:
                trace[2 * n + column] = residual
        for i in range(n if f.trace else 0):
            trace[i], trace[n + i] = point[1 + i], point[1 + n + i * n + i]
        if f.history:
            _note_filtered(f, row, line)
        if f.keep:
            _reset_and_dose(f, row)
