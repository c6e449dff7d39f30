"""Finish a step of the grid for the lanes that it marked: those that are rough, or that may have stopped.

Each such lane gets a walker. In every round all the walkers make one trial, in the model's own vector code.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import JOB, STOP, Job, carried, copy, copy_lane, exchange_blocks, row, run_section
from nsemgen.kernels.abi.primitives import REAL, Row, call, floats_at, inlined, integers_at, offset, side_by_side
from nsemgen.kernels.random.streams import BRIDGE_DEPTH
from nsemgen.kernels.substeps.crossings import UNSEEN, changes_kind, has_cleared, search
from nsemgen.kernels.substeps.splitting import FEWEST_TOGETHER, aim, is_refused, note_taken
from nsemgen.kernels.substeps.walkers import (
    AT_END,
    AT_START,
    AT_TARGET,
    CROSSED,
    SEARCHING,
    SETTLED,
    STEPPING,
    STOPPING,
    UNTRIED,
    Walker,
    begin_walk,
    by_channel,
    identity_of,
    walker_of,
)


@inlined
def _judge(job: Job, walker: Walker, trial: Row, own: Row, until: float) -> None:
    """Act on a walker's trial. `own` is its lane of the block."""
    stride, before = job.stride, offset(floats_at(job.memory.before), walker.lane)
    if walker.mode == STEPPING:
        if job.size.roughness:
            if is_refused(job, walker, trial):
                return
            note_taken(job, walker, trial)
        else:
            walker.depth = max(walker.depth - 1, 0)
        walker.mode, walker.end = SETTLED, walker.target
        if walker.end < until and not job.size.distance and not trial[job.first.nonfinite_steps * stride]:
            _move_on(job, walker, trial, AT_TARGET)  # nothing will look at this step again
            return
        copy_lane(job, trial, own, np.int64(0), carried(job))
        copy(by_channel(job, walker, AT_TARGET), by_channel(job, walker, AT_END), job.channels)
        if job.size.distance:
            walker.mode, walker.cell, walker.level, walker.left = SEARCHING, 0, 0, before[job.first.distance * stride]
    if walker.mode == SEARCHING:
        walker.rights[walker.level] = trial[job.first.distance * stride]
        search(job, walker)
    if walker.mode == SETTLED and own[job.first.nonfinite_steps * stride] > 0.0:
        walker.end = 1.0


@inlined
def _move_on(job: Job, walker: Walker, rows: Row, brownian: int) -> None:
    """Begin the walker's next step where its last one ended, with these rows and this vector."""
    copy_lane(job, rows, offset(floats_at(job.memory.before), walker.lane), np.int64(0), carried(job))
    copy(by_channel(job, walker, brownian), by_channel(job, walker, AT_START), job.channels)
    walker.start, walker.time = walker.end, job.step.time + walker.end * job.step.length
    if walker.end == walker.cut:
        walker.time, walker.cut = walker.cut_time, math.inf
    aim(walker)


@inlined
def _stop(job: Job, walker: Walker, trial: Row, own: Row) -> None:
    """End a walker's step at its trial. What the whole step would have met after that does not count."""
    copy_lane(job, offset(floats_at(job.memory.before), walker.lane), own, np.int64(0), job.first.counters)
    copy_lane(job, trial, own, job.first.gates, carried(job))
    own[job.first.distance * job.stride] = trial[job.first.distance * job.stride]
    own[job.first.exits * job.stride] += trial[job.first.left * job.stride] if job.size.due else 0.0
    walker.mode, walker.end, walker.most_levels = SETTLED, 1.0, BRIDGE_DEPTH + 1
    if own[job.first.distance * job.stride] < math.inf:  # it was absorbed or has made a transition, and goes on
        walker.end = walker.target
        for channel in range(job.channels):  # its Brownian path goes on from where that puts it on the barrier
            closing = trial[(job.first.normals + channel) * job.stride] / math.sqrt(job.step.length)
            by_channel(job, walker, AT_END)[channel] = by_channel(job, walker, AT_TARGET)[channel] + closing
    else:
        own[job.first.stopped_at * job.stride] = walker.time + (walker.target - walker.start) * job.step.length


@inlined
def _is_near(before: float, after: float, nearest: float) -> bool:
    return bool((before * after < nearest) | (changes_kind(before, after) & (nearest > 0.0)))


@inlined
def _begin_marked(job: Job) -> None:
    """Give a walker to each lane that the whole step did not settle, and list those."""
    # A model that lacks one of the two rows has a limit for it that nothing passes.
    roughness, roughest = row(job, job.first.roughness), 1.0 if job.size.roughness else math.nan
    after, nearest = row(job, job.first.distance), UNSEEN * job.step.length if job.size.distance else math.nan
    before, rough, near = offset(floats_at(job.memory.before), job.first.distance * job.stride), 0, 0
    for i in side_by_side(job.lanes * job.size.roughness):
        rough += roughness[i] >= 1.0
    for i in side_by_side(job.lanes * job.size.distance):
        near += _is_near(before[i], after[i], nearest)
    job.step.walking_count = 0
    if rough >= FEWEST_TOGETHER and job.code.split_together and not job.step.saves_inside:
        call(job.code.split_together, (job,))
    chosen, count = integers_at(job.memory.active), 0
    for i in range(job.lanes if rough or near or job.step.saves_inside else 0):
        is_marked = (roughness[i] >= roughest) | _is_near(before[i], after[i], nearest)
        chosen[count] = i
        count += (is_marked & (roughness[i] != -roughest)) | (job.step.saves_inside != 0)
    for k in range(count):
        i = chosen[k]
        identity, is_marked = identity_of(job, i), roughness[i] >= roughest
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
            walker = walker_of(job, active[k])
            own = offset(block, walker.lane)
            if walker.mode == STOPPING:
                stopping, trials[job.first.distance * job.stride + k] = True, walker.crossed_at
            elif walker.mode == UNTRIED:
                walker.mode = STEPPING
            elif walker.mode != SETTLED:
                _judge(job, walker, own if in_own_lane else offset(trials, k), own, until)
        if stopping:  # this moves every lane of the side block onto the barrier, so the others came first
            if job.code.transition:
                call(job.code.transition, (job, count))
            else:
                run_section(job, STOP, count)
        for k in range(count):
            walker = walker_of(job, active[k])
            if walker.mode == STOPPING:
                _stop(job, walker, offset(trials, k), offset(block, walker.lane))
            if walker.mode == SETTLED and walker.end < until:
                _move_on(job, walker, offset(block, walker.lane), AT_END)
            elif walker.mode == CROSSED:
                walker.mode = STOPPING
            active[kept] = walker.lane
            kept += walker.mode != SETTLED
        count, trials, in_own_lane = kept, floats_at(job.memory.work), False
        if count:
            call(job.code.try_steps, (job, count))
            job.tally.trials += count
            job.control.patience -= count + 8
            job.control.cancelled |= job.control.patience < 0
    exchange_blocks(job)
