"""Take a step again, on the same noise, in the lanes that a cheap step has marked as beyond it.

The fallback is a program with the same states and draws. It has code and a job of its own, here called `own`.
"""

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    CONSTANTS,
    JOB,
    STEP,
    TIMED,
    Job,
    carried,
    fill,
    gather_rows,
    job_at,
    row,
    run_section,
)
from nsemgen.kernels.abi.primitives import INTEGER, VECTOR_LANES, Row, called, floats_at, inlined, integers_at


@called
def _move_rows(source: Row, source_stride: int, target: Row, stride: int, rows: int, lanes: Row, count: int) -> None:
    """Copy the first lanes of some rows to the listed lanes of others."""
    for index in range(rows):
        for k in range(count):
            target[index * stride + lanes[k]] = source[index * source_stride + k]


@inlined
def _retake(job: Job, own: Job, lanes: Row) -> None:
    count = own.lanes
    for k in range(count, (count + VECTOR_LANES - 1) & -VECTOR_LANES):
        lanes[k] = lanes[count - 1]
    gather_rows(floats_at(job.memory.unstepped), job.stride, row(own, 0), own.stride, carried(job), lanes, count)
    for ours, theirs, rows in (
        (job.first.parameters, own.first.parameters, own.size.parameters + own.size.normals),
        (job.first.t, own.first.t, own.size.t),
        (job.first.dt, own.first.dt, own.size.dt),
    ):
        gather_rows(row(job, ours), job.stride, row(own, theirs), own.stride, rows, lanes, count)
    fill(own, own.first.h, own.size.h, job.step.length)
    for section in (CONSTANTS, TIMED, STEP):
        run_section(own, section, count)
    _move_rows(row(own, 0), own.stride, row(job, 0), job.stride, carried(job), lanes, count)
    marks = job.size.local_error + job.size.culprit + job.size.switch
    _move_rows(
        row(own, own.first.local_error), own.stride, row(job, job.first.local_error), job.stride, marks, lanes, count
    )
    job.tally.fallbacks += count


FALL_BACK_SIGNATURE = types.void(JOB, INTEGER, INTEGER)


def fall_back(job: Job, count: int, in_trials: int) -> None:
    """Do so for the block in hand."""
    own, unfit = job_at(job.fallback.job), row(job, job.first.unfit)
    lanes, listed = integers_at(own.memory.before), np.int64(0)
    for lane in range(count):
        lanes[listed] = lane
        listed += unfit[lane] != 0.0
        if listed == job.fallback.lanes or (listed and lane == count - 1):
            own.lanes, listed = listed, np.int64(0)
            _retake(job, own, lanes)
