"""Pack the paths that have not stopped into the first lanes, so that a few long lives do not keep a whole block busy.

A packed block lists the path of each lane. It is put back in order before anything is saved.
"""

import math

import numpy as np

from nsemgen.kernels.abi.job import NARROW, Job, row
from nsemgen.kernels.abi.primitives import VECTOR_LANES, Row, called, floats_at, inlined, integers_at, offset

_WORTH_PACKING = 8  # steps until the next save


@inlined
def _swap_in(rows: Row, count: int, stride: int, a: int, b: int) -> None:
    for first in range(0, count * stride, stride):
        rows[first + a], rows[first + b] = rows[first + b], rows[first + a]


@called
def _swap(job: Job, a: int, b: int) -> None:
    order, work, stride = integers_at(job.memory.order), floats_at(job.memory.work), job.stride
    order[a], order[b] = order[b], order[a]
    _swap_in(work, job.first.states + job.size.states, stride, a, b)
    _swap_in(floats_at(job.memory.unused), np.int64(4), stride, a, b)
    if job.paths.values_vary:
        _swap_in(offset(work, job.first.parameters * stride), job.size.parameters, stride, a, b)
        _swap_in(offset(work, job.first.constants * stride), job.size.constants, stride, a, b)


@inlined
def pack_block(job: Job, live: int, steps_to_save: int) -> None:
    """Do so if that frees a vector. Only a model whose draws all go by the list can be packed."""
    lanes = max((live + VECTOR_LANES - 1) & -VECTOR_LANES, NARROW)
    if lanes >= job.lanes or steps_to_save < _WORTH_PACKING:
        return
    if job.noise.stream_count > 1 or job.noise.increments or job.size.uniforms:
        return
    for i in range(0 if job.block.unpacked else job.lanes):
        integers_at(job.memory.order)[i] = job.paths.first + job.block.start + i
    job.block.unpacked, stopped_at, free = max(job.block.unpacked, job.lanes), row(job, job.first.stopped_at), 0
    for i in range(lanes, job.lanes):
        if stopped_at[i] == math.inf:
            while stopped_at[free] == math.inf:
                free += 1
            _swap(job, free, i)
    job.lanes = lanes


@inlined
def unpack_block(job: Job) -> None:
    """Put each path back in its own lane."""
    order, first = integers_at(job.memory.order), job.paths.first + job.block.start
    for i in range(job.block.unpacked):
        while order[i] != first + i:
            _swap(job, i, order[i] - first)
    job.lanes, job.block.unpacked = max(job.lanes, job.block.unpacked), 0
