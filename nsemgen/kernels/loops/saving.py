"""Saving a block's values."""

from nsemgen.kernels.abi.job import OBSERVE, RECALL, Job, copy, fill, row, run_section
from nsemgen.kernels.abi.primitives import call, floats_at, inlined, integers_at, offset


@inlined
def record(job: Job, save: int, t: float) -> None:
    """Hand the block's outputs to the reducers, and put them in place number `save` of the kept paths."""
    if job.size.observed:
        fill(job, job.first.t, job.size.t, t)
        if job.size.inputs:
            call(job.code.keep_past, (job, RECALL, t))
        run_section(job, OBSERVE, job.lanes)
    reducers, outputs = (
        integers_at(job.kept.reducers),
        job.kept.chosen_count if job.kept.chosen else job.size.states + job.size.observed,
    )
    for output in range(outputs):
        index = integers_at(job.kept.chosen)[output] if job.kept.chosen else output
        values, place = row(job, job.first.states + index), save * outputs + output
        for k in range(job.kept.reducer_count):
            cell = offset(floats_at(reducers[3 * k + 1]), place * reducers[3 * k + 2])
            call(reducers[3 * k], (values, job.lanes, job.block.start, cell))
        if job.kept.outputs:
            copy(values, offset(floats_at(job.kept.outputs), place * job.kept.stride + job.block.start), job.lanes)
