"""The time loop of a model that only jumps. Each pass of the model's step makes one jump in every lane.

Lanes that have reached the time are written back and replaced by others, so the vector loops stay full. A jump's
numbers are counted by its path, the step of the grid and its place in that step. So a lane can pause at a saved time
and go on as if it had not.
"""

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import (
    JOB,
    RENEW,
    START,
    STEP,
    Job,
    carried,
    copy_lane,
    copy_rows,
    exchange_blocks,
    fill,
    row,
    run_section,
    set_lengths,
    set_time,
)
from nsemgen.kernels.abi.primitives import call, floats_at, inlined, integers_at, offset
from nsemgen.kernels.jumps.jumps import CHECK_EVERY, ENDLESS_JUMPS, MOST_JUMPS, draw_for_block, fire_due_events, give_up
from nsemgen.kernels.loops.blocks import count_live, load_block, step_length, tally, time_after
from nsemgen.kernels.loops.saving import record


@inlined
def _retire(job: Job, count: int) -> int:
    """Write the idle lanes back to the block, fill their places from the end, and return how many are left."""
    work, block, paths = floats_at(job.memory.work), floats_at(job.memory.side), integers_at(job.memory.spare)
    idle, first_path = row(job, job.first.idle), job.paths.first + job.block.start
    for k in range(count - 1, -1, -1):
        if idle[k]:
            copy_lane(job, offset(work, k), offset(block, paths[k] - first_path), np.int64(0), carried(job))
            count -= 1
            if k < count:
                copy_lane(job, offset(work, count), offset(work, k), np.int64(0), carried(job))
                if job.paths.values_vary:
                    copy_lane(job, offset(work, count), offset(work, k), job.first.parameters, job.first.scratch)
                paths[k] = paths[count]
    return count


@inlined
def _leave_sighting(job: Job, time: float) -> None:
    sighting = floats_at(job.control.sighting)
    for k in range(job.size.states):
        sighting[1 + k] = row(job, job.first.states + k)[0]
    for k in range(job.size.parameters):
        sighting[1 + job.size.states + k] = row(job, job.first.parameters + k)[0]
    sighting[0] = time


@inlined
def _advance(job: Job, until: float) -> None:
    """Take every lane of the block to this long after the start of the grid's step."""
    set_lengths(job, job.step.length, until)
    set_time(job, job.step.time)
    fill(job, job.first.idle, job.size.idle, 0.0)
    copy_rows(job, floats_at(job.memory.work), floats_at(job.memory.side), job.first.scratch, job.lanes)
    exchange_blocks(job)
    elapsed, jumps, idle = row(job, job.first.elapsed), row(job, job.first.jumps_made), row(job, job.first.idle)
    paths, count, passes, watched, since = integers_at(job.memory.spare), job.lanes, 0, np.int64(-1), 0.0
    for i in range(count):
        paths[i] = job.paths.first + job.block.start + i
    while count and not job.control.cancelled:
        call(job.code.fill_uniforms, (job, floats_at(job.memory.spare), jumps, count))
        run_section(job, STEP, count)
        fire_due_events(job, count)
        resting = 0
        for i in range(count):
            resting += idle[i] != 0.0
        job.tally.extra_steps += count - resting
        job.control.patience -= 1 + (count >> 3)
        job.control.cancelled |= job.control.patience < 0
        passes += 1
        if 4 * resting >= count or passes & (CHECK_EVERY - 1) == 0:
            count = _retire(job, count)
        if count and passes & (CHECK_EVERY - 1) == 0:
            if paths[0] == watched and (until - elapsed[0]) * CHECK_EVERY >= MOST_JUMPS * (elapsed[0] - since):
                give_up(job, ENDLESS_JUMPS, job.step.time + elapsed[0])
            watched, since = paths[0], elapsed[0]
            _leave_sighting(job, job.step.time + since)
    exchange_blocks(job)


RUN_JUMPS_SIGNATURE = types.void(JOB)


def run_jumps(job: Job) -> None:
    """Run the job's paths, one block after another. With no list of saves, every step is saved."""
    save_steps, fractions = integers_at(job.saves.steps), floats_at(job.saves.fractions)
    for block_start in range(0, job.paths.count, job.paths.width):
        job.block.start, job.lanes = block_start, min(job.paths.width, job.paths.count - block_start)
        load_block(job)
        save, taken, live, t = np.int64(0), np.int64(0), job.lanes, job.grid.origin + job.grid.since_origin * job.grid.h
        set_lengths(job, job.grid.h, job.grid.h)
        fill(job, job.first.t, job.size.t, t)
        run_section(job, START, job.lanes)
        job.step.number = job.grid.steps_before - 1
        draw_for_block(job, row(job, job.first.jumps_made))
        fire_due_events(job, job.lanes)
        for done in range(job.grid.steps + 1):
            job.step.number, job.step.time = job.grid.steps_before + done - 1, t
            job.step.length, end = step_length(job, done, np.int64(0)), time_after(job, done, np.int64(0))
            place = 0.0 if done and live else 1.0
            while not job.control.cancelled:
                is_saved = save < job.saves.count and (save_steps[save] if job.saves.steps else save) == done
                wanted = fractions[save] if is_saved and done and job.saves.fractions else 1.0
                if place < wanted:
                    place = wanted
                    if job.code.advance_network:
                        call(job.code.advance_network, (job, place * job.step.length, np.int64(is_saved)))
                    else:
                        _advance(job, place * job.step.length)
                if not is_saved:
                    break
                record(job, save, end if wanted == 1.0 else t + wanted * job.step.length)
                save += 1
            if job.control.cancelled:
                return
            if done and live:
                run_section(job, RENEW, job.lanes)
                job.tally.live_steps, taken = job.tally.live_steps + live, taken + 1
            t, live = end, count_live(job) if job.size.stopped_at else live
            job.control.path_steps = block_start * job.grid.steps + job.lanes * done
        tally(job, taken)
