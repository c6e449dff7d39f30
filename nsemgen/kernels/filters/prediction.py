"""Carry a mean and a covariance from one time to the next.

A point is the time, the mean and the covariance; and for a smoother, the slopes of the mean in the row before.
"""

import math
from typing import Any

import numpy as np
from numba import from_dtype

from nsemgen.kernels.abi.job import copy, record_of
from nsemgen.kernels.abi.primitives import Row, call, called, floats_at, inlined, offset
from nsemgen.kernels.filters.switching import next_stop, slack_of

Filter = Any  # one record of FILTER_DTYPE
FILTER_DTYPE = record_of(
    # Sizes; and the formulas, with their parameters. `rates` gives the drift, its slopes and the noise's covariance.
    "states columns rows start rates sensor switch parameters is_steady least_steps most_tries memory cancelled "
    # The covariates: how many, their place among the parameters, and their values before each row and at it.
    "covariates covariates_at held current "
    # After each row, a factor and a term for each state. For each event, its row, its time and its flow.
    "keep add events event_rows event_times event_flows "
    # For each row: its time, that before it, its values and what their units add to the log-likelihood, and the
    # number of the series that it begins or −1. For each series, the starts that the data give. What is put out.
    "times since values shifts begins given trace fault fault_row fault_column is_stiff "
    # For a smoother: where the rows from `history_first` on leave their moments.
    "history history_first",
    "loglik gap step earliest latest",
)
FILTER = from_dtype(FILTER_DTYPE)

FILTER_SECTIONS = 13  # of the memory. The last seven are the stages of a step
POINT, TRIAL, RESULTS, BOUNDS, FLOW, SPARE, _STAGES = np.arange(7, dtype=np.int64)
_TOLERANCE, _TERMS = 1e-9, 14
# Dormand and Prince's pair of the orders 5 and 4. The last line is for the error.
# fmt: off
_WEIGHTS: Any = np.array([
    0, 0, 0, 0, 0, 0, 0,
    1 / 5, 0, 0, 0, 0, 0, 0,
    3 / 40, 9 / 40, 0, 0, 0, 0, 0,
    44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0,
    19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0,
    9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0,
    35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0,
    71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40,
])
# fmt: on


@inlined
def section(f: Filter, index: int) -> Row:
    """One section of the filter's memory."""
    return offset(floats_at(f.memory), index * (f.states + 2) * (2 * f.states + f.columns + 2))


@called
def _multiply(a: Row, b: Row, product: Row, n: int, transposed: int) -> None:
    """The product of `a` and `b`, or of `a` and the transpose of `b`."""
    down, across = 1 if transposed else n, n if transposed else 1
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += a[i * n + k] * b[k * down + j * across]
            product[i * n + j] = total


@called
def follow(flow: Row, mean: Row, spare: Row, n: int) -> None:
    """Take a mean, and the covariance after it, through a flow: a shift, a covariance to add, and a matrix."""
    matrix, covariance = offset(flow, n + n * n), offset(mean, n)
    for i in range(n):
        spare[i] = flow[i]
        for k in range(n):
            spare[i] += matrix[i * n + k] * mean[k]
    _multiply(matrix, covariance, offset(spare, n), n, np.int64(0))
    _multiply(offset(spare, n), matrix, offset(spare, n + n * n), n, np.int64(1))
    for k in range(n * n):
        covariance[k] = spare[n + n * n + k] + flow[n + k]
    copy(spare, mean, n)


@inlined
def point_size(f: Filter) -> int:
    """How many entries of a point are in use."""
    return 1 + f.states + (2 if f.history else 1) * f.states * f.states


@inlined
def carry(f: Filter, flow: Row) -> None:
    """Take the filter's point through a flow."""
    n, mean, spare = f.states, offset(section(f, POINT), 1), section(f, SPARE)
    follow(flow, mean, spare, n)
    if f.history:
        _multiply(offset(flow, n + n * n), offset(mean, n + n * n), spare, n, np.int64(0))
        copy(spare, offset(mean, n + n * n), n * n)


