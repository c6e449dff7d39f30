"""Exact simulation of a large network, at a cost that grows as the logarithm of its size.

A jump works out only the rates that it changes. They are the leaves of a tree of sums, in which the next is found.
Each sum is made anew from its two parts, so no error builds up, and a path can pause as in `gillespie`.
A few paths take turns, so that one's waits for memory overlap with another's work.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import JOB, RATE, Job, row
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    REAL,
    Row,
    address_of,
    call,
    floats_at,
    floor,
    from_bits,
    inlined,
    integers_at,
    offset,
    side_by_side,
    to_bits,
)
from nsemgen.kernels.jumps.jumps import CHECK_EVERY, ENDLESS_JUMPS, MOST_JUMPS, give_up
from nsemgen.kernels.math.vector import log_of_normal
from nsemgen.kernels.slow_paths.packing import spare_row

_AT_ONCE, _DRAWN_AT_ONCE = 4, 16  # paths, and jumps of each
# Spare rows: each path's next waits and picks; and for those under way, the lane, the tree, the node and the pick.
_WAITS, _DRAWS, _UNDER_WAY, _TREES, _NODES, _PICKS = np.arange(1, 7, dtype=np.int64)


@inlined
def _formula(job: Job, values: Row, index: int) -> float:
    """`values` has a place for the result, the states, and the parameters."""
    operands = job.network.operands + 8 * integers_at(job.network.formulas)[index]
    stage = integers_at(job.code.sections)[RATE] + integers_at(operands)[0]
    call(integers_at(job.code.stages)[stage], (values, operands + 8, job))
    return float(values[0])


@inlined
def _rate(job: Job, lane: int, values: Row, index: int) -> float:
    """One that is negative or NaN is counted, and taken for 0."""
    rate = _formula(job, values, index)
    if rate >= 0.0:
        return rate
    row(job, job.first.counters + job.size.counters - 1)[lane] += 1.0
    return 0.0


@inlined
def _plant(job: Job, lane: int, values: Row, tree: Row) -> None:
    for k in range(job.size.states):
        values[1 + k] = row(job, job.first.states + k)[lane]
    for k in range(job.size.parameters):
        values[1 + job.size.states + k] = row(job, job.first.parameters + k)[lane]
    for k in range(job.network.leaves):
        tree[job.network.leaves + k] = _rate(job, lane, values, k) if k < job.network.count else 0.0
    for node in range(job.network.leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@inlined
def _list(job: Job, which: int) -> Row:
    return integers_at(address_of(spare_row(job, which)))


@inlined
def _find(job: Job, count: int) -> None:
    """Each path's next jump, with no branch. Where rounding leads to a rate of 0, the nearest before it stands in."""
    trees, nodes, picks, leaves = _list(job, _TREES), _list(job, _NODES), spare_row(job, _PICKS), job.network.leaves
    while nodes[0] < leaves:
        for k in range(count):
            left = floats_at(trees[k])[2 * nodes[k]]
            is_right = np.int64(to_bits(left) - np.uint64(1) - to_bits(picks[k])) >> 63  # neither is negative
            nodes[k], picks[k] = 2 * nodes[k] - is_right, picks[k] - from_bits(to_bits(left) & np.uint64(is_right))
    for k in range(count):
        while not floats_at(trees[k])[nodes[k]] > 0.0:
            nodes[k] = nodes[k] - 1 if nodes[k] > leaves else 2 * leaves - 1
        nodes[k] = integers_at(job.network.jumps)[nodes[k] - leaves]


@inlined
def _add_up(tree: Row, node: int, following: int) -> None:
    """Mend the sums above a leaf, but for those that are also above the next to be mended."""
    total = tree[node]
    while node >> 1 != following >> 1:
        total, node, following = total + tree[node ^ 1], node >> 1, following >> 1
        tree[node] = total


@inlined
def _fire(job: Job, values: Row, lane: int, tree: Row, place: int) -> bool:
    """Make a jump, and return whether the path then meets its stop condition, which is the last formula."""
    effects, sizes, leaves = integers_at(job.network.effects), floats_at(job.network.effects), job.network.leaves
    first, end = place + 2 + 3 * effects[place], effects[place + 1]
    for k in range(place + 2, first, 3):
        value, per_unit = values[1 + effects[k]] + sizes[k + 1], sizes[k + 2]
        if per_unit:  # or else rounding errors would add up
            value = floor(value * per_unit + 0.5) / per_unit
        values[1 + effects[k]] = value
    may_stop = end > first and effects[end - 1] == job.network.count
    for k in range(first, end - may_stop):
        tree[leaves + effects[k]] = _rate(job, lane, values, effects[k])
        _add_up(tree, leaves + effects[k], leaves + effects[k + 1] if k + 1 < end - may_stop else 0)
    return bool(may_stop and _formula(job, values, job.network.count) != 0.0)


