"""A bootstrap filter: a run that goes on from row to row with its paths drawn anew, in proportion to their weights.

The model's own driver takes each block of particles to the next row, where the last outputs are the logarithms of
their weights. A block needs only the cloud of the row before, so threads share the blocks and meet after each row.
"""

import math
from typing import Any

import numpy as np
from numba import from_dtype, types

from nsemgen.kernels.abi.job import Job, copy, job_at, record_of
from nsemgen.kernels.abi.primitives import (
    Row,
    address_of,
    call,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
)
from nsemgen.kernels.math.vector import exp

Cloud = Any  # one record of CLOUD_DTYPE, for each thread
CLOUD_DTYPE = record_of(
    # The job and its driver. The particles, their blocks, and how far apart their rows lie. This thread's blocks.
    "job driver count width blocks stride first_block block_step "
    # The rows to take now, and those of their series.
    "row row_end series series_end "
    # For each row: its time, that before it, its steps and those before, its values, and where its draws start.
    "times since steps steps_before values offsets columns "
    # What each row puts among the job's parameters, and where. After each row, a factor and a term for each state.
    "inputs input_count slots keep add "
    # Shared, and for odd and even rows: the outputs and then the running sums of the weights; and `_TOP` and the rest.
    "fresh outputs totals "
    # The thread's own: the running sums over the blocks, and a block's weights. What is put out for each row.
    "running weights results undefined "
    # For a smoother, and the rows from the first to the end: the states, the log-weights and the parents.
    "history history_first history_end "
    # For delays, and for odd and even rows: the particles' pasts, their times and the room in each. A block's parents.
    "pasts past_times past_room parents"
)
CLOUD = from_dtype(CLOUD_DTYPE)
_TOP, _WEIGHT, _SQUARES = range(3)  # of a block: its largest log-weight, and sums of the weights over that one


@inlined
def _outputs(c: Cloud, job: Job, row: int, index: int) -> Row:
    """A row of particles. Number −1 has the running sums of the weights."""
    rows = job.size.states + job.size.observed + 1
    return offset(floats_at(c.outputs), ((row & 1) * rows + 1 + index) * c.stride)


@inlined
def _totals(c: Cloud, row: int, block: int) -> Row:
    return offset(floats_at(c.totals), 8 * ((row & 1) * c.blocks + block))  # a cache line for each


@inlined
def _is_noted(c: Cloud, row: int) -> bool:
    return c.history_first <= row and row < c.history_end


@inlined
def _history(c: Cloud, job: Job, row: int, index: int) -> Row:
    return offset(floats_at(c.history), ((row - c.history_first) * (job.size.states + 2) + index) * c.count)


@inlined
def _close_row(c: Cloud, row: int) -> None:
    """Add up the blocks, and put out the log of the mean weight and the effective number of particles."""
    top, squares, running = -math.inf, 0.0, floats_at(c.running)
    for block in range(c.blocks):
        top = max(top, _totals(c, row, block)[_TOP])
    running[0] = 0.0
    for block in range(c.blocks):
        own = _totals(c, row, block)
        scale = math.exp(own[_TOP] - top) if top > -math.inf else 1.0
        running[block + 1], squares = running[block] + scale * own[_WEIGHT], squares + scale * scale * own[_SQUARES]
    if c.first_block == 0:
        total = running[c.blocks]
        floats_at(c.results)[2 * row] = top + math.log(total / c.count)
        floats_at(c.results)[2 * row + 1] = total * total / squares


@inlined
def _resample(c: Cloud, job: Job, row: int, first: int, lanes: int) -> None:
    """Systematically: put the ancestors of some particles, from the row before this, in the job's starts."""
    running, sums, starts = floats_at(c.running), _outputs(c, job, row - 1, -1), floats_at(job.paths.starts)
    states, n, gap = _outputs(c, job, row - 1, 0), job.size.states, running[c.blocks] / c.count
    block, ancestor, last, scale = np.int64(0), np.int64(-1), np.int64(0), 0.0
    for i in range(lanes):
        place = (first + i + floats_at(c.offsets)[row]) * gap
        while block < c.blocks - 1 and running[block + 1] <= place:
            block, ancestor = block + 1, np.int64(-1)
        if ancestor < 0:
            ancestor, last = block * c.width, min((block + 1) * c.width, c.count) - 1
            scale = sums[last] / (running[block + 1] - running[block])
        wanted = (place - running[block]) * scale
        while ancestor < last and sums[ancestor] <= wanted:
            ancestor += 1
        for k in range(n):
            starts[i * n + k] = states[k * c.stride + ancestor]
        if c.pasts:
            integers_at(c.parents)[i] = ancestor
        if _is_noted(c, row):
            _history(c, job, row, n + 1)[first + i] = ancestor
    for k in range(n if c.keep else 0):
        keep, add = floats_at(c.keep)[(row - 1) * n + k], floats_at(c.add)[(row - 1) * n + k]
        for i in range(lanes if keep != 1.0 or add != 0.0 else 0):
            starts[i * n + k] = keep * starts[i * n + k] + add


