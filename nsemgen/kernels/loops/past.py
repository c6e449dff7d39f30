"""The past of a block's delayed states, and the inputs that are read from it.

The run's own past is a ring of times and values, and what came before its start is a table, the history. Both are
read by linear interpolation. A time that stands twice is a jump, after which the later value holds.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import JOB, RECALL, REMEMBER, Job, copy, row
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    Row,
    fast_maximum,
    fast_minimum,
    floats_at,
    inlined,
    integers_at,
    offset,
    side_by_side,
    where,
)

_SLACK = 1e-9  # of a step: a time that rounding has put just before a point of the past is at that point
_UNMASKED = 2**62 - 1


@inlined
def _ring(job: Job, entry: int, slot: int) -> Row:
    """The values of one delayed state, at one of the times that have been remembered."""
    return offset(floats_at(job.past.ring), ((entry & job.past.mask) * job.past.slots + slot) * job.past.stride)


@inlined
def _last_up_to(times: Row, mask: int, first: int, last: int, guess: int, time: float) -> int:
    """The last of these entries that is not after the time; or else the first."""
    low, high = first, last
    middle = min(max(guess, first), last)
    if times[middle & mask] <= time:
        low = middle
        if middle < last and times[(middle + 1) & mask] > time:
            high = middle
    while low < high:
        middle = (low + high + 1) >> 1
        if times[middle & mask] <= time:
            low = middle
        else:
            high = middle - 1
    return low


@inlined
def _weight(early: float, late: float, time: float) -> float:
    return min(max((time - early) / (late - early), 0.0), 1.0) if late > early else 0.0


@inlined
def _interpolate(a: float, b: float, weight: float) -> float:
    """Rounding must not take it past either, which may be on a face."""
    return fast_minimum(fast_maximum(a, b), fast_maximum(fast_minimum(a, b), a + weight * (b - a)))


@inlined
def _in_ring(job: Job, time: float) -> tuple[int, int, float]:
    """The two entries about a time, and the weight of the second. Past the newest, that one holds."""
    times, mask, last = floats_at(job.past.times), job.past.mask, job.past.size - 1
    time, first = time + _SLACK * job.grid.h, max(last - mask, 0)
    guess = last - np.int64(min(max((times[last & mask] - time) / job.grid.h + 1.0, 0.0), float(mask)))
    early = _last_up_to(times, mask, first, last, guess, time)
    late = min(early + 1, last)
    return early, late, _weight(times[early & mask], times[late & mask], time - _SLACK * job.grid.h)


@inlined
def _in_history(job: Job, time: float) -> tuple[int, int, float]:
    times, last = floats_at(job.past.history_times), job.past.history_size - 1
    early = _last_up_to(times, np.int64(_UNMASKED), np.int64(0), last, last, time + _SLACK * job.grid.h)
    late = min(early + 1, last)
    return early, late, _weight(times[early], times[late], time)


@inlined
def _history(job: Job, entry: int, slot: int, lane: int) -> float:
    """NaN in the table stands for the path's own start, which is the ring's first entry."""
    column = integers_at(job.past.columns)[job.block.start + lane] if job.past.columns else np.int64(0)
    value = floats_at(job.past.history)[(entry * job.past.slots + slot) * job.past.history_stride + column]
    return value if value == value else _ring(job, np.int64(0), slot)[lane]


@inlined
def _recall_shared(job: Job, values: Row, slot: int, early: int, late: int, weight: float) -> None:
    """From a history that has one column for all paths."""
    table, starts = floats_at(job.past.history), _ring(job, np.int64(0), slot)
    a, b = table[early * job.past.slots + slot], table[late * job.past.slots + slot]
    value = _interpolate(a, b, weight)
    for i in side_by_side(job.lanes):
        values[i] = where(a == a, value, starts[i])


@inlined
def _recall_lanes(job: Job, k: int, first: int, end: int, time: float) -> None:
    """Fill one input in some lanes. A path that has stopped keeps what it has."""
    values, slot = row(job, job.first.inputs + k), integers_at(job.past.table)[job.past.slots + k]
    stopped_at, stops = row(job, job.first.stopped_at), job.size.stopped_at > 0
    if time + _SLACK * job.grid.h < job.grid.t0:
        early, late, weight = _in_history(job, time)
        if end - first == job.lanes and not (stops or job.past.columns):
            _recall_shared(job, values, slot, early, late, weight)
            return
        for i in range(first, end):
            if not stops or stopped_at[i] == math.inf or job.past.size == 1:
                values[i] = _interpolate(_history(job, early, slot, i), _history(job, late, slot, i), weight)
        return
    early, late, weight = _in_ring(job, time)
    a, b = _ring(job, early, slot), _ring(job, late, slot)
    if end - first < job.lanes:
        if not stops or stopped_at[first] == math.inf:
            values[first] = _interpolate(a[first], b[first], weight)
    elif stops:
        for i in side_by_side(job.lanes):
            values[i] = where(stopped_at[i] == math.inf, _interpolate(a[i], b[i], weight), values[i])
    else:
        for i in side_by_side(job.lanes):
            values[i] = _interpolate(a[i], b[i], weight)


@inlined
def _recall(job: Job, time: float) -> None:
    delays, count = floats_at(job.past.delays), job.size.inputs
    for k in range(count):
        if job.past.delays_vary:
            for i in range(job.lanes):
                _recall_lanes(job, k, i, i + 1, time - delays[(job.block.start + i) * count + k])
        else:
            _recall_lanes(job, k, np.int64(0), job.lanes, time - delays[k])


@inlined
def _remember(job: Job, time: float) -> None:
    floats_at(job.past.times)[job.past.size & job.past.mask] = time
    for slot in range(job.past.slots):
        source, target = row(job, job.first.states + integers_at(job.past.table)[slot]), _ring(job, job.past.size, slot)
        for i in side_by_side(job.lanes):
            target[i] = source[i]
    job.past.size += 1


@inlined
def _hand_on(job: Job, time: float) -> None:
    """Put out as much of the past as the longest delay reaches. Its times follow their number."""
    since, times, count = time - job.past.longest, floats_at(job.past.kept_times), np.int64(0)
    is_young = since + _SLACK * job.grid.h < job.grid.t0
    for entry in range(_in_history(job, since)[0] if is_young else job.past.history_size, job.past.history_size):
        times[1 + count] = floats_at(job.past.history_times)[entry]
        for slot in range(job.past.slots):
            kept = offset(floats_at(job.past.kept), (count * job.past.slots + slot) * job.past.kept_stride)
            for i in range(job.lanes):
                kept[job.block.start + i] = _history(job, entry, slot, i)
        count += 1
    for entry in range(np.int64(0) if is_young else _in_ring(job, since)[0], job.past.size):
        times[1 + count] = floats_at(job.past.times)[entry & job.past.mask]
        for slot in range(job.past.slots):
            kept = offset(floats_at(job.past.kept), (count * job.past.slots + slot) * job.past.kept_stride)
            copy(_ring(job, entry, slot), offset(kept, job.block.start), job.lanes)
        count += 1
    times[0] = count


KEEP_PAST_SIGNATURE = types.void(JOB, INTEGER, types.float64)


def keep_past(job: Job, action: int, time: float) -> None:
    """Remember the states at this time, recall the inputs for it, or hand on the past at the end of a block."""
    if action == REMEMBER:
        _remember(job, time)
    elif action == RECALL:
        _recall(job, time)
    elif job.past.kept:
        _hand_on(job, time)
