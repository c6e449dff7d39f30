"""The time loop. It is compiled once for all models, and calls a model's stages by their addresses."""

import math

import numpy as np
from numba import types

from nsemgen.kernels.job import (
    AHEAD_QUADS,
    CONSTANTS,
    EXITED_ROW,
    FIRST_STATE_ROW,
    JOB,
    NARROW,
    REPLACED_ROW,
    SOUND_ROW,
    START,
    STEP,
    STOPPED_ROW,
    TIMED,
    Job,
    copy,
    row,
    run_section,
    run_shared,
)
from nsemgen.kernels.normals import CROSSING_STREAM, STREAM
from nsemgen.kernels.primitives import Row, call, floats_at, inlined, integers_at, offset, sqrt
from nsemgen.kernels.saving import record


@inlined
def _draw_along_time(job: Job, step: int) -> None:
    """For a few lanes: make many steps' normals at once, and hand them out step by step."""
    ahead, noise, path = floats_at(job.ahead), row(job, job.noise_row), job.first_path + job.block_start
    for channel in range(job.channels):
        number = step * job.channels + channel
        if number >= job.ahead_end:
            quads = min(AHEAD_QUADS, (job.steps * job.channels - number + 3) >> 2)
            job.ahead_start, job.ahead_end = number, number + 4 * quads
            for i in range(job.lanes):
                own = offset(ahead, 4 * AHEAD_QUADS * i)
                call(job.fill_normals, (own, AHEAD_QUADS, quads, job.seed, path + i, number >> 2, 1))
        place = ((number - job.ahead_start) >> 2) + (number & 3) * AHEAD_QUADS
        for i in range(job.lanes):
            noise[channel * job.stride + i] = ahead[4 * AHEAD_QUADS * i + place]


@inlined
def _draw_across_paths(job: Job, stream: int, first: int, count: int, rows: Row, unused: Row) -> None:
    """Fill `count` rows with a stream's normals from number `first` on. The rest of a quad waits in `unused`."""
    path, stride, done = job.first_path + job.block_start + STREAM * stream, job.stride, 0
    while done < count:
        number, target = first + done, offset(rows, done * stride)
        whole = number & 3 == 0 and count - done >= 4
        if number & 3 == 0:
            call(job.fill_normals, (target if whole else unused, stride, job.lanes, job.seed, path, number >> 2, 0))
        if not whole:
            copy(offset(unused, (number & 3) * stride), target, job.lanes)
        done += 4 if whole else 1


@inlined
def _draw(job: Job, step: int, h: float) -> None:
    """Fill the rows of normals for one step: those that drive it, and then those that test for crossings."""
    channels, stride, noise = job.channels, job.stride, row(job, job.noise_row)
    if job.increments:
        given = offset(floats_at(job.increments), (job.block_start * job.steps + step) * channels)
        for channel in range(channels):
            for i in range(job.lanes):
                noise[channel * stride + i] = given[i * job.steps * channels + channel] / sqrt(h)
    elif job.lanes < NARROW:
        _draw_along_time(job, step)
    for stream in range(job.increments != 0 or job.lanes < NARROW, 1 + (job.crossing_normals > 0)):
        count = job.crossing_normals if stream == CROSSING_STREAM else channels
        unused = offset(floats_at(job.unused), 4 * stream * stride)
        _draw_across_paths(job, stream, step * count, count, offset(noise, stream * channels * stride), unused)


@inlined
def _load(job: Job) -> None:
    """Put a new block's starts and parameters in the workspace."""
    work, stride = floats_at(job.work), job.stride
    for i in range(job.lanes):
        work[EXITED_ROW * stride + i] = work[SOUND_ROW * stride + i] = work[REPLACED_ROW * stride + i] = 0.0
        work[STOPPED_ROW * stride + i] = math.inf
        start = offset(floats_at(job.starts), (job.block_start + i) * job.states * job.starts_vary)
        for k in range(job.states):
            work[(FIRST_STATE_ROW + k) * stride + i] = start[k]
        values = offset(floats_at(job.values), (job.block_start + i) * job.parameters * job.values_vary)
        for k in range(job.parameters):
            work[(FIRST_STATE_ROW + job.outputs + k) * stride + i] = values[k]
    job.ahead_end = 0


@inlined
def _count_live(job: Job) -> int:
    stopped, live = row(job, STOPPED_ROW), 0
    for i in range(job.lanes):
        live += stopped[i] == math.inf
    return live


@inlined
def _take_step(job: Job, step: int, t: float, h: float) -> None:
    _draw(job, step, h)
    run_shared(job, TIMED, t, h, h)
    run_section(job, STEP, job.lanes, t, h, h)
    if job.any_replaced:
        replaced, count = row(job, REPLACED_ROW), 0
        for i in range(job.lanes):
            count += replaced[i] != 0.0
            replaced[i] = 0.0
        job.replaced += count
        job.any_replaced = 0


@inlined
def _tally(job: Job, steps_taken: int) -> None:
    exited, sound, stopped = row(job, EXITED_ROW), row(job, SOUND_ROW), row(job, STOPPED_ROW)
    for i in range(job.lanes):
        job.exits += exited[i] != 0.0
        if sound[i] < steps_taken:  # a state that is not finite never recovers, so the sound steps came first
            time = min(job.t0 + (sound[i] + 1.0) * job.h, job.t1)
            job.first_broken = min(job.first_broken, time) if job.broken else time
            job.broken += 1
        if job.stop_times:
            floats_at(job.stop_times)[job.block_start + i] = stopped[i] if stopped[i] < math.inf else math.nan


RUN_PATHS_SIGNATURE = types.void(JOB)


def run_paths(job: Job) -> None:
    """Run the job's paths, one block after another. With no list of saves, every step is saved."""
    save_steps, fractions = integers_at(job.save_steps), floats_at(job.save_fractions)
    for block_start in range(0, job.paths, job.width):
        job.block_start, job.lanes = block_start, min(job.width, job.paths - block_start)
        _load(job)
        save, taken, done, live = np.int64(0), np.int64(0), 0, job.lanes
        t, h = job.t0, job.h
        while done <= job.steps:  # `done` counts the steps that are complete when this round saves
            if job.cancelled:
                return
            if done == 0 or (done == job.steps and job.last_h != h):
                h = job.last_h if done else h
                run_shared(job, CONSTANTS, t, h, h)
            stepped = done > 0 and live > 0
            if done == 0:
                run_section(job, START, job.lanes, t, h, h)
            elif stepped:
                if job.step_between and save < job.saves and save_steps[save] == done:
                    copy(
                        floats_at(job.work),
                        floats_at(job.copies),
                        (FIRST_STATE_ROW + job.states) * job.stride,
                    )
                _take_step(job, done - 1, t, h)
                job.live_steps += live
                taken += 1
            if job.stops and live:
                live = _count_live(job)

            end = job.t1 if done == job.steps else job.t0 + done * job.h
            while save < job.saves and (save_steps[save] if job.save_steps else save) == done:
                if stepped and job.step_between and fractions[save] < 1.0:
                    call(job.step_between, (job, save, done - 1, t, h))
                else:
                    record(job, save, end)
                save += 1

            t, done = end, done + 1
            if live == 0 and job.save_steps:  # nothing moves any more: go straight to the next save
                done = save_steps[save] if save < job.saves else job.steps + 1
            job.path_steps = block_start * job.steps + job.lanes * min(done - 1, job.steps)
        _tally(job, taken)
