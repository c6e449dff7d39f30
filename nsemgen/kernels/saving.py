"""Saving a block's values, on the grid and between its points."""

import math

from numba import types

from nsemgen.kernels.job import JOB, OBSERVE, Job, carried, copy, fill, row, run_section, set_lengths, step_from
from nsemgen.kernels.layout import MOST_LANES
from nsemgen.kernels.primitives import INTEGER, REAL, Row, call, floats_at, inlined, integers_at, offset, sqrt, where
from nsemgen.kernels.streams import BRIDGE, BRIDGE_DEPTH, STREAM_STEP


@inlined
def record(job: Job, save: int, t: float) -> None:
    """Hand the block's outputs to the reducers, and put them in place number `save` of the kept paths."""
    if job.observed_rows:
        fill(job, job.t_row, job.t_rows, t)
        run_section(job, OBSERVE, job.lanes)
    reducers, outputs = integers_at(job.reducers), job.states_rows + job.observed_rows
    for output in range(outputs):
        values, place = row(job, job.states_row + output), save * outputs + output
        for k in range(job.reducer_count):
            cell = offset(floats_at(reducers[3 * k + 1]), place * reducers[3 * k + 2])
            call(reducers[3 * k], (values, job.lanes, job.block_start, cell))
        if job.kept:
            copy(values, offset(floats_at(job.kept), place * job.kept_stride + job.block_start), job.lanes)


@inlined
def _bridge(job: Job, number: int, whole: Row, fraction: float, result: Row) -> None:
    """The standardised increment over the first `fraction` of a step whose own normal is `whole`.

    This is Lévy's construction: the step is halved again and again, and each midpoint has its own stream.
    So all times in a step lie on one Brownian path, and none depends on which others are saved.
    """
    quad = floats_at(job.spare)
    fresh = offset(quad, (number & 3) * MOST_LANES)
    path = job.first_path + job.block_start + BRIDGE - STREAM_STEP
    for i in range(job.lanes):
        result[i] = fraction * whole[i]
    node, length, position = 1, 1.0, fraction
    for depth in range(BRIDGE_DEPTH + 1):
        if position == 0.0:
            break
        call(job.fill_normals, (quad, MOST_LANES, job.lanes, job.seed, path + STREAM_STEP * node, number >> 2, 0))
        tent = sqrt(position * (1.0 - position)) if depth == BRIDGE_DEPTH else min(position, 1.0 - position)
        weight = tent * sqrt(length)
        for i in range(job.lanes):
            result[i] += weight * fresh[i]
        upper_half = position >= 0.5
        node, length, position = 2 * node + upper_half, 0.5 * length, 2.0 * position - upper_half
    for i in range(job.lanes):
        result[i] /= sqrt(fraction)


SAVE_BETWEEN_SIGNATURE = types.void(JOB, INTEGER, INTEGER, REAL, REAL)


def save_between(job: Job, save: int, step: int, t: float, h: float) -> None:
    """Save a time inside the step just taken from `t`: take a shorter one from `job.before`, in the side block."""
    fraction, stride, after = floats_at(job.save_fractions)[save], job.stride, floats_at(job.work)
    job.work, job.side = job.side, job.work
    work, dt = floats_at(job.work), fraction * h
    copy(floats_at(job.before), work, carried(job) * stride)
    copy(offset(after, job.parameters_row * stride), row(job, job.parameters_row), job.parameters_rows * stride)
    for channel in range(job.channels):
        index = job.normals_row + channel
        _bridge(job, step * job.channels + channel, offset(after, index * stride), fraction, row(job, index))
    # Whether a path crossed a threshold unseen was settled by the whole step.
    fill(job, job.normals_row + job.channels, job.normals_rows - job.channels, 0.0)
    set_lengths(job, h, dt)
    step_from(job, t)

    stop_time, stopped_at = offset(after, job.stopped_at_row * stride), row(job, job.stopped_at_row)
    for i in range(job.lanes if job.stopped_at_rows else 0):
        frozen = stop_time[i] <= t + dt
        stopped_at[i] = where(frozen, stop_time[i], math.inf)
        for index in range(job.states_row * stride + i, carried(job) * stride, stride):
            work[index] = where(frozen, after[index], work[index])
    record(job, save, t + dt)
    job.work, job.side = job.side, job.work
