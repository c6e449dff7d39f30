"""Fill the inputs of a block of nodes from the other nodes. Each sum has a fixed order, whatever the threads."""

import math
from typing import Any

import numpy as np
from numba import from_dtype

from nsemgen.kernels.abi.job import record_of
from nsemgen.kernels.abi.primitives import (
    Row,
    at_address,
    called,
    floats_at,
    fma,
    inlined,
    integers_at,
    offset,
    side_by_side,
)

SLICE = 4  # rows of a sparse matrix that are summed together, so that their additions overlap
Link = Any  # one record of LINK_DTYPE
LINK_DTYPE = record_of(
    # Its kind, and the row of the nodes that it reads. For a stencil: the offsets and the edges, down and across.
    "kind source down across down_edge across_edge "
    # Values for each node, and how far apart those of two paths lie; or weights, with a CSR matrix's other arrays.
    "values path_stride starts columns lags slot",
    "down_value across_value total",
)
link_at = at_address(from_dtype(LINK_DTYPE))
BY_NODE, SHIFT, TOTAL, DENSE, SPARSE, LATE = np.arange(6, dtype=np.int64)
WRAPS, REPEATS, FIXED = np.arange(3, dtype=np.int64)  # what lies past an edge
SUMMED_TOGETHER = 64  # partial sums of a total


@inlined
def _inside(place: int, size: int, edge: int) -> int:
    """Where an offset lands; or −1 if it finds a fixed number. No offset is longer than the size."""
    if place >= 0 and place < size:
        return place
    if edge == WRAPS:
        return place + size if place < 0 else place - size
    return min(max(place, 0), size - 1) if edge == REPEATS else -1


@called
def shifted(link: int, source: Row, values: Row, first: int, lanes: int, height: int, width: int) -> None:
    """From a grid with this height and width, one piece of a line at a time."""
    each, done = link_at(link), np.int64(0)
    while done < lanes:
        line = np.int64(math.floor((first + done + 0.5) / width))
        begin, target = first + done - line * width, offset(values, done)
        count, other = min(width - begin, lanes - done), _inside(line + each.down, height, each.down_edge)
        if other < 0:
            for i in side_by_side(count):
                target[i] = each.down_value
        else:
            theirs = offset(source, other * width)
            moved = offset(theirs, begin + each.across)
            for i in side_by_side(count):
                target[i] = moved[i]
            start = max(width - each.across - begin, 0) if each.across > 0 else np.int64(0)
            for i in range(start, count if each.across > 0 else min(-each.across - begin, count)):
                place = _inside(begin + i + each.across, width, each.across_edge)
                target[i] = theirs[place] if place >= 0 else each.across_value
        done += count


@called
def add_up(link: int, source: Row, spare: Row, nodes: int) -> None:
    """Work out a weighted sum over all the nodes, once for them all."""
    each, whole = link_at(link), nodes & -SUMMED_TOGETHER
    weights, total = floats_at(each.values), 0.0
    for i in side_by_side(SUMMED_TOGETHER):
        spare[i] = 0.0
    for first in range(0, whole, SUMMED_TOGETHER):
        for i in side_by_side(SUMMED_TOGETHER):
            spare[i] = fma(weights[first + i], source[first + i], spare[i])
    for j in range(whole, nodes):
        total += weights[j] * source[j]
    for i in range(SUMMED_TOGETHER):
        total += spare[i]
    each.total = total


@called
def times_dense(link: int, source: Row, values: Row, first: int, lanes: int, nodes: int) -> None:
    """The matrix is stored by columns, `path_stride` apart. Four go at once, so that the sums stay in registers."""
    each = link_at(link)
    weights, stride, whole = offset(floats_at(each.values), first), each.path_stride, nodes & -4
    for i in side_by_side(lanes):
        values[i] = 0.0
    for j in range(0, whole, 4):
        a, b, c, d, column = source[j], source[j + 1], source[j + 2], source[j + 3], offset(weights, j * stride)
        for i in side_by_side(lanes):
            near = fma(column[stride + i], b, fma(column[i], a, values[i]))
            values[i] = fma(column[3 * stride + i], d, fma(column[2 * stride + i], c, near))
    for j in range(whole, nodes):
        a, column = source[j], offset(weights, j * stride)
        for i in side_by_side(lanes):
            values[i] = fma(column[i], a, values[i])


@called
def times_sparse(link: int, source: Row, values: Row, first: int, lanes: int) -> None:
    """The matrix is in the sliced ELLPACK format: four rows at a time, interleaved and padded to one length."""
    each = link_at(link)
    starts, columns, weights = integers_at(each.starts), integers_at(each.columns), floats_at(each.values)
    for i in range(0, lanes, SLICE):
        a, b, c, d, number = 0.0, 0.0, 0.0, 0.0, (first + i) >> 2
        for k in range(starts[number], starts[number + 1], SLICE):
            a, b = fma(weights[k], source[columns[k]], a), fma(weights[k + 1], source[columns[k + 1]], b)
            c, d = fma(weights[k + 2], source[columns[k + 2]], c), fma(weights[k + 3], source[columns[k + 3]], d)
        values[i] = a
        values[i + 1] = b
        values[i + 2] = c
        values[i + 3] = d


@called
def times_late(
    link: int,
    source: Row,
    values: Row,
    first: int,
    lanes: int,
    ring: Row,
    stride: int,
    mask: int,
    now: float,
    newest: int,
) -> None:
    """Each edge reads the ring so many steps back from `now`. One with no delay reads the present."""
    each = link_at(link)
    starts, columns, weights = integers_at(each.starts), integers_at(each.columns), floats_at(each.values)
    for i in range(lanes):
        total = 0.0
        for edge in range(starts[first + i], starts[first + i + 1]):
            lag, j = floats_at(each.lags)[edge], columns[edge]
            early = min(math.floor(now - lag + 1e-9), newest)
            a, b = ring[(early & mask) * stride + j], ring[(min(early + 1, newest) & mask) * stride + j]
            value = a + min(max(now - lag - early, 0.0), 1.0) * (b - a)
            total = fma(weights[edge], value if lag > 0.0 else source[j], total)
        values[i] = total
