"""Save a time between grid points: a shorter step from the point before, along the Brownian bridge."""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import JOB, ONE, Job, carried, copy_rows, exchange_blocks, row, set_lengths, step_from
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    Row,
    call,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
    sqrt,
    where,
)
from nsemgen.kernels.abi.rows import MOST_LANES
from nsemgen.kernels.loops.saving import record
from nsemgen.kernels.random.normals import ACROSS_PATHS
from nsemgen.kernels.random.streams import BRIDGE, BRIDGE_DEPTH, SEARCH_DEPTH, SEED_FROM_INCREMENTS, STREAM_STEP
from nsemgen.kernels.slow_paths.packing import spare_row
from nsemgen.kernels.substeps.substeppers import substepper_of, use_levels
from nsemgen.kernels.substeps.trials import leaf_and_levels, midpoint_weight, shared_levels


@inlined
def _draw_level(job: Job, node: int, rows: Row) -> None:
    """Fill a row for each channel with the normals of one midpoint."""
    quad, path, stream = (
        spare_row(job, np.int64(0)),
        job.paths.first + job.block.start,
        BRIDGE + STREAM_STEP * (node - 1),
    )
    if job.noise.shares_quads:  # a block starts at a multiple of 4
        quads = (job.lanes + 3) >> 2
        call(
            job.code.fill_normals,
            (quad, MOST_LANES, quads, job.noise.seed, (path >> 2) + stream, job.step.number, ACROSS_PATHS),
        )
        for k in range(quads):
            for member in range(4):
                rows[4 * k + member] = quad[member * MOST_LANES + k]
        return
    for channel in range(job.channels):
        number = job.step.number * job.channels + channel
        if channel == 0 or number & 3 == 0:
            call(
                job.code.fill_normals,
                (quad, MOST_LANES, job.lanes, job.noise.seed, path + stream, number >> 2, ACROSS_PATHS),
            )
        copy_rows(job, offset(quad, (number & 3) * MOST_LANES), offset(rows, channel * job.stride), ONE, job.lanes)


@inlined
def _bridge(job: Job, whole: Row, place: float, result: Row) -> None:
    """What trials from the start of the step would draw, to the bit, but for all lanes at once."""
    (leaf, levels), stride, lanes = leaf_and_levels(place), job.stride, job.lanes
    levels, known = min(levels, job.saves.depth + 1), min(job.step.known_levels, shared_levels(leaf, job.step.leaf))
    for level in range(known, levels):
        _draw_level(
            job, leaf >> (BRIDGE_DEPTH - level), offset(floats_at(job.memory.midpoints), level * job.channels * stride)
        )
    job.step.leaf, job.step.known_levels = leaf, max(known, levels)
    for channel in range(job.channels):
        total, position, root = offset(result, channel * stride), place, sqrt(place)
        for i in side_by_side(lanes):
            total[i] = place * whole[channel * stride + i]
        for level in range(levels):
            weight = midpoint_weight(position, level, job.saves.depth)
            midpoints = offset(floats_at(job.memory.midpoints), (level * job.channels + channel) * stride)
            for i in side_by_side(lanes):
                total[i] += weight * midpoints[i]
            position = 2.0 * position - math.floor(2.0 * position)
        for i in side_by_side(lanes):
            total[i] /= root


@inlined
def _step_together(job: Job, place: float) -> None:
    """Take all lanes from the start of the step to one place in it."""
    block, stride = floats_at(job.memory.side), job.stride
    copy_rows(job, floats_at(job.memory.before), floats_at(job.memory.work), carried(job), job.lanes)
    copy_rows(
        job,
        offset(block, job.first.parameters * stride),
        row(job, job.first.parameters),
        job.size.parameters,
        job.lanes,
    )
    _bridge(job, offset(block, job.first.normals * stride), place, row(job, job.first.normals))
    set_lengths(job, job.step.length, place * job.step.length)
    step_from(job, job.step.time, place)


@inlined
def _step_apart(job: Job, place: float, time: float) -> None:
    """Take each lane from the start of its own latest step."""
    for i in range(job.lanes):
        substepper, cells = substepper_of(job, i), 1 << job.saves.depth
        integers_at(job.memory.active)[i], substepper.target = i, place
        # A coarse bridge serves only a step that begins and ends on its points.
        if substepper.start * cells == math.floor(substepper.start * cells) and substepper.end * cells == math.floor(
            substepper.end * cells
        ):
            use_levels(substepper, job.saves.depth)
    stopped_at, distance = (
        offset(floats_at(job.memory.side), job.first.stopped_at * job.stride),
        row(job, job.first.distance),
    )
    retreat, later, again = 2.0**-SEARCH_DEPTH, time + 1e-12 * (abs(time) + job.step.length), True
    while again:
        call(job.code.try_steps, (job, job.lanes))
        again = False
        # The search does not see every point. On the rare path that is past its barrier here, and yet does not
        # stop until later, a point a little earlier stands in.
        for i in range(job.lanes if job.size.distance else 0):
            substepper = substepper_of(job, i)
            if distance[i] <= 0.0 and stopped_at[i] > later and substepper.target > substepper.start:
                substepper.target, again = (
                    max(substepper.start, place - retreat * (substepper.end - substepper.start)),
                    True,
                )
        retreat *= 2.0
    for i in range(job.lanes):
        use_levels(substepper_of(job, i), np.int64(BRIDGE_DEPTH))


@inlined
def _keep_stopped(job: Job, time: float) -> None:
    """A path that has stopped by this time has the values at which it did."""
    block, work, stride = floats_at(job.memory.side), floats_at(job.memory.work), job.stride
    stop_time, stopped_at = offset(block, job.first.stopped_at * stride), row(job, job.first.stopped_at)
    for i in range(job.lanes):
        frozen = stop_time[i] <= time
        stopped_at[i] = where(frozen, stop_time[i], math.inf)
        for index in range(job.first.states * stride + i, carried(job) * stride, stride):
            work[index] = where(frozen, block[index], work[index])


SAVE_BETWEEN_SIGNATURE = types.void(JOB, INTEGER)


def save_between(job: Job, save: int) -> None:
    """Save a time inside the step in hand, and leave the block as it was."""
    place = floats_at(job.saves.fractions)[save]
    time = job.step.time + place * job.step.length
    if job.code.refine:
        call(job.code.refine, (job, place))
    exchange_blocks(job)
    if job.code.refine and (
        job.step.walking_count or job.size.distance or job.noise.seed == np.uint64(SEED_FROM_INCREMENTS)
    ):
        _step_apart(job, place, time)
    else:
        _step_together(job, place)
    if job.size.stopped_at:
        _keep_stopped(job, time)
    record(job, save, time)
    exchange_blocks(job)
