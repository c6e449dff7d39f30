"""Starting a block of paths, and finishing it."""

import math

import numpy as np

from nsemgen.kernels.abi.job import Job, fill, row
from nsemgen.kernels.abi.primitives import VECTOR_LANES, fast_minimum, floats_at, inlined, offset


@inlined
def load(job: Job) -> None:
    """Put a new block's starts and parameters in the workspace."""
    fill(job, np.int64(0), job.states_row, 0.0)
    fill(job, job.stopped_at_row, job.stopped_at_rows, math.inf)
    fill(job, job.gates_row, job.gates_rows, 0.0 if job.steps_before else 1.0)
    states, parameters = row(job, job.states_row), row(job, job.parameters_row)
    # A loop may run past the last lane. Copies of that lane there call for no rare branch that it does not.
    for i in range((job.lanes + VECTOR_LANES - 1) & -VECTOR_LANES):
        path = job.block_start + min(i, job.lanes - 1)
        start = offset(floats_at(job.starts), path * job.states_rows * job.starts_vary)
        for k in range(job.states_rows):
            states[k * job.stride + i] = start[k]
        values = offset(floats_at(job.values), path * job.parameters_rows * job.values_vary)
        for k in range(job.parameters_rows):
            parameters[k * job.stride + i] = values[k]
    for i in range(job.lanes if job.stopped_before else 0):
        row(job, job.stopped_at_row)[i] = fast_minimum(floats_at(job.stopped_before)[job.block_start + i], math.inf)
    job.ahead_end = 0


@inlined
def count_live(job: Job) -> int:
    """How many paths have not stopped."""
    stopped_at, live = row(job, job.stopped_at_row), 0
    for i in range(job.lanes):
        live += stopped_at[i] == math.inf
    return live


@inlined
def tally(job: Job, steps_taken: int) -> None:
    """Add a finished block's counts to the job's."""
    exits, nonfinite_steps = row(job, job.exits_row), row(job, job.nonfinite_steps_row)
    stopped_at, counters = row(job, job.stopped_at_row), row(job, job.counters_row)
    for i in range(job.lanes):
        job.exits += exits[i] != 0.0
        if nonfinite_steps[i]:  # a state that is not finite never recovers, so those steps came last
            time = min(job.t0 + (steps_taken - nonfinite_steps[i] + 1.0) * job.h, job.t1)
            job.first_nonfinite = min(job.first_nonfinite, time) if job.nonfinite else time
            job.nonfinite += 1
        for k in range(job.counters_rows):
            floats_at(job.counts)[k] += counters[k * job.stride + i]
        if job.stop_times:
            floats_at(job.stop_times)[job.block_start + i] = stopped_at[i] if stopped_at[i] < math.inf else math.nan
