"""Starting a block of paths, and finishing it."""

import math

import numpy as np

from nsemgen.kernels.abi.job import Job, fill, row
from nsemgen.kernels.abi.primitives import VECTOR_LANES, fast_minimum, floats_at, inlined, integers_at, offset


@inlined
def load_block(job: Job) -> None:
    """Put a new block's starts and parameters in the workspace."""
    fill(job, np.int64(0), job.first.states, 0.0)
    fill(job, job.first.stopped_at, job.size.stopped_at, math.inf)
    fill(job, job.first.gates, job.size.gates, 0.0 if job.grid.steps_before else 1.0)
    states, parameters = row(job, job.first.states), row(job, job.first.parameters)
    # A loop may run past the last lane. Copies of that lane there call for no rare branch that it does not.
    for i in range((job.lanes + VECTOR_LANES - 1) & -VECTOR_LANES):
        path = job.block.start + min(i, job.lanes - 1)
        start = offset(floats_at(job.paths.starts), path * job.size.states * job.paths.starts_vary)
        for k in range(job.size.states):
            states[k * job.stride + i] = start[k]
        values = offset(floats_at(job.paths.values), path * job.size.parameters * job.paths.values_vary)
        for k in range(job.size.parameters):
            parameters[k * job.stride + i] = values[k]
    for i in range(job.lanes if job.paths.stopped_before else 0):
        row(job, job.first.stopped_at)[i] = fast_minimum(
            floats_at(job.paths.stopped_before)[job.block.start + i], math.inf
        )
    job.block.ahead_end = job.block.unpacked = job.block.is_planted = 0


@inlined
def count_live(job: Job) -> int:
    """How many paths have not stopped."""
    stopped_at, live = row(job, job.first.stopped_at), 0
    for i in range(job.lanes):
        live += stopped_at[i] == math.inf
    return live


@inlined
def piece_after(job: Job, done: int, piece: int) -> int:
    """The first knot, from this one on, that takes so many steps or more to reach."""
    while job.grid.knots and integers_at(job.grid.knot_steps)[piece] < done:
        piece += 1
    return piece


@inlined
def step_length(job: Job, done: int, piece: int) -> float:
    """That of the step after which so many are done. `piece` is from `piece_after`."""
    if piece:
        times, counts = floats_at(job.grid.knots), integers_at(job.grid.knot_steps)
        return float((times[piece] - times[piece - 1]) / (counts[piece] - counts[piece - 1]))
    return float(job.grid.last_h if done == job.grid.steps else job.grid.h)


@inlined
def time_after(job: Job, done: int, piece: int) -> float:
    """The time at which so many steps are done."""
    if piece:
        to_come = integers_at(job.grid.knot_steps)[piece] - done
        return float(floats_at(job.grid.knots)[piece] - to_come * step_length(job, done, piece))
    if done == job.grid.steps:
        return float(job.grid.t1)
    return float(job.grid.origin + (job.grid.since_origin + done) * job.grid.h)


@inlined
def tally(job: Job, steps_taken: int) -> None:
    """Add a finished block's counts to the job's."""
    exits, nonfinite_steps = row(job, job.first.exits), row(job, job.first.nonfinite_steps)
    stopped_at, counters = row(job, job.first.stopped_at), row(job, job.first.counters)
    for i in range(job.lanes):
        job.tally.exits += exits[i] != 0.0
        if nonfinite_steps[i]:  # a state that is not finite never recovers, so those steps came last
            done = min(steps_taken - np.int64(nonfinite_steps[i]) + 1, job.grid.steps)
            time = time_after(job, done, piece_after(job, done, np.int64(0)))
            job.tally.first_nonfinite = min(job.tally.first_nonfinite, time) if job.tally.nonfinite else time
            job.tally.nonfinite += 1
        for k in range(job.size.counters):
            floats_at(job.tally.counts)[k] += counters[k * job.stride + i]
        if job.kept.stop_times:
            floats_at(job.kept.stop_times)[job.block.start + i] = (
                stopped_at[i] if stopped_at[i] < math.inf else math.nan
            )
