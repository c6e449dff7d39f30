"""Finish a step of the grid for the lanes that it marked: those that are inaccurate, or that may have stopped.

Each such lane gets a substepper. In every round all the substeppers make one trial, in the model's own vector code.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import JOB, STOP, Job, carried, copy, copy_lane, exchange_blocks, row, run_section
from nsemgen.kernels.abi.primitives import REAL, Row, call, floats_at, inlined, integers_at, offset, side_by_side
from nsemgen.kernels.random.streams import BRIDGE_DEPTH
from nsemgen.kernels.substeps.crossings import UNSEEN, changes_kind, has_cleared, search
from nsemgen.kernels.substeps.splitting import FEWEST_TOGETHER, aim, is_refused, note_taken
from nsemgen.kernels.substeps.substeppers import (
    AT_END,
    AT_START,
    AT_TARGET,
    CROSSED,
    SEARCHING,
    SETTLED,
    STEPPING,
    STOPPING,
    UNTRIED,
    Substepper,
    begin_walk,
    by_channel,
    identity_of,
    substepper_of,
)


@inlined
def _judge(job: Job, substepper: Substepper, trial: Row, own: Row, until: float) -> None:
    """Act on a substepper's trial. `own` is its lane of the block."""
    stride, before = job.stride, offset(floats_at(job.memory.before), substepper.lane)
    if substepper.mode == STEPPING:
        if job.size.local_error:
            if is_refused(job, substepper, trial):
                return
            note_taken(job, substepper, trial)
        else:
            substepper.depth = max(substepper.depth - 1, 0)
        substepper.mode, substepper.end = SETTLED, substepper.target
        if substepper.end < until and not job.size.distance and not trial[job.first.nonfinite_steps * stride]:
            _move_on(job, substepper, trial, AT_TARGET)  # nothing will look at this step again
            return
        copy_lane(job, trial, own, np.int64(0), carried(job))
        copy(by_channel(job, substepper, AT_TARGET), by_channel(job, substepper, AT_END), job.channels)
        if job.size.distance:
            substepper.mode, substepper.cell, substepper.level, substepper.left = (
                SEARCHING,
                0,
                0,
                before[job.first.distance * stride],
            )
    if substepper.mode == SEARCHING:
        substepper.rights[substepper.level] = trial[job.first.distance * stride]
        search(job, substepper)
    if substepper.mode == SETTLED and own[job.first.nonfinite_steps * stride] > 0.0:
        substepper.end = 1.0


@inlined
def _move_on(job: Job, substepper: Substepper, rows: Row, brownian: int) -> None:
    """Begin the substepper's next step where its last one ended, with these rows and this vector."""
    copy_lane(job, rows, offset(floats_at(job.memory.before), substepper.lane), np.int64(0), carried(job))
    copy(by_channel(job, substepper, brownian), by_channel(job, substepper, AT_START), job.channels)
    substepper.start, substepper.time = substepper.end, job.step.time + substepper.end * job.step.length
    if substepper.end == substepper.cut:
        substepper.time, substepper.cut = substepper.cut_time, math.inf
    aim(substepper)


@inlined
def _stop(job: Job, substepper: Substepper, trial: Row, own: Row) -> None:
    """End a substepper's step at its trial. What the whole step would have met after that does not count."""
    copy_lane(job, offset(floats_at(job.memory.before), substepper.lane), own, np.int64(0), job.first.counters)
    copy_lane(job, trial, own, job.first.gates, carried(job))
    own[job.first.distance * job.stride] = trial[job.first.distance * job.stride]
    own[job.first.exits * job.stride] += trial[job.first.left * job.stride] if job.size.due else 0.0
    substepper.mode, substepper.end, substepper.most_levels = SETTLED, 1.0, BRIDGE_DEPTH + 1
    if own[job.first.distance * job.stride] < math.inf:  # it was absorbed or has made a transition, and goes on
        substepper.end = substepper.target
        for channel in range(job.channels):  # its Brownian path goes on from where that puts it on the barrier
            closing = trial[(job.first.normals + channel) * job.stride] / math.sqrt(job.step.length)
            by_channel(job, substepper, AT_END)[channel] = by_channel(job, substepper, AT_TARGET)[channel] + closing
    else:
        own[job.first.stopped_at * job.stride] = (
            substepper.time + (substepper.target - substepper.start) * job.step.length
        )


