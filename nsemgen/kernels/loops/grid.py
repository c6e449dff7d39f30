"""The time loop. It is compiled once for all models, and calls a model's stages by their addresses."""

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    AT_THE_START,
    BEFORE_A_STEP,
    JOB,
    START,
    Job,
    carried,
    copy_rows,
    fill,
    run_section,
    set_lengths,
    step_from,
)
from nsemgen.kernels.abi.primitives import call, floats_at, inlined, integers_at
from nsemgen.kernels.loops.blocks import count_live, load, tally
from nsemgen.kernels.loops.saving import record
from nsemgen.kernels.random.drawing import draw


@inlined
def _is_inside(job: Job, save: int, done: int) -> bool:
    """Whether a save falls strictly inside the step after which this many are done."""
    if job.save_between == 0 or save >= job.saves:
        return False
    return bool(integers_at(job.save_steps)[save] == done and floats_at(job.save_fractions)[save] < 1.0)


RUN_PATHS_SIGNATURE = types.void(JOB)


def run_paths(job: Job) -> None:
    """Run the job's paths, one block after another. With no list of saves, every step is saved."""
    save_steps = integers_at(job.save_steps)
    for block_start in range(0, job.paths, job.width):
        job.block_start, job.lanes = block_start, min(job.width, job.paths - block_start)
        load(job)
        save, taken, done, live = np.int64(0), np.int64(0), 0, job.lanes
        t, h = job.origin + job.since_origin * job.h, job.h
        while done <= job.steps:  # `done` counts the steps that are complete when this round saves
            if job.cancelled:
                return
            if done == 0 or (done == job.steps and job.last_h != h):
                h = job.last_h if done else h
                set_lengths(job, h, h)
            stepped = done > 0 and live > 0
            if done == 0:
                fill(job, job.t_row, job.t_rows, t)
                run_section(job, START, job.lanes)
                if job.renew:
                    call(job.renew, (job, AT_THE_START))
            elif stepped:
                job.step, job.step_time, job.step_length = job.steps_before + done - 1, t, h
                job.walking_count, job.known_levels = -1, 0
                if job.uniforms_rows:
                    call(job.renew, (job, BEFORE_A_STEP))
                job.saves_inside = _is_inside(job, save, done)
                if job.saves_inside or job.refine:
                    copy_rows(job, floats_at(job.work), floats_at(job.before), carried(job), job.lanes)
                draw(job, h)
                step_from(job, t)
                while job.saves_inside and _is_inside(job, save, done):
                    call(job.save_between, (job, save))
                    save += 1
                if job.refine:
                    call(job.refine, (job, 1.0))
                job.live_steps += live
                taken += 1
            if job.stopped_at_rows and live:
                live = count_live(job)

            end = job.t1 if done == job.steps else job.origin + (job.since_origin + done) * job.h
            while save < job.saves and (save_steps[save] if job.save_steps else save) == done:
                record(job, save, end)
                save += 1

            t, done = end, done + 1
            if live == 0 and job.save_steps:  # nothing moves any more: go straight to the next save
                done = save_steps[save] if save < job.saves else job.steps + 1
            job.path_steps = block_start * job.steps + job.lanes * min(done - 1, job.steps)
        tally(job, taken)
