"""The time loop of a family of like nodes. The lanes of a block are nodes of one path.

A sweep takes one of the node's programs over all the nodes, from one copy of their states to another. Threads share
either the paths, or the blocks of one path; they then meet before each sweep that reads a neighbour.
"""

from typing import Any

import numpy as np
from numba import from_dtype, types

from nsemgen.kernels.abi.job import OBSERVE, STEP, Job, job_at, record_of, row, run_section, set_lengths, set_time
from nsemgen.kernels.abi.job import fill as fill_rows
from nsemgen.kernels.abi.primitives import (
    VECTOR_LANES,
    Row,
    at_address,
    call,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
)
from nsemgen.kernels.loops.couplings import (
    BY_NODE,
    DENSE,
    LINK_DTYPE,
    SHIFT,
    SPARSE,
    TOTAL,
    add_up,
    link_at,
    shifted,
    times_dense,
    times_late,
    times_sparse,
)
from nsemgen.kernels.random.normals import ACROSS_PATHS

Sweep = Any  # one record of SWEEP_DTYPE
Team = Any  # and one of TEAM_DTYPE
SWEEP_DTYPE = record_of(
    # Whether it takes a step, means its result with what the target held, works out the features, and waits first.
    "program source target steps averages observes waits "
    # The numbers of two draws, which are mixed. The ring's newest entry, and whether the sweep writes the next.
    "draw other_draw newest remembers "
    # The frame that takes a copy of its result, counted from 1; or 0.
    "frame",
    "t dt weight other_weight now",
)
TEAM_DTYPE = record_of(
    # For each program: its job, the number of each input's link, and its parameters for each path or for all.
    "jobs inputs parameters parameters_vary links sweeps sweep_count shared "
    # The grid of nodes, and this thread's blocks. The copies of the states and features: (2, paths, rows, row_stride).
    "height width block_width blocks first_block end_block copies rows row_stride paths first_path quantum "
    # The rows that are delayed, and their ring: (paths, mask + 1, late_count, row_stride). What is counted.
    "late_rows late_count ring mask meet spare exits counts "
    # The states at several saved times: (frames, paths, states, row_stride).
    "frames",
    words="seed",
)
sweep_at = at_address(from_dtype(SWEEP_DTYPE))
_SWEEP_BYTES, _LINK_BYTES = np.int64(SWEEP_DTYPE.itemsize), np.int64(LINK_DTYPE.itemsize)
COUNTERS_OF_A_BLOCK, MOST_COUNTS = 64, 8


@inlined
def _nodes(team: Team, copy: int, path: int, index: int) -> Row:
    return offset(floats_at(team.copies), ((copy * team.paths + path) * team.rows + index) * team.row_stride)


@inlined
def _ring(team: Team, path: int, entry: int, slot: int) -> Row:
    return offset(floats_at(team.ring), ((path * (team.mask + 1) + entry) * team.late_count + slot) * team.row_stride)


@inlined
def _copy(source: Row, target: Row, lanes: int) -> None:
    for i in side_by_side(lanes):
        target[i] = source[i]


@inlined
def _fill_inputs(team: Team, sweep: Sweep, job: Job, path: int, first: int, lanes: int) -> None:
    numbers, count = integers_at(integers_at(team.inputs)[sweep.program]), team.height * team.width
    for k in range(job.size.inputs):
        link, values = team.links + numbers[k] * _LINK_BYTES, row(job, job.first.inputs + k)
        each = link_at(link)
        source = _nodes(team, sweep.source, path, each.source)
        if each.kind == BY_NODE:
            _copy(offset(floats_at(each.values), path * each.path_stride + first), values, lanes)
        elif each.kind == SHIFT:
            shifted(link, source, values, first, lanes, team.height, team.width)
        elif each.kind == TOTAL:
            for i in side_by_side(lanes):
                values[i] = each.total
        elif each.kind == DENSE:
            times_dense(link, source, values, first, lanes, count)
        elif each.kind == SPARSE:
            times_sparse(link, source, values, first, lanes)
        else:
            ring, stride = _ring(team, path, np.int64(0), each.slot), team.late_count * team.row_stride
            times_late(link, source, values, first, lanes, ring, stride, team.mask, sweep.now, sweep.newest)


@inlined
def _normals(team: Team, job: Job, counter: int, number: int, target: Row, lanes: int) -> None:
    """Each counter gives four nodes their normals."""
    quarter = (((lanes + 3) >> 2) + team.quantum - 1) & -team.quantum
    call(job.code.fill_normals, (target, quarter, quarter, team.seed, counter, number, ACROSS_PATHS))