@inlined
def _weigh(c: Cloud, job: Job, row: int, block: int, lanes: int) -> None:
    """A weight that is NaN counts as 0, and is counted. A block with no weight at all gets equal ones."""
    weights, first, totals = floats_at(c.weights), block * c.width, _totals(c, row, block)
    for i in side_by_side(lanes):
        weights[i] = 0.0
    for column in range(c.columns):
        value = floats_at(c.values)[row * c.columns + column]
        logs = offset(_outputs(c, job, row, job.size.states + job.size.observed - c.columns + column), first)
        for i in range(lanes if value == value else 0):
            weights[i] += logs[i]
    top, undefined = -math.inf, 0
    for i in range(lanes):
        if not weights[i] < math.inf:
            weights[i], undefined = -math.inf, undefined + 1
        top = max(top, weights[i])
    for k in range(job.size.states + 1 if _is_noted(c, row) else 0):
        noted = offset(_outputs(c, job, row, k), first) if k < job.size.states else weights
        copy(noted, offset(_history(c, job, row, k), first), lanes)
    for i in side_by_side(lanes):
        weights[i] = exp(weights[i] - top)
    total, squares, sums = 0.0, 0.0, offset(_outputs(c, job, row, -1), first)
    for i in range(lanes):
        weight = weights[i] if top > -math.inf else 1.0
        total, squares = total + weight, squares + weight * weight
        sums[i] = total
    totals[_TOP], totals[_WEIGHT], totals[_SQUARES] = top, total, squares
    c.undefined += undefined


@inlined
def _aim(c: Cloud, job: Job, row: int) -> None:
    """Set the job's grid to the gap before a row, and some of its parameters to that row's inputs."""
    grid, steps = job.grid, integers_at(c.steps)[row]
    grid.t0 = grid.origin = floats_at(c.since)[row]
    grid.t1, grid.steps, grid.steps_before = floats_at(c.times)[row], steps, integers_at(c.steps_before)[row]
    grid.h = grid.last_h = (grid.t1 - grid.t0) / steps if steps else 1.0
    integers_at(job.saves.steps)[0] = steps
    for k in range(c.input_count):
        floats_at(job.paths.values)[integers_at(c.slots)[k]] = floats_at(c.inputs)[row * c.input_count + k]


@inlined
def _pass_on_pasts(c: Cloud, job: Job, row: int, first: int) -> None:
    """A block reads its parents' past as its history, and leaves its own."""
    size, times = (
        c.past_room * job.past.slots * c.count,
        offset(floats_at(c.past_times), ((row + 1) & 1) * (1 + c.past_room)),
    )
    job.past.kept = address_of(offset(floats_at(c.pasts), (row & 1) * size + first))
    job.past.kept_times = address_of(offset(floats_at(c.past_times), (row & 1) * (1 + c.past_room)))
    if row > c.series:
        job.past.history, job.past.history_stride = (
            address_of(offset(floats_at(c.pasts), ((row + 1) & 1) * size)),
            c.count,
        )
        job.past.history_times, job.past.history_size = address_of(offset(times, 1)), np.int64(times[0])
        job.past.columns = c.parents


FILTER_ROWS_SIGNATURE = types.void(CLOUD)


def filter_rows(c: Cloud) -> None:
    """Take this thread's blocks through some rows. A row is closed as the next begins, even one past the series."""
    job = job_at(c.job)
    for row in range(c.row, c.row_end):
        if row > c.series:
            _close_row(c, row - 1)
        if row == c.series_end:
            return
        _aim(c, job, row)
        for block in range(c.first_block, c.blocks, c.block_step):
            first, n = block * c.width, job.size.states
            job.paths.first, job.paths.count = first, min(c.width, c.count - first)
            for k in range(job.paths.count * n if row == c.series else 0):
                floats_at(job.paths.starts)[k] = floats_at(c.fresh)[first * n + k]
            if row > c.series:
                _resample(c, job, row, first, job.paths.count)
            job.kept.outputs = address_of(offset(_outputs(c, job, row, 0), first))
            if c.pasts:
                _pass_on_pasts(c, job, row, first)
            call(c.driver, (job,))
            if job.control.cancelled:
                return
            _weigh(c, job, row, block, job.paths.count)
