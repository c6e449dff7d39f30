"""Take the parts of a split step in the plain loop, for all the lanes that want the same few.

Each lane gets the very steps that its substepper would take. One that then needs anything else drops out, to a
substepper.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    JOB,
    Job,
    carried,
    copy_lane,
    copy_rows,
    exchange_blocks,
    gather_rows,
    row,
    set_lengths,
    set_time,
    take_step,
)
from nsemgen.kernels.abi.primitives import (
    VECTOR_LANES,
    Row,
    call,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
    sqrt,
)
from nsemgen.kernels.abi.rows import MOST_LANES, STIFF
from nsemgen.kernels.random.normals import CHOSEN_PATHS
from nsemgen.kernels.random.streams import BRIDGE, BRIDGE_DEPTH, STREAM_STEP
from nsemgen.kernels.slow_paths.packing import spare_row
from nsemgen.kernels.substeps.crossings import UNSEEN, changes_kind
from nsemgen.kernels.substeps.splitting import FEWEST_TOGETHER, SHALLOW, VERY_SMOOTH, aim, halvings_for
from nsemgen.kernels.substeps.substeppers import AT_START, UNTRIED, begin_walk, by_channel, identity_of
from nsemgen.kernels.substeps.trials import leaf_and_levels, midpoint_weight, shared_levels

# Lists over the members: their lanes, or −1 once they have dropped out; and the numbers under which they draw.
_LANES, _IDENTITIES = np.arange(2, dtype=np.int64)
# Rows for each channel, after those of the midpoints: the whole step's normals, and the path before and after a part.
_WHOLE, _BEFORE, _AFTER = SHALLOW + np.arange(3, dtype=np.int64)


@inlined
def _members(job: Job, which: int) -> Row:
    return integers_at(job.memory.members + 8 * which * MOST_LANES)


@inlined
def _brownian(job: Job, which: int, channel: int) -> Row:
    """The first level of the memory is a merged step's own."""
    return offset(floats_at(job.memory.midpoints), ((1 + which) * job.channels + channel) * job.stride)


@inlined
def _draw_midpoint(job: Job, level: int, leaf: int, part: int) -> None:
    """The normals of the midpoint, at this level, of the cell that holds a leaf."""
    counters, identities, quad = integers_at(job.memory.spare), _members(job, _IDENTITIES), spare_row(job, np.int64(1))
    cells, shift, count = 1 << (level - job.noise.merged + 1), 2 * job.noise.shares_quads, job.lanes
    stream = BRIDGE + STREAM_STEP * (cells - 1 + ((leaf >> (BRIDGE_DEPTH - level)) & (cells - 1)))
    for k in range(count):
        counters[k] = (identities[k] >> shift) + stream
    step = job.step.number * job.noise.merged + part
    for channel in range(job.channels):
        number, normals = 4 * step if shift else step * job.channels + channel, _brownian(job, level, channel)
        if channel == 0 or number & 3 == 0:
            arguments = quad, MOST_LANES, count, job.noise.seed, job.memory.spare, number >> 2, CHOSEN_PATHS
            call(job.code.fill_normals, arguments)
        for k in range(count if shift else 0):
            normals[k] = quad[(identities[k] & 3) * MOST_LANES + k]
        for k in side_by_side(0 if shift else count):
            normals[k] = quad[(number & 3) * MOST_LANES + k]


@inlined
def _put_part_normals(job: Job, target: float, levels: int, root: float) -> None:
    for channel in range(job.channels):
        whole, before = _brownian(job, _WHOLE, channel), _brownian(job, _BEFORE, channel)
        after, position, normals = _brownian(job, _AFTER, channel), target, row(job, job.first.normals + channel)
        for k in side_by_side(job.lanes):
            before[k], after[k] = after[k], target * whole[k]
        for level in range(levels):
            weight, midpoints = midpoint_weight(position, level, BRIDGE_DEPTH), _brownian(job, level, channel)
            for k in side_by_side(job.lanes):
                after[k] += weight * midpoints[k]
            position = 2.0 * position - math.floor(2.0 * position)
        for k in side_by_side(job.lanes):
            normals[k] = (after[k] - before[k]) / root


@inlined
def _drop_out(job: Job, k: int, depth: int, taken: int) -> None:
    """Give member k a substepper, which tries the part in hand again."""
    lane = _members(job, _LANES)[k]
    substepper = begin_walk(job, lane, _members(job, _IDENTITIES)[k])
    substepper.start = substepper.end = taken / (1 << depth)
    substepper.time, substepper.depth, substepper.steps = (
        job.step.time + substepper.start * job.step.length,
        depth,
        taken,
    )
    aim(substepper)
    substepper.mode, _members(job, _LANES)[k] = UNTRIED, -1
    for channel in range(job.channels):
        by_channel(job, substepper, AT_START)[channel] = _brownian(job, _BEFORE, channel)[k]
    earlier, before = offset(floats_at(job.memory.earlier), k), offset(floats_at(job.memory.before), lane)
    copy_lane(job, earlier, before, np.int64(0), carried(job))
    integers_at(job.memory.walking)[job.step.walking_count] = lane
    job.step.walking_count += 1
    job.tally.extra_steps += max(taken - 1, 0)


