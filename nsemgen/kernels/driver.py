"""The time loop. It is compiled once for all models, and calls a model's stages by their addresses."""

import math

import numpy as np
from numba import types

from nsemgen.kernels.drawing import draw
from nsemgen.kernels.job import JOB, START, Job, carried, copy, fill, row, run_section, set_lengths, step_from
from nsemgen.kernels.primitives import call, fast_minimum, floats_at, inlined, integers_at, offset
from nsemgen.kernels.saving import record


@inlined
def _load(job: Job) -> None:
    """Put a new block's starts and parameters in the workspace."""
    fill(job, np.int64(0), job.states_row, 0.0)
    fill(job, job.stopped_at_row, job.stopped_at_rows, math.inf)
    states, parameters = row(job, job.states_row), row(job, job.parameters_row)
    for i in range(job.lanes):
        start = offset(floats_at(job.starts), (job.block_start + i) * job.states_rows * job.starts_vary)
        for k in range(job.states_rows):
            states[k * job.stride + i] = start[k]
        values = offset(floats_at(job.values), (job.block_start + i) * job.parameters_rows * job.values_vary)
        for k in range(job.parameters_rows):
            parameters[k * job.stride + i] = values[k]
    for i in range(job.lanes if job.stopped_before else 0):
        row(job, job.stopped_at_row)[i] = fast_minimum(floats_at(job.stopped_before)[job.block_start + i], math.inf)
    job.ahead_end = 0


@inlined
def _count_live(job: Job) -> int:
    stopped_at, live = row(job, job.stopped_at_row), 0
    for i in range(job.lanes):
        live += stopped_at[i] == math.inf
    return live


@inlined
def _tally(job: Job, steps_taken: int) -> None:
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
        _load(job)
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
            elif stepped:
                job.step, job.step_time, job.step_length = job.steps_before + done - 1, t, h
                job.walking_count, job.known_levels = -1, 0
                job.saves_inside = _is_inside(job, save, done)
                if job.saves_inside or job.refine:
                    copy(floats_at(job.work), floats_at(job.before), carried(job) * job.stride)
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
                live = _count_live(job)

            end = job.t1 if done == job.steps else job.origin + (job.since_origin + done) * job.h
            while save < job.saves and (save_steps[save] if job.save_steps else save) == done:
                record(job, save, end)
                save += 1

            t, done = end, done + 1
            if live == 0 and job.save_steps:  # nothing moves any more: go straight to the next save
                done = save_steps[save] if save < job.saves else job.steps + 1
            job.path_steps = block_start * job.steps + job.lanes * min(done - 1, job.steps)
        _tally(job, taken)
