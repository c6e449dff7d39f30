"""Take a stiff step as graded Rosenbrock substeps: dt/2^m, dt/2^m, dt/2^(m−1) and so on, up to dt/2.

Each substep keeps the stationary covariance of a linear system, and each mode meets one near its own time scale, which
damps it. With no noise there is no covariance to keep: m stays small, and the first two substeps are implicit Euler.
The graded step has code and rows of its own, and so a job of its own, here called `own`.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    ADD_NOISE,
    CONSTANTS,
    JOB,
    LINEARISE,
    PREPARE,
    SETTLE,
    STEP,
    TIMED,
    Job,
    carried,
    fill,
    job_at,
    row,
    run_section,
)
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    VECTOR_LANES,
    Row,
    call,
    called,
    fast_maximum,
    floats_at,
    from_bits,
    inlined,
    integers_at,
    offset,
    side_by_side,
    sqrt,
    to_bits,
    where,
)
from nsemgen.kernels.abi.rows import MOST_LANES, STIFF
from nsemgen.kernels.random.normals import CHOSEN_PATHS
from nsemgen.kernels.stiff.sparse_lu import back_solve, factorise
from nsemgen.kernels.substeps.substeppers import identity_of, private_counter, substepper_of

_MOST_DOUBLINGS, _MOST_CERTAIN_DOUBLINGS = 60, 4
# The rows of the graded step's `side` memory. The last is one for each channel, with the increment that is still to
# come, and four rows of fresh normals follow those.
_PLACES, _COUNTERS, _KEYS, _DOUBLINGS, _THETAS, _TO_COME = np.arange(6, dtype=np.int64)


def graded_memory(channels: int) -> int:
    """How many values that takes."""
    return (int(_TO_COME) + channels + 4) * MOST_LANES


@inlined
def _aside(own: Job, index: int) -> Row:
    return offset(floats_at(own.memory.side), index * MOST_LANES)


@inlined
def _integers_aside(own: Job, index: int) -> Row:
    return integers_at(own.memory.side + 8 * index * MOST_LANES)


@called
def _gather(source: Row, stride: int, places: Row, own: Job, first: int, rows: int) -> None:
    """Copy some lanes of some rows to the graded step's. A loop may run past the last, so that one is repeated."""
    for index in range(rows):
        values, target = offset(source, index * stride), row(own, first + index)
        for k in range((own.lanes + VECTOR_LANES - 1) & -VECTOR_LANES):
            target[k] = values[places[min(k, own.lanes - 1)]]


@inlined
def _prepare(job: Job, own: Job, in_trials: int) -> int:
    """Load the chosen lanes of the block in hand, and return the most doublings that any needs."""
    places, counters, stride = _integers_aside(own, _PLACES), _integers_aside(own, _COUNTERS), job.stride
    for k in range(own.lanes):
        counters[k] = integers_at(job.memory.active)[places[k]] if in_trials else places[k]
    _gather(floats_at(job.memory.before), stride, counters, own, np.int64(0), carried(job))
    _gather(row(job, job.first.parameters), stride, places, own, own.first.parameters, own.size.parameters)
    _gather(row(job, job.first.normals), stride, places, own, own.first.normals, own.size.normals)
    _gather(row(job, job.first.t), stride, places, own, own.first.t, own.size.t)
    _gather(row(job, job.first.dt), stride, places, own, own.first.dt, own.size.dt)
    fill(own, own.first.h, own.size.h, job.step.length)
    fill(own, own.first.least_pivot, own.size.least_pivot, 1.0)
    fill(own, own.first.error, own.size.error, 0.0)
    most, is_noisy = np.int64(0), own.size.substep_normals > 0
    limit = (_MOST_DOUBLINGS if is_noisy else _MOST_CERTAIN_DOUBLINGS) * (job.size.local_error > 0)
    for k in range(own.lanes):
        needed = np.int64(to_bits(row(job, job.first.stiffness)[places[k]]) >> np.uint64(52)) - 1022
        _aside(own, _DOUBLINGS)[k], most = min(needed, limit), max(most, min(needed, limit))
        job.tally.implicit_steps += min(needed, limit) + 1
        _aside(own, _THETAS)[k] = 1.0 if needed > limit and not is_noisy and limit else 0.5
        if is_noisy:
            lane, end = counters[k], 1.0
            identity = substepper_of(job, lane).identity if in_trials else identity_of(job, lane)
            end = substepper_of(job, lane).target if in_trials else row(own, own.first.dt)[k] / job.step.length
            end = end * job.noise.merged
            part = math.floor(end * (1.0 - 2.0**-52))
            counters[k] = private_counter(identity, end - part, float(job.step.number * job.noise.merged + part))
    for channel in range(own.size.substep_normals):
        whole, to_come = row(own, own.first.normals + channel), _aside(own, _TO_COME + channel)
        for k in side_by_side(own.lanes):
            to_come[k] = whole[k]
    return int(most)


