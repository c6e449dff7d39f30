"""Saving a block's values, on the grid and between its points."""

import math

from numba import types

from nsemgen.kernels.job import (
    BUFFER,
    CONSTANTS,
    FIRST_STATE_ROW,
    JOB,
    OBSERVE,
    STEP,
    STOPPED_ROW,
    TIMED,
    Job,
    copy,
    row,
    run_section,
    run_shared,
)
from nsemgen.kernels.normals import CROSSING_STREAM, STREAM
from nsemgen.kernels.primitives import INTEGER, REAL, Row, call, floats_at, inlined, offset, sqrt, where

# Times closer together than h / 2^BRIDGE_DEPTH share their last normal.
BRIDGE_DEPTH = 20


@inlined
def record(job: Job, save: int, t: float) -> None:
    """Put the block's outputs in place number `save` of the kept paths or the statistics."""
    if job.outputs > job.states:
        run_section(job, OBSERVE, job.lanes, t, job.h, job.h)
    if job.moments:
        call(job.add_moments, (job, save))
    if job.kept:
        for output in range(job.outputs):
            place = (save * job.outputs + output) * job.kept_stride + job.block_start
            copy(row(job, FIRST_STATE_ROW + output), offset(floats_at(job.kept), place), job.lanes)


@inlined
def _bridge(job: Job, number: int, whole: Row, fraction: float, result: Row) -> None:
    """The standardised increment over the first `fraction` of a step whose own normal is `whole`.

    The step is halved again and again, and each midpoint has its own stream. So all times in a step
    lie on one Brownian path, and none depends on which others are saved.
    """
    quad = floats_at(job.spare)
    fresh = offset(quad, (number & 3) * BUFFER)
    path = job.first_path + job.block_start + STREAM * CROSSING_STREAM
    for i in range(job.lanes):
        result[i] = fraction * whole[i]
    node, length, position = 1, 1.0, fraction
    for depth in range(BRIDGE_DEPTH + 1):
        if position == 0.0:
            break
        call(job.fill_normals, (quad, BUFFER, job.lanes, job.seed, path + STREAM * node, number >> 2, 0))
        tent = sqrt(position * (1.0 - position)) if depth == BRIDGE_DEPTH else min(position, 1.0 - position)
        weight = tent * sqrt(length)
        for i in range(job.lanes):
            result[i] += weight * fresh[i]
        upper_half = position >= 0.5
        node, length, position = 2 * node + upper_half, 0.5 * length, 2.0 * position - upper_half
    for i in range(job.lanes):
        result[i] /= sqrt(fraction)


STEP_BETWEEN_SIGNATURE = types.void(JOB, INTEGER, INTEGER, REAL, REAL)


def step_between(job: Job, save: int, step: int, t: float, h: float) -> None:
    """Save a time inside the step just taken from `t`, and leave the block as it was.

    `job.copies` holds the block's rows from before that step, and has room for the rows after it.
    """
    fraction, work = floats_at(job.save_fractions)[save], floats_at(job.work)
    dt, stride = fraction * h, job.stride
    before, state_size = floats_at(job.copies), (FIRST_STATE_ROW + job.states) * stride
    after = offset(before, state_size)
    copy(work, after, job.constant_row * stride)
    copy(before, work, state_size)

    for channel in range(job.channels):
        index = job.noise_row + channel
        _bridge(job, step * job.channels + channel, offset(after, index * stride), fraction, row(job, index))
    # Whether a path crossed a threshold unseen was settled by the whole step.
    unseen = row(job, job.noise_row + job.channels)
    for i in range(job.crossing_normals * stride):
        unseen[i] = 0.0
    run_shared(job, CONSTANTS, t, h, dt)
    run_shared(job, TIMED, t, h, dt)
    run_section(job, STEP, job.lanes, t, h, dt)

    stop_time, stopped = offset(after, STOPPED_ROW * stride), row(job, STOPPED_ROW)
    for i in range(job.lanes if job.stops else 0):
        frozen = stop_time[i] <= t + dt
        stopped[i] = where(frozen, stop_time[i], math.inf)
        for index in range(FIRST_STATE_ROW * stride + i, state_size, stride):
            work[index] = where(frozen, after[index], work[index])
    record(job, save, t + dt)

    copy(after, work, job.constant_row * stride)
    job.any_replaced = 0
    run_shared(job, CONSTANTS, t, h, h)
