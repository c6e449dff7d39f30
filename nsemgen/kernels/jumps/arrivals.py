"""Jumps and events in a model that also moves between them. The search for a barrier finds their times."""

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import AT_THE_START, JOB, RENEW, STOP, Job, fill, row, run_section
from nsemgen.kernels.abi.primitives import INTEGER, call, floats_at, inlined, integers_at
from nsemgen.kernels.jumps.jumps import ENDLESS_JUMPS, MOST_AT_ONCE, draw_for_block, fire_due_events, give_up
from nsemgen.kernels.random.streams import BRIDGE_DEPTH
from nsemgen.kernels.slow_paths.packing import spare_row
from nsemgen.kernels.substeps.substeppers import STOPPING, Substepper, substepper_of

# As shares of the grid's step: how close transitions are that hardly let time go on, and bounces that die away.
_CROWDED, _BOUNCING, _MOST_BOUNCES = 2.0**-24, 2.0**-10, 6

RENEW_SIGNATURE = TRANSITION_SIGNATURE = types.void(JOB, INTEGER)


def renew(job: Job, moment: int) -> None:
    """Fire the events that are due at the start; or, before a step of the grid, draw the wait for the next jump."""
    if moment == AT_THE_START:
        job.step.number = job.grid.steps_before - 1
        draw_for_block(job, spare_row(job, np.int64(1)))
        fire_due_events(job, job.lanes)
        for i in range(job.lanes):
            row(job, job.first.exits)[i] += row(job, job.first.left)[i]
        return
    if job.noise.one_clock and job.step.number > job.grid.steps_before:
        return
    for i in range(job.lanes):
        substepper_of(job, i).transitions = 0
    draw_for_block(job, spare_row(job, np.int64(1)))
    fill(job, job.first.t, job.size.t, job.step.time)
    run_section(job, RENEW, job.lanes)


@inlined
def _pace(job: Job, substepper: Substepper, culprit: int, is_on_barrier: bool) -> None:
    """Give up on transitions that come without end. A path still on an event's barrier goes on in small steps."""
    gap, substepper.last_transition = substepper.target - substepper.last_transition, substepper.target
    substepper.crowd = substepper.crowd + 1 if gap < _CROWDED else 0
    substepper.bounces = substepper.bounces + 1 if is_on_barrier and gap < _BOUNCING else 0
    if substepper.crowd > MOST_AT_ONCE or substepper.bounces > _MOST_BOUNCES:
        give_up(job, culprit if culprit else ENDLESS_JUMPS, job.step.time + substepper.target * job.step.length)
    if is_on_barrier:
        substepper.depth = BRIDGE_DEPTH


def transition(job: Job, count: int) -> None:
    """Put each substepper that has crossed onto its barrier, make its jump, and fire its events."""
    active, counts, due = integers_at(job.memory.active), spare_row(job, np.int64(1)), row(job, job.first.due)
    for k in range(count):
        substepper = substepper_of(job, active[k])
        substepper.transitions += substepper.mode == STOPPING
        integers_at(job.memory.spare)[k], counts[k] = (
            job.paths.first + job.block.start + substepper.lane,
            substepper.transitions,
        )
    call(job.code.fill_uniforms, (job, floats_at(job.memory.spare), counts, count))
    run_section(job, STOP, count)
    for k in range(count):
        substepper = substepper_of(job, active[k])
        if substepper.mode != STOPPING:
            due[k] = 0.0
        substepper.culprit = int(due[k])
    fire_due_events(job, count)
    for k in range(count):
        substepper = substepper_of(job, active[k])
        if substepper.mode == STOPPING:
            _pace(job, substepper, int(-due[k]) if due[k] < 0.0 else substepper.culprit, due[k] < 0.0)