@called
def _find_flow(f: Filter, gap: float, time: float) -> None:
    """That of a linear model, by Taylor's series over a short time and then by doubling. No stiff mode overflows."""
    n, flow, spare, results, term = (
        f.states,
        section(f, FLOW),
        section(f, SPARE),
        section(f, RESULTS),
        section(f, TRIAL),
    )
    size, slopes = n + 2 * n * n, offset(results, n + n * n)
    for k in range(size):
        term[k] = flow[k] = 0.0
    term[0] = time
    call(f.rates, (term, floats_at(f.parameters), results))
    norm, doublings, tau = 0.0, 0, gap
    for k in range(n * n):
        norm += abs(slopes[k])
    while norm * tau > 0.25 and doublings < 1100:
        tau, doublings = 0.5 * tau, doublings + 1
    matrix = offset(flow, n + n * n)  # less the identity until the end, or a slow mode would be lost to rounding
    copy(results, term, size)
    for order in range(1, _TERMS):
        for k in range(size):
            term[k] *= tau / order
            flow[k] += term[k]
        for i in range(n):
            spare[i] = 0.0
            for k in range(n):
                spare[i] += slopes[i * n + k] * term[k]
        _multiply(slopes, offset(term, n), offset(spare, n), n, np.int64(0))
        _multiply(slopes, offset(term, n + n * n), offset(spare, n + n * n), n, np.int64(0))
        copy(spare, term, size)
        for i in range(n):
            for j in range(n):
                term[n + i * n + j] += spare[n + j * n + i]
    for doubling in range(doublings + 1):
        copy(flow, term, size)
        for i in range(n):
            term[n + n * n + i * n + i] += 1.0
        if doubling < doublings:
            follow(term, flow, spare, n)
            _multiply(matrix, matrix, spare, n, np.int64(0))
            for k in range(n * n):
                matrix[k] = 2.0 * matrix[k] + spare[k]
    copy(term, flow, size)


@inlined
def _change(f: Filter, point: Row, change: Row) -> None:
    """The rate at which each entry of a point changes."""
    n, results, spare = f.states, section(f, RESULTS), section(f, SPARE)
    call(f.rates, (point, floats_at(f.parameters), results))
    _multiply(offset(results, n + n * n), offset(point, 1 + n), spare, n, np.int64(0))
    change[0] = 1.0
    copy(results, offset(change, 1), n + n * n)
    for i in range(n):
        for j in range(n):
            change[1 + n + i * n + j] += spare[i * n + j] + spare[j * n + i]
    if f.history:
        at = 1 + n + n * n
        _multiply(offset(results, n + n * n), offset(point, at), offset(change, at), n, np.int64(0))


@inlined
def _try_step(f: Filter, h: float) -> float:
    """Leave the step's end in the trial, and return its error in tolerances."""
    n, point, trial, spare = f.states, section(f, POINT), section(f, TRIAL), section(f, SPARE)
    for stage in range(8):
        target = trial if stage < 7 else section(f, RESULTS)
        for k in range(point_size(f)):
            total = 0.0
            for earlier in range(stage):
                total += _WEIGHTS[7 * stage + earlier] * section(f, _STAGES + earlier)[k]
            target[k] = h * total + (point[k] if stage < 7 else 0.0)
        if stage < 7:
            trial[0] = min(max(trial[0], f.earliest), f.latest)  # on this side of a switch
            _change(f, trial, section(f, _STAGES + stage))
    errors, worst = section(f, RESULTS), 0.0
    for i in range(n):
        spare[i] = math.sqrt(abs(trial[1 + n + i * n + i])) + 1e-4 * (abs(trial[1 + i]) + abs(point[1 + i])) + 1e-150
    for i in range(n):
        worst += abs(errors[1 + i]) / spare[i]
        for j in range(n):
            worst += abs(errors[1 + n + i * n + j]) / (spare[i] * spare[j])
    return worst / (_TOLERANCE * n)


@called
def _integrate(f: Filter, end: float) -> None:
    """Follow the moment equations. If they cannot be followed, the mean is left NaN."""
    point = section(f, POINT)
    begun, gap, done = point[0], end - point[0], 0.0
    f.earliest, f.latest = begun + 4.0 * slack_of(begun, end), end - 4.0 * slack_of(begun, end)
    for count in range(f.most_tries):
        if done >= gap or f.cancelled:
            return
        h = min(f.step, gap / f.least_steps, gap - done)
        error = _try_step(f, h)
        is_shortest = h < 1e-12 * gap
        if is_shortest and not (error < math.inf and count < f.most_tries >> 1):
            point[1] = math.nan
            return
        if error <= 1.0 or is_shortest:
            copy(section(f, TRIAL), point, point_size(f))
            done = gap if h == gap - done else done + h
            point[0] = begun + done
        if done < gap or h == f.step:
            f.step = h * (min(0.9 * math.exp(-0.2 * math.log(error + 1e-9)), 5.0) if error < 1e4 else 0.15)
    point[1], f.is_stiff = math.nan, 1


@called
def predict(f: Filter, time: float) -> None:
    """Take the filter's point on to a time, from switch to switch."""
    point = section(f, POINT)
    while point[0] < time and point[1] == point[1] and not f.cancelled:
        end = next_stop(f.switch, f.parameters, section(f, SPARE), point[0], time)
        gap = end - point[0]
        if f.is_steady:
            # Even gaps differ by rounding.
            if f.switch or not abs(gap - f.gap) < min(1e-12 * gap + 5e-16 * abs(time), 1e-9 * gap):
                f.gap = gap
                _find_flow(f, gap, point[0] + 0.5 * gap)
            carry(f, section(f, FLOW))
        else:
            _integrate(f, end)
        point[0] = end
    point[0] = time
