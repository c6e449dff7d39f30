"""What both ways of running jumps and events need: uniform numbers, and the firing of the events that are due."""

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import CASCADE, JOB, Job, row, run_section
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    Row,
    address_of,
    call,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
    to_bits,
)
from nsemgen.kernels.random.normals import ROUNDS, one_to_two, philox
from nsemgen.kernels.random.streams import JUMPS

MOST_AT_ONCE = 1000  # events that may fire with no time between them
CHECK_EVERY, MOST_JUMPS = 2**16, 1e10  # jumps; and the most that one path may need in one step of the grid
ENDLESS_JUMPS = -1  # in `job.tally.endless`, where an event has its number
_STEP_KEY = np.uint64(0xD1B54A32D192ED03)  # each step of the grid has a key of its own
_WORD, _COUNT_BITS = np.uint64(32), np.uint64(2**52 - 1)

FILL_UNIFORMS_SIGNATURE = types.void(JOB, ROW, ROW, INTEGER)


def fill_uniforms(job: Job, paths: Row, counts: Row, lanes: int) -> None:
    """Fill the rows of uniforms in (0, 1), of 52 bits each, for the jumps with these numbers in the grid's step.

    `paths` holds integers, and `counts` whole floats.
    """
    key, numbers = (
        job.noise.seed + np.uint64(1 if job.noise.one_clock else job.step.number + 1) * _STEP_KEY,
        integers_at(address_of(paths)),
    )
    first, stride, pairs = row(job, job.first.uniforms), job.stride, job.size.uniforms >> 1
    for pair in range(pairs):
        ones, others = offset(first, 2 * pair * stride), offset(first, (2 * pair + 1) * stride)
        for i in side_by_side(lanes):
            count = to_bits(counts[i] * pairs + (2.0**52 + pair)) & _COUNT_BITS
            a, b, c, d = philox(np.uint64(numbers[i] + JUMPS), count, key, ROUNDS)
            ones[i] = one_to_two(a | (b >> _WORD)) - (1.0 - 2.0**-53)
            others[i] = one_to_two(c | (d >> _WORD)) - (1.0 - 2.0**-53)


@inlined
def draw_for_block(job: Job, counts: Row) -> None:
    """Fill the uniforms of every lane with its first of the grid's step. `counts` is set to 0."""
    for i in range(job.lanes):
        integers_at(job.memory.spare)[i], counts[i] = job.paths.first + job.block.start + i, 0.0
    call(job.code.fill_uniforms, (job, floats_at(job.memory.spare), counts, job.lanes))


@inlined
def give_up(job: Job, culprit: int, time: float) -> None:
    """End the job, because an event or the jumps come without end."""
    job.tally.endless, job.tally.endless_time, job.control.cancelled = culprit, time, 1


@inlined
def fire_due_events(job: Job, lanes: int) -> None:
    """Fire one event in each lane that has one due, until none has."""
    due, instant = row(job, job.first.due), row(job, job.first.instant)
    for turn in range(MOST_AT_ONCE + 1 if job.size.due else 0):
        waiting = 0
        for i in range(lanes):
            waiting += due[i] > 0.0
        if not waiting:
            break
        for i in range(lanes if turn == MOST_AT_ONCE else 0):
            if due[i] > 0.0:
                give_up(job, int(due[i]), instant[i])
        run_section(job, CASCADE, lanes)
