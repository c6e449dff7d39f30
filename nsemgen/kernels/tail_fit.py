"""A mending pass: replace a normal that would carry a path over a face by one of two values that fit."""

from numba import types

from nsemgen.kernels.job import JOB, Job
from nsemgen.kernels.packing import list_marked, pack, spare_row, unpack
from nsemgen.kernels.primitives import (
    INTEGER,
    ROW,
    Row,
    fast_maximum,
    fast_minimum,
    inlined,
    side_by_side,
    where,
)
from nsemgen.kernels.vector_math import exp, mills_ratio


@inlined
def _replacement(down: float, up: float, z: float) -> float:
    """One of two values that fit in [−down, up] and together have mean zero.

    They stand for the tail |z| > m. Values −m and `far` with mean zero have the variance m · far, and the
    tail's own is 1 + m/ratio, which gives `far`.
    """
    m, size = fast_minimum(down, up), abs(z)
    ratio = mills_ratio(m)
    far = fast_minimum(fast_maximum(down, up), (ratio + m) / (ratio * m))
    roomy_side = where(up >= down, 1.0, -1.0)
    # Φ(−|z|) < 2 Φ(−m) m/(m + far), with both sides divided by p(m).
    deep = mills_ratio(size) * exp(0.5 * (m - size) * (m + size)) * (m + far) < 2.0 * ratio * m
    return roomy_side * where(deep & (roomy_side * z > 0.0), far, -m)


FIT_TAILS_SIGNATURE = types.void(JOB, ROW, ROW, ROW, ROW, INTEGER)


def fit_tails(job: Job, down: Row, up: Row, z: Row, fitted: Row, lanes: int) -> None:
    """Copy `z` to `fitted`, replacing each value that is larger than the room on either side."""
    marked = 0
    for i in side_by_side(lanes):
        fitted[i] = z[i]
        marked += abs(z[i]) > fast_minimum(down[i], up[i])
    if marked == 0:
        return

    marks, packed, ups, normals = spare_row(job, 0), spare_row(job, 1), spare_row(job, 2), spare_row(job, 3)
    for i in side_by_side(lanes):
        marks[i] = where(abs(z[i]) > fast_minimum(down[i], up[i]), 1.0, 0.0)
    count = list_marked(job, lanes)
    pack(job, down, packed, count)
    pack(job, up, ups, count)
    pack(job, z, normals, count)
    for k in side_by_side(count):
        packed[k] = _replacement(packed[k], ups[k], normals[k])
    unpack(job, packed, fitted, count)