@inlined
def _set_substep(own: Job, substep: int) -> None:
    """Substep 0 is the last. A lane whose graded step is shorter than this has a substep of no length."""
    share, doublings, thetas = (
        from_bits(np.uint64(1022 - substep) << np.uint64(52)),
        _aside(own, _DOUBLINGS),
        _aside(own, _THETAS),
    )
    starts, lengths, dt = row(own, own.first.substep_start), row(own, own.first.substep_length), row(own, own.first.dt)
    theta, number = row(own, own.first.substep_theta), float(substep)
    for k in side_by_side(own.lanes):
        starts[k] = where(doublings[k] > number, share * dt[k], 0.0)
        lengths[k] = where(doublings[k] == number, 2.0 * share * dt[k], starts[k])
        theta[k] = where(doublings[k] <= number + 1.0, thetas[k], 0.5)


@inlined
def _draw_substep(job: Job, own: Job, substep: int) -> None:
    """Split a substep's increment off what is still to come of the step's, as a Brownian bridge would.

    The draws go by where the step ends and by the substep's length, with the sign that each later substep turns. So
    graded steps that end together leave the fast modes alike, and a comparison of two runs needs few paths.
    """
    channels, counters, keys = own.size.substep_normals, _integers_aside(own, _COUNTERS), _integers_aside(own, _KEYS)
    starts, lengths, dt = row(own, own.first.substep_start), row(own, own.first.substep_length), row(own, own.first.dt)
    fresh, sign = _aside(own, _TO_COME + channels), 1.0 - 2.0 * (substep & 1)
    for k in range(own.lanes if channels else 0):
        keys[k] = counters[k] ^ (2 * np.int64(to_bits(lengths[k]) >> np.uint64(52)) + (starts[k] == 0.0))
    for channel in range(channels):
        if channel & 3 == 0:
            listed = own.memory.side + 8 * _KEYS * MOST_LANES
            call(
                job.code.fill_normals,
                (fresh, MOST_LANES, own.lanes, job.noise.seed, listed, channel >> 2, CHOSEN_PATHS),
            )
        to_come, normals = _aside(own, _TO_COME + channel), row(own, own.first.substep_normals + channel)
        for k in side_by_side(own.lanes):
            part, root = lengths[k] / (dt[k] - starts[k]), sqrt(lengths[k] / dt[k])
            z = (
                to_come[k] * (part / root)
                + sign * sqrt(fast_maximum(1.0 - part, 0.0)) * fresh[(channel & 3) * MOST_LANES + k]
            )
            normals[k] = where(lengths[k] > 0.0, z, 0.0)
            to_come[k] = to_come[k] - normals[k] * root


