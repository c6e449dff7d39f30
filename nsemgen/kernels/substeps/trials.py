"""Trial steps: take each of some substeppers from its start to its target, side by side in the side block.

Inside a step the Brownian path is Lévy's construction. The step is halved again and again, and each midpoint has
its own stream. So splits, saved times and the search for a crossing all see one path, whichever of them happen.
"""

import math
from typing import Any

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    CONSTANTS,
    JOB,
    ONE,
    TIMED,
    Job,
    carried,
    copy_rows,
    note_part_of_step,
    retake_where_stiff,
    row,
    run_section,
    take_step,
)
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    address_of,
    call,
    fast_minimum,
    floats_at,
    floor,
    inlined,
    integers_at,
    leading_zeros,
    offset,
    sqrt,
    trailing_zeros,
)
from nsemgen.kernels.abi.rows import MOST_LANES
from nsemgen.kernels.random.normals import CHOSEN_PATHS, ROUNDS, philox
from nsemgen.kernels.random.streams import BRIDGE, BRIDGE_DEPTH, STREAM_STEP
from nsemgen.kernels.slow_paths.packing import spare_row
from nsemgen.kernels.substeps.substeppers import (
    AT_START,
    AT_TARGET,
    FIRST_LEVEL,
    STEPPING,
    Substepper,
    by_channel,
    private_counter,
    substepper_of,
)

_LEAVES = 2**BRIDGE_DEPTH
_ROOT_LENGTHS: Any = np.sqrt(0.5 ** np.arange(BRIDGE_DEPTH + 1))


@inlined
def midpoint_weight(position: float, level: int, last: int) -> float:
    """How much a cell's midpoint moves the path at a position in the cell. The last level stands for all the finer."""
    if level == last:
        return _ROOT_LENGTHS[level] * sqrt(position * (1.0 - position))
    return _ROOT_LENGTHS[level] * fast_minimum(position, 1.0 - position)


@inlined
def shared_levels(leaf: int, other: int) -> int:
    """How many cells hold both of two leaves."""
    return int(BRIDGE_DEPTH + 1 - 64 + leading_zeros(leaf ^ other))


@inlined
def leaf_and_levels(place: float) -> tuple[int, int]:
    """The finest cell that holds a place, and how many levels move the path there."""
    cell = np.int64(place * _LEAVES)
    return int(_LEAVES + cell), BRIDGE_DEPTH - trailing_zeros(cell) if cell == place * _LEAVES else BRIDGE_DEPTH + 1


@inlined
def _draw_requested(job: Job, count: int, step: int) -> None:
    """Draw the midpoints of this step that were asked for, and store each where its request says."""
    counters, quad = job.memory.spare, spare_row(job, np.int64(1))
    places, members = integers_at(counters + 8 * MOST_LANES), integers_at(address_of(spare_row(job, np.int64(5))))
    for channel in range(job.channels):
        number = 4 * step if job.noise.shares_quads else step * job.channels + channel
        if channel == 0 or number & 3 == 0:
            call(job.code.fill_normals, (quad, MOST_LANES, count, job.noise.seed, counters, number >> 2, CHOSEN_PATHS))
        for k in range(count):
            floats_at(places[k])[channel] = quad[((number & 3) + members[k]) * MOST_LANES + k]


@inlined
def _request(job: Job, substepper: Substepper, first: int) -> int:
    """Ask for the normals that a substepper lacks, from request number `first` on. Return the number of the next.

    A step that is merged from two has their difference as its own midpoint, and then the midpoints of each.
    """
    counters, places = integers_at(job.memory.spare), integers_at(job.memory.spare + 8 * MOST_LANES)
    members, own_levels = integers_at(address_of(spare_row(job, np.int64(5)))), job.noise.merged - 1
    leaf, needed = leaf_and_levels(substepper.target)
    known, request = min(substepper.known_levels, shared_levels(leaf, substepper.leaf)), first
    substepper.levels = min(needed, substepper.most_levels)
    for channel in range(job.channels if known < own_levels else 0):
        by_channel(job, substepper, FIRST_LEVEL)[channel] = floats_at(job.memory.midpoints)[
            channel * job.stride + substepper.lane
        ]
    for level in range(max(known, own_levels), substepper.levels):
        cells = 1 << (level - own_levels)
        node = cells + ((leaf >> (BRIDGE_DEPTH - level)) & (cells - 1))
        members[request] = substepper.identity & 3 if job.noise.shares_quads else 0
        counters[request] = (substepper.identity >> 2 * job.noise.shares_quads) + BRIDGE + STREAM_STEP * (node - 1)
        places[request] = address_of(by_channel(job, substepper, FIRST_LEVEL + level))
        request += 1
    substepper.leaf, substepper.known_levels = leaf, max(known, substepper.levels)
    return request