@inlined
def _is_odd(job: Job, k: int, smooth: float, nearest: float) -> bool:
    """Whether a substepper would do more with this part than take it and go on."""
    local_error, place = row(job, job.first.local_error)[k], job.first.distance * job.stride + k
    is_odd = (local_error >= 1.0) | (local_error < smooth) | (row(job, job.first.nonfinite_steps)[k] != 0.0)
    before, after = floats_at(job.memory.earlier)[place], floats_at(job.memory.work)[place]
    return bool(is_odd | ((before * after < nearest) | changes_kind(before, after)) & (nearest > 0.0))


@inlined
def _take_parts(job: Job, depth: int) -> None:
    """The side block is in hand, and has the members in its first lanes."""
    lanes, parts, work, known, last = _members(job, _LANES), 1 << depth, floats_at(job.memory.work), 0, 0
    nearest = 1.001 * UNSEEN * job.step.length / parts if job.size.distance else -1.0
    set_lengths(job, job.step.length, job.step.length / parts)
    for taken in range(parts):
        target = (taken + 1) / parts
        leaf, needed = leaf_and_levels(target)
        levels, known = needed if target < 1.0 else 0, min(known, shared_levels(leaf, last))
        for level in range(max(known, job.noise.merged - 1), levels if job.channels else 0):
            _draw_midpoint(job, level, leaf, np.int64(target * job.noise.merged))
        known, last = max(known, levels), leaf
        _put_part_normals(job, target, levels, sqrt(1.0 / parts))
        copy_rows(job, work, floats_at(job.memory.earlier), carried(job), job.lanes)
        set_time(job, job.step.time + taken / parts * job.step.length)
        take_step(job, job.lanes)
        smooth, odd = VERY_SMOOTH if taken & 1 and target < 1.0 else -1.0, 0
        for k in side_by_side(job.lanes):
            odd += _is_odd(job, k, smooth, nearest)
        for k in range(job.lanes if odd else 0):
            if lanes[k] >= 0 and _is_odd(job, k, smooth, nearest):
                _drop_out(job, k, depth, taken)
    job.control.patience -= parts * (job.lanes >> 2)


@inlined
def _split_members(job: Job, depth: int, count: int) -> None:
    lanes, block, all_lanes, stride = _members(job, _LANES), floats_at(job.memory.work), job.lanes, job.stride
    for k in range(count):
        _members(job, _IDENTITIES)[k] = identity_of(job, lanes[k])
    for k in range(count, (count + VECTOR_LANES - 1) & -VECTOR_LANES):
        lanes[k] = lanes[count - 1]
    exchange_blocks(job)
    job.lanes, work = count, floats_at(job.memory.work)
    parameters, normals = job.first.parameters * stride, offset(block, job.first.normals * stride)
    gather_rows(floats_at(job.memory.before), stride, work, stride, carried(job), lanes, count)
    if job.paths.values_vary:
        own = offset(work, parameters)
        gather_rows(offset(block, parameters), stride, own, stride, job.size.parameters, lanes, count)
    else:
        copy_rows(job, offset(block, parameters), offset(work, parameters), job.size.parameters, count)
    gather_rows(normals, stride, _brownian(job, _WHOLE, 0), stride, job.channels, lanes, count)
    own_levels = job.channels * (job.noise.merged - 1)
    gather_rows(floats_at(job.memory.midpoints), stride, _brownian(job, 0, 0), stride, own_levels, lanes, count)
    for k in side_by_side(job.channels * stride):
        _brownian(job, _AFTER, 0)[k] = 0.0
    for k in range(count):  # so that no other substepper is begun for it
        block[job.first.local_error * stride + lanes[k]] = -1.0
    _take_parts(job, depth)
    for first in range(0, carried(job) * stride, stride):
        for k in range(count):
            if lanes[k] >= 0:
                block[first + lanes[k]] = work[first + k]
    for k in range(count):
        job.tally.extra_steps += ((1 << depth) - 1) * (lanes[k] >= 0)
    job.lanes = all_lanes
    exchange_blocks(job)


SPLIT_TOGETHER_SIGNATURE = types.void(JOB)


def split_together(job: Job) -> None:
    """After a whole step. A lane that is dealt with gets the local error −1, and one that drops out is listed."""
    local_error, lanes, depths = row(job, job.first.local_error), _members(job, _LANES), integers_at(job.memory.active)
    stiffness, switch, wanted = row(job, job.first.stiffness), row(job, job.first.switch), 0
    stiff, soon = STIFF if job.size.stiffness else math.nan, math.inf if job.size.switch else math.nan
    for i in range(job.lanes):
        is_plain = (local_error[i] > 1.0) & (not stiffness[i] > stiff) & (not switch[i] < soon)
        depths[i] = halvings_for(local_error[i]) * is_plain
        wanted |= 1 << depths[i]
    for depth in range(1, SHALLOW + 1):
        count = 0
        for i in range(job.lanes if wanted & (1 << depth) else 0):
            lanes[count] = i
            count += depths[i] == depth
        if count >= FEWEST_TOGETHER:
            _split_members(job, depth, count)