@inlined
def _add_error(own: Job) -> None:
    """Carry the mean's error through the substep, and add the substep's own.

    With A = I − θkJ and the move Δ, that is A⁻¹ times the miss, and for the linear part A⁻¹(A⁻¹ − I)²Δ/3; or under
    implicit Euler, A⁻¹(A⁻¹ − I)Δ/2. Unlike the terms of Taylor's series, these vanish for a mode that is very fast.
    """
    move, bend, miss = row(own, own.first.mean_move), row(own, own.first.bend), row(own, own.first.miss)
    error, theta, lanes = row(own, own.first.error), row(own, own.first.substep_theta), own.lanes
    end, stride, lengths = own.size.error * own.stride, own.stride, row(own, own.first.substep_length)
    for first in range(0, end, stride):
        for k in side_by_side(lanes):
            bend[first + k] = move[first + k]
    back_solve(own, bend, lanes)
    for first in range(0, end, stride):
        for k in side_by_side(lanes):
            bend[first + k] = change = bend[first + k] - move[first + k]
            known = error[first + k] * where(theta[k] == 1.0, 1.0, 2.0) + change * where(theta[k] == 1.0, 0.5, -1 / 3)
            miss[first + k] = miss[first + k] + known
    back_solve(own, bend, lanes)
    for first in range(0, end, stride):
        for k in side_by_side(lanes):
            miss[first + k] = miss[first + k] + where(theta[k] == 1.0, 0.0, bend[first + k] * (1 / 3))
    back_solve(own, miss, lanes)
    for first in range(0, end, stride):
        for k in side_by_side(lanes):
            error[first + k] = where(
                lengths[k] > 0.0, miss[first + k] - where(theta[k] == 1.0, 0.0, error[first + k]), 0.0
            )


@inlined
def _take_better(job: Job, own: Job) -> None:
    """Put the graded step's result in place of the explicit step's, unless it went wrong or has the larger error."""
    places, work, result = _integers_aside(own, _PLACES), floats_at(job.memory.work), floats_at(own.memory.work)
    local_error, ours = row(job, job.first.local_error), row(own, own.first.local_error)
    for k in range(own.lanes):
        lane = places[k]
        if row(own, own.first.stiffness)[k] == 0.0 and not (job.size.local_error and local_error[lane] < ours[k]):
            for index in range(carried(job)):
                work[index * job.stride + lane] = result[index * own.stride + k]
            if job.size.local_error:
                local_error[lane], row(job, job.first.culprit)[lane] = ours[k], row(own, own.first.culprit)[k]


@inlined
def _retake_chosen(job: Job, own: Job, in_trials: int) -> None:
    most, lanes, is_noisy = _prepare(job, own, in_trials), own.lanes, own.size.substep_normals > 0
    for section in (CONSTANTS, TIMED, PREPARE):
        run_section(own, section, lanes)
    for substep in range(most, -1, -1):
        _set_substep(own, substep)
        _draw_substep(job, own, substep)
        run_section(own, LINEARISE, lanes)
        factorise(own, lanes)
        back_solve(own, row(own, own.first.mean_move), lanes)
        if is_noisy:
            back_solve(own, row(own, own.first.path_move), lanes)
        run_section(own, ADD_NOISE, lanes)
        if is_noisy:
            back_solve(own, row(own, own.first.noise_move), lanes)
        if job.size.local_error:
            _add_error(own)
        run_section(own, SETTLE, lanes)
    run_section(own, STEP, lanes)
    _take_better(job, own)
    job.control.patience -= (most + 1) * (lanes + 8)


RETAKE_SIGNATURE = types.void(JOB, INTEGER, INTEGER)


def retake(job: Job, count: int, in_trials: int) -> None:
    """Try a graded step in each lane of the block in hand whose step was inaccurate and stiff.

    They may be substeppers' trials.
    """
    own = job_at(job.fallback.job)
    stiffness, local_error, places = (
        row(job, job.first.stiffness),
        row(job, job.first.local_error),
        _integers_aside(own, _PLACES),
    )
    own.lanes = 0
    for lane in range(count):
        if stiffness[lane] > STIFF and (local_error[lane] > 1.0 or not job.size.local_error):
            places[own.lanes] = lane
            own.lanes += 1
        if own.lanes == job.fallback.lanes or (own.lanes and lane == count - 1):
            _retake_chosen(job, own, in_trials)
            own.lanes = 0
