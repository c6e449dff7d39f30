"""Starting a block of paths, and finishing it."""

import math

import numpy as np

from nsemgen.kernels.abi.job import Job, fill, row
from nsemgen.kernels.abi.primitives import VECTOR_LANES, fast_minimum, floats_at, inlined, integers_at, side_by_side


@inlined
def _load_rows(job: Job, address: int, varies: int, first: int, rows: int) -> None:
    """A loop may run past the last lane. Copies of that lane there call for no rare branch that it does not."""
    table, padded = floats_at(address), (job.lanes + VECTOR_LANES - 1) & -VECTOR_LANES
    for k in range(rows):
        values, shared = row(job, first + k), table[k]
        for i in range(padded * varies):
            values[i] = table[(job.block.start + min(i, job.lanes - 1)) * rows + k]
        for i in side_by_side(0 if varies else padded):
            values[i] = shared


@inlined
def load_block(job: Job) -> None:
    """Put a new block's starts and parameters in the workspace."""
    fill(job, np.int64(0), job.first.states, 0.0)
    fill(job, job.first.stopped_at, job.size.stopped_at, math.inf)
    fill(job, job.first.gates, job.size.gates, 0.0 if job.grid.steps_before else 1.0)
    _load_rows(job, job.paths.starts, job.paths.starts_vary, job.first.states, job.size.states)
    _load_rows(job, job.paths.values, job.paths.values_vary, job.first.parameters, job.size.parameters)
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
    stopped_at, left, lost = row(job, job.first.stopped_at), 0, 0
    for i in range(job.lanes):
        left += exits[i] != 0.0
        lost += nonfinite_steps[i] != 0.0
    job.tally.exits += left
    for i in range(job.lanes if lost else 0):
        if nonfinite_steps[i]:  # a state that is not finite never recovers, so those steps came last
            done = min(steps_taken - np.int64(nonfinite_steps[i]) + 1, job.grid.steps)
            time = time_after(job, done, piece_after(job, done, np.int64(0)))
            job.tally.first_nonfinite = min(job.tally.first_nonfinite, time) if job.tally.nonfinite else time
            job.tally.nonfinite += 1
    for k in range(job.size.counters):
        counter, total = row(job, job.first.counters + k), np.int64(0)
        for i in range(job.lanes):
            total += np.int64(counter[i])
        floats_at(job.tally.counts)[k] += total
    for i in range(job.lanes if job.kept.stop_times else 0):
        floats_at(job.kept.stop_times)[job.block.start + i] = stopped_at[i] if stopped_at[i] < math.inf else math.nan