@inlined
def _draw_midpoints(job: Job, count: int, part: int) -> None:
    """Give each substepper whose target is in this part of a merged step the normal of every cell around that."""
    requests = np.int64(0)
    for k in range(count + 1):
        if requests and (k == count or requests + BRIDGE_DEPTH >= MOST_LANES):
            _draw_requested(job, requests, job.step.number * job.noise.merged + part)
            requests = np.int64(0)
        if k < count:
            substepper = substepper_of(job, integers_at(job.memory.active)[k])
            if not 0.0 < substepper.target < 1.0:
                substepper.levels = 0
            elif np.int64(substepper.target * job.noise.merged) == part:
                requests = _request(job, substepper, requests)


@inlined
def _normal_below_bridge(job: Job, substepper: Substepper, channel: int) -> float:
    """A step that is shorter than the bridge's finest cell has noise of its own."""
    counter = np.uint64(private_counter(substepper.identity, substepper.start, -substepper.target))
    radius, angle, _, _ = philox(counter, np.uint64(job.step.number * job.channels + channel), job.noise.seed, ROUNDS)
    return sqrt(-2.0 * math.log(radius * 2.0**-64 + 2.0**-33)) * math.cos(math.pi * (angle * 2.0**-64 + 2.0**-33))


@inlined
def _put_normals(job: Job, substepper: Substepper, k: int) -> None:
    """Give lane k the standardised increments from the substepper's start to its target."""
    whole, normals = offset(floats_at(job.memory.side), job.first.normals * job.stride), row(job, job.first.normals)
    start, target = by_channel(job, substepper, AT_START), by_channel(job, substepper, AT_TARGET)
    root, channels, stride = sqrt(substepper.target - substepper.start), job.channels, job.stride
    for channel in range(channels):
        total, position = substepper.target * whole[channel * stride + substepper.lane], substepper.target
        midpoints = offset(by_channel(job, substepper, FIRST_LEVEL), channel)
        for level in range(substepper.levels):
            total += midpoint_weight(position, level, substepper.last_level) * midpoints[level * channels]
            position = 2.0 * position - floor(2.0 * position)
        target[channel] = total
        normals[channel * stride + k] = (total - start[channel]) / root if root else 0.0
        if substepper.depth > BRIDGE_DEPTH and 0.0 < root < _ROOT_LENGTHS[BRIDGE_DEPTH]:
            normals[channel * stride + k] = _normal_below_bridge(job, substepper, channel)


TRY_STEPS_SIGNATURE = types.void(JOB, INTEGER)


def try_steps(job: Job, count: int) -> None:
    """Lane k of the side block takes the trial of active substepper k. The two blocks must have been exchanged."""
    active, work, stride = integers_at(job.memory.active), floats_at(job.memory.work), job.stride
    before, block = floats_at(job.memory.before), floats_at(job.memory.side)
    for first in range(0, carried(job) * stride, stride):
        for k in range(count):
            work[first + k] = before[first + active[k]]
    for first in range(job.first.parameters * stride, (job.first.parameters + job.size.parameters) * stride, stride):
        if not job.paths.values_vary:
            copy_rows(job, offset(block, first), offset(work, first), ONE, count)
        for k in range(count * job.paths.values_vary):
            work[first + k] = block[first + active[k]]
    for part in range(job.noise.merged if job.channels else 0):
        _draw_midpoints(job, count, part)
    for k in range(count):
        substepper = substepper_of(job, active[k])
        _put_normals(job, substepper, k)
        if job.size.t:
            row(job, job.first.t)[k] = substepper.time
        if job.size.h:
            row(job, job.first.h)[k] = job.step.length
        if job.size.dt:
            row(job, job.first.dt)[k] = (substepper.target - substepper.start) * job.step.length
    for section in (CONSTANTS, TIMED):
        run_section(job, section, count)
    take_step(job, count)
    for k in range(count if job.size.stiffness else 0):
        substepper = substepper_of(job, active[k])
        if substepper.mode != STEPPING and substepper.target < substepper.end:
            note_part_of_step(job, k, (substepper.target - substepper.start) / (substepper.end - substepper.start))
    retake_where_stiff(job, count, ONE)