@inlined
def _is_near(before: float, after: float, nearest: float) -> bool:
    return bool((before * after < nearest) | (changes_kind(before, after) & (nearest > 0.0)))


@inlined
def _begin_marked(job: Job) -> None:
    """Give a substepper to each lane that the whole step did not settle, and list those."""
    # A model that lacks one of the two rows has a limit for it that nothing passes.
    local_error, worst_error = row(job, job.first.local_error), 1.0 if job.size.local_error else math.nan
    after, nearest = row(job, job.first.distance), UNSEEN * job.step.length if job.size.distance else math.nan
    before, too_long, near = offset(floats_at(job.memory.before), job.first.distance * job.stride), 0, 0
    for i in side_by_side(job.lanes * job.size.local_error):
        too_long += local_error[i] >= 1.0
    for i in side_by_side(job.lanes * job.size.distance):
        near += _is_near(before[i], after[i], nearest)
    job.step.walking_count = 0
    if too_long >= FEWEST_TOGETHER and job.code.split_together and not job.step.saves_inside:
        call(job.code.split_together, (job,))
    chosen, count = integers_at(job.memory.active), 0
    for i in range(job.lanes if too_long or near or job.step.saves_inside else 0):
        is_marked = (local_error[i] >= worst_error) | _is_near(before[i], after[i], nearest)
        chosen[count] = i
        count += (is_marked & (local_error[i] != -worst_error)) | (job.step.saves_inside != 0)
    for k in range(count):
        i = chosen[k]
        identity, is_marked = identity_of(job, i), local_error[i] >= worst_error
        if not is_marked and _is_near(before[i], after[i], nearest):
            is_marked = not has_cleared(job, identity, before[i], after[i])
        if is_marked or job.step.saves_inside:
            begin_walk(job, i, identity).mode = STEPPING if is_marked else SETTLED
            integers_at(job.memory.walking)[job.step.walking_count] = i
            job.step.walking_count += is_marked


REFINE_SIGNATURE = types.void(JOB, REAL)


def refine(job: Job, until: float) -> None:
    """Take each marked lane on, until its latest step ends at `until` or later. The first call in a step finds them."""
    block, walking, active = floats_at(job.memory.work), integers_at(job.memory.walking), integers_at(job.memory.active)
    trials, in_own_lane = block, job.step.walking_count < 0
    if in_own_lane:
        _begin_marked(job)
    count = job.step.walking_count
    for k in range(count):
        active[k] = walking[k]
    exchange_blocks(job)
    while count and not job.control.cancelled:
        kept, stopping = 0, False
        for k in range(count):
            substepper = substepper_of(job, active[k])
            own = offset(block, substepper.lane)
            if substepper.mode == STOPPING:
                stopping, trials[job.first.distance * job.stride + k] = True, substepper.crossed_at
            elif substepper.mode == UNTRIED:
                substepper.mode = STEPPING
            elif substepper.mode != SETTLED:
                _judge(job, substepper, own if in_own_lane else offset(trials, k), own, until)
        if stopping:  # this moves every lane of the side block onto the barrier, so the others came first
            if job.code.transition:
                call(job.code.transition, (job, count))
            else:
                run_section(job, STOP, count)
        for k in range(count):
            substepper = substepper_of(job, active[k])
            if substepper.mode == STOPPING:
                _stop(job, substepper, offset(trials, k), offset(block, substepper.lane))
            if substepper.mode == SETTLED and substepper.end < until:
                _move_on(job, substepper, offset(block, substepper.lane), AT_END)
            elif substepper.mode == CROSSED:
                substepper.mode = STOPPING
            active[kept] = substepper.lane
            kept += substepper.mode != SETTLED
        count, trials, in_own_lane = kept, floats_at(job.memory.work), False
        if count:
            call(job.code.try_steps, (job, count))
            job.tally.trials += count
            job.control.patience -= count + 8
            job.control.cancelled |= job.control.patience < 0
    exchange_blocks(job)