@inlined
def _draw(team: Team, sweep: Sweep, job: Job, path: int, block: int, lanes: int) -> None:
    """Noise that all nodes share has the counters of one more block."""
    spare = floats_at(team.spare)
    for channel in range(job.channels):
        is_shared, normals = integers_at(team.shared)[channel], row(job, job.first.normals + channel)
        counter = (
            (team.first_path + path) * (team.blocks + 1) + (team.blocks if is_shared else block)
        ) * COUNTERS_OF_A_BLOCK
        count = np.int64(1) if is_shared else lanes
        _normals(team, job, counter, sweep.draw * job.channels + channel, normals, count)
        if sweep.other_weight:
            _normals(team, job, counter, sweep.other_draw * job.channels + channel, spare, count)
            for i in side_by_side(count):
                normals[i] = sweep.weight * normals[i] + sweep.other_weight * spare[i]
        value = normals[0]
        for i in side_by_side(lanes * is_shared):
            normals[i] = value


@inlined
def _pad(job: Job, first: int, rows: int, lanes: int) -> None:
    """A loop may run past the last lane. Copies of that lane there count nothing that it does not."""
    for index in range(first, first + rows):
        for i in range(lanes, (lanes + VECTOR_LANES - 1) & -VECTOR_LANES):
            row(job, index)[i] = row(job, index)[lanes - 1]


@inlined
def _take_block(team: Team, sweep: Sweep, job: Job, path: int, block: int) -> None:
    first, n = block * team.block_width, job.size.states
    lanes = min(team.block_width, team.height * team.width - first)
    for k in range(n):
        _copy(offset(_nodes(team, sweep.source, path, k), first), row(job, job.first.states + k), lanes)
    if sweep.steps:
        _fill_inputs(team, sweep, job, path, first, lanes)
        _draw(team, sweep, job, path, block, lanes)
        if lanes & (VECTOR_LANES - 1):
            _pad(job, job.first.inputs, job.first.states + n - job.first.inputs, lanes)
            _pad(job, job.first.normals, job.size.normals, lanes)
        run_section(job, STEP, lanes)
    for k in range(n * sweep.averages):
        earlier, values = offset(_nodes(team, sweep.target, path, k), first), row(job, job.first.states + k)
        for i in side_by_side(lanes):
            values[i] = 0.5 * values[i] + 0.5 * earlier[i]
    if sweep.observes:
        run_section(job, OBSERVE, lanes)
    for k in range(team.rows if sweep.observes else n):
        _copy(row(job, job.first.states + k), offset(_nodes(team, sweep.target, path, k), first), lanes)
    for k in range(n if sweep.frame else 0):
        place = (((sweep.frame - 1) * team.paths + path) * n + k) * team.row_stride + first
        _copy(row(job, job.first.states + k), offset(floats_at(team.frames), place), lanes)
    for slot in range(team.late_count * sweep.remembers):
        target = offset(_ring(team, path, (sweep.newest + 1) & team.mask, slot), first)
        _copy(row(job, job.first.states + integers_at(team.late_rows)[slot]), target, lanes)


@inlined
def _begin_path(team: Team, program: int, path: int) -> None:
    job = job_at(integers_at(team.jobs)[program])
    values = offset(floats_at(integers_at(team.parameters)[program]), path * team.parameters_vary * job.size.parameters)
    fill_rows(job, np.int64(0), job.first.inputs, 0.0)
    for k in range(job.size.parameters if team.parameters_vary or path == 0 else 0):
        fill_rows(job, job.first.parameters + k, np.int64(1), values[k])
        job.step.length = -1.0  # the constants are out of date


@inlined
def _end_path(team: Team, program: int, path: int) -> None:
    job = job_at(integers_at(team.jobs)[program])
    for i in range(job.lanes):
        floats_at(team.exits)[path] += row(job, job.first.exits)[i]
    for k in range(job.size.counters):
        for i in range(job.lanes):
            floats_at(team.counts)[program * MOST_COUNTS + k] += row(job, job.first.counters + k)[i]


RUN_SWEEPS_SIGNATURE = types.void(from_dtype(TEAM_DTYPE))


def run_sweeps(team: Team) -> None:
    """Take each path through all the sweeps. The list of jobs ends with 0."""
    programs = np.int64(0)
    while integers_at(team.jobs)[programs]:
        programs += 1
    for path in range(team.paths):
        for program in range(programs):
            _begin_path(team, program, path)
        for number in range(team.sweep_count):
            sweep = sweep_at(team.sweeps + number * _SWEEP_BYTES)
            job = job_at(integers_at(team.jobs)[sweep.program])
            if team.meet and sweep.waits:
                call(team.meet, (team.first_block,))
            if job.step.length != sweep.dt:
                job.step.length = sweep.dt
                set_lengths(job, sweep.dt, sweep.dt)
            set_time(job, sweep.t)
            for k in range(job.size.inputs * sweep.steps):
                link = team.links + integers_at(integers_at(team.inputs)[sweep.program])[k] * _LINK_BYTES
                if link_at(link).kind == TOTAL:
                    source = _nodes(team, sweep.source, path, link_at(link).source)
                    add_up(link, source, floats_at(team.spare), team.height * team.width)
            for block in range(team.first_block, team.end_block):
                _take_block(team, sweep, job, path, block)
        for program in range(programs):
            _end_path(team, program, path)
