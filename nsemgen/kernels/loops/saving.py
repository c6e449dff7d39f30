"""Saving a block's values."""

from nsemgen.kernels.abi.job import OBSERVE, Job, copy, fill, row, run_section
from nsemgen.kernels.abi.primitives import call, floats_at, inlined, integers_at, offset


@inlined
def record(job: Job, save: int, t: float) -> None:
    """Hand the block's outputs to the reducers, and put them in place number `save` of the kept paths."""
    if job.observed_rows:
        fill(job, job.t_row, job.t_rows, t)
        run_section(job, OBSERVE, job.lanes)
    reducers, outputs = integers_at(job.reducers), job.states_rows + job.observed_rows
    for output in range(outputs):
        values, place = row(job, job.states_row + output), save * outputs + output
        for k in range(job.reducer_count):
            cell = offset(floats_at(reducers[3 * k + 1]), place * reducers[3 * k + 2])
            call(reducers[3 * k], (values, job.lanes, job.block_start, cell))
        if job.kept:
            copy(values, offset(floats_at(job.kept), place * job.kept_stride + job.block_start), job.lanes)