@inlined
def _draw(job: Job, lane: int) -> None:
    """The numbers for a path's next jumps."""
    counts, uniforms, own = spare_row(job, np.int64(0)), row(job, job.first.uniforms), lane & (_AT_ONCE - 1)
    for k in range(_DRAWN_AT_ONCE):
        integers_at(job.memory.spare)[k] = job.paths.first + job.block.start + lane
        counts[k] = row(job, job.first.jumps_made)[lane] + k
    call(job.code.fill_uniforms, (job, floats_at(job.memory.spare), counts, _DRAWN_AT_ONCE))
    waits, draws = (
        offset(spare_row(job, _WAITS), own * _DRAWN_AT_ONCE),
        offset(spare_row(job, _DRAWS), own * _DRAWN_AT_ONCE),
    )
    for k in side_by_side(_DRAWN_AT_ONCE):
        waits[k], draws[k] = -log_of_normal(uniforms[k]), uniforms[job.stride + k]
    job.control.patience -= 2
    job.control.cancelled |= job.control.patience < 0


@inlined
def _take_turns(job: Job, count: int, until: float) -> None:
    """The listed paths."""
    lanes, trees, size = _list(job, _UNDER_WAY), _list(job, _TREES), 1 + job.size.states + job.size.parameters
    elapsed, made, turn, watched, since = row(job, job.first.elapsed), row(job, job.first.jumps_made), 0, -1, 0.0
    stopped_at = row(job, job.first.stopped_at)
    while count and not job.control.cancelled:
        kept = 0
        for k in range(count):
            lane, total = lanes[k], floats_at(trees[k])[1]
            if not total > 0.0 or (job.size.stopped_at and stopped_at[lane] < math.inf):
                continue
            if turn & (_DRAWN_AT_ONCE - 1) == 0:
                _draw(job, lane)
            place = (lane & (_AT_ONCE - 1)) * _DRAWN_AT_ONCE + (turn & (_DRAWN_AT_ONCE - 1))
            time = elapsed[lane] + spare_row(job, _WAITS)[place] / total
            if time <= until:
                lanes[kept], trees[kept], elapsed[lane], made[lane] = lane, trees[k], time, made[lane] + 1.0
                _list(job, _NODES)[kept], spare_row(job, _PICKS)[kept] = 1, spare_row(job, _DRAWS)[place] * total
                kept += 1
        count, turn = kept, turn + 1
        if count:
            _find(job, count)
        for k in range(count):
            if _fire(job, floats_at(trees[k] - 8 * size), lanes[k], floats_at(trees[k]), _list(job, _NODES)[k]):
                stopped_at[lanes[k]] = job.step.time + elapsed[lanes[k]]
        job.tally.extra_steps += count
        if count and turn & (CHECK_EVERY - 1) == 0:
            if lanes[0] == watched and (until - elapsed[watched]) * CHECK_EVERY >= MOST_JUMPS * (
                elapsed[watched] - since
            ):
                give_up(job, ENDLESS_JUMPS, job.step.time + elapsed[watched])
            watched, since = lanes[0], elapsed[lanes[0]]


@inlined
def _values_of(job: Job, lane: int) -> Row:
    """Its tree comes after them."""
    return offset(
        floats_at(job.memory.side), lane * (1 + job.size.states + job.size.parameters + 2 * job.network.leaves)
    )


ADVANCE_NETWORK_SIGNATURE = types.void(JOB, REAL, INTEGER)


def advance_network(job: Job, until: float, is_saved: int) -> None:
    """Take every lane to this long after the start of the grid's step. Rows get the states only if they need them."""
    size = 1 + job.size.states + job.size.parameters
    for first in range(0, job.lanes, _AT_ONCE):
        count = min(_AT_ONCE, job.lanes - first)
        for k in range(count):
            values = _values_of(job, first + k)
            if not job.block.is_planted:
                _plant(job, first + k, values, offset(values, size))
            _list(job, _UNDER_WAY)[k], _list(job, _TREES)[k] = first + k, address_of(offset(values, size))
        _take_turns(job, count, until)
        for lane in range(first, first + count):
            is_read = is_saved or (job.size.stopped_at and row(job, job.first.stopped_at)[lane] < math.inf)
            for state in range(job.size.states if is_read else 0):
                row(job, job.first.states + state)[lane] = _values_of(job, lane)[1 + state]
    job.block.is_planted = 1
