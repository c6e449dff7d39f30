"""The time loop. It is compiled once for all models, and calls a model's stages by their addresses."""

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    AT_THE_START,
    BEFORE_A_STEP,
    HAND_ON,
    JOB,
    RECALL,
    REMEMBER,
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
from nsemgen.kernels.loops.blocks import count_live, load_block, piece_after, step_length, tally, time_after
from nsemgen.kernels.loops.saving import record
from nsemgen.kernels.loops.survivors import pack_block, unpack_block
from nsemgen.kernels.random.drawing import draw


@inlined
def _is_inside(job: Job, save: int, done: int) -> bool:
    """Whether a save falls strictly inside the step after which this many are done."""
    if job.code.save_between == 0 or save >= job.saves.count:
        return False
    return bool(integers_at(job.saves.steps)[save] == done and floats_at(job.saves.fractions)[save] < 1.0)


RUN_PATHS_SIGNATURE = types.void(JOB)


def run_paths(job: Job) -> None:
    """Run the job's paths, one block after another. With no list of saves, every step is saved."""
    save_steps = integers_at(job.saves.steps)
    for block_start in range(0, job.paths.count, job.paths.width):
        job.block.start, job.lanes = block_start, min(job.paths.width, job.paths.count - block_start)
        load_block(job)
        save, taken, piece, done, live = np.int64(0), np.int64(0), np.int64(0), np.int64(0), job.lanes
        t, h = job.grid.origin + job.grid.since_origin * job.grid.h, job.grid.h
        while done <= job.grid.steps:  # `done` counts the steps that are complete when this round saves
            if job.control.cancelled:
                return
            next_save = (save_steps[save] if job.saves.steps else save) if save < job.saves.count else job.grid.steps
            piece = piece_after(job, done, piece)
            length = step_length(job, done, piece)
            if done == 0 or length != h:
                h = length
                unpack_block(job)
                set_lengths(job, h, h)
            if done >= min(next_save, job.grid.steps):
                unpack_block(job)
            elif job.size.stopped_at and done and not job.size.inputs:
                pack_block(job, live, next_save - done)
            stepped = done > 0 and live > 0
            if done == 0:
                fill(job, job.first.t, job.size.t, t)
                if job.size.inputs:
                    job.past.size = 0
                    call(job.code.keep_past, (job, REMEMBER, t))
                    call(job.code.keep_past, (job, RECALL, t))
                run_section(job, START, job.lanes)
                if job.code.renew:
                    call(job.code.renew, (job, AT_THE_START))
            elif stepped:
                job.step.number, job.step.time, job.step.length = job.grid.steps_before + done - 1, t, h
                job.step.walking_count, job.step.known_levels = -1, 0
                if job.size.inputs:
                    call(job.code.keep_past, (job, RECALL, t + job.past.sampled_at * h))
                if job.size.uniforms:
                    call(job.code.renew, (job, BEFORE_A_STEP))
                job.step.saves_inside = _is_inside(job, save, done)
                if job.step.saves_inside or job.code.refine or job.size.stiffness:
                    copy_rows(job, floats_at(job.memory.work), floats_at(job.memory.before), carried(job), job.lanes)
                draw(job, h)
                step_from(job, t, 1.0)
                while job.step.saves_inside and _is_inside(job, save, done):
                    call(job.code.save_between, (job, save))
                    save += 1
                if job.code.refine:
                    call(job.code.refine, (job, 1.0))
                job.tally.live_steps += live
                taken += 1
            if job.size.stopped_at and live:
                live = count_live(job)

            end = time_after(job, done, piece)
            if job.size.inputs:
                call(job.code.keep_past, (job, REMEMBER, end))
            while save < job.saves.count and (save_steps[save] if job.saves.steps else save) == done:
                record(job, save, end)
                save += 1

            t, done = end, done + 1
            if (
                live == 0 and job.saves.steps and not job.size.inputs
            ):  # nothing moves any more: go straight to the next save
                done = save_steps[save] if save < job.saves.count else job.grid.steps + 1
            lanes = max(job.lanes, job.block.unpacked)
            job.control.path_steps = block_start * job.grid.steps + lanes * min(done - 1, job.grid.steps)
        if job.size.inputs:
            call(job.code.keep_past, (job, HAND_ON, t))
        unpack_block(job)
        tally(job, taken)
