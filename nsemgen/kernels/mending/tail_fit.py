"""A mending pass: replace a normal that would carry a path over a face by one of two values that fit."""

from numba import types

from nsemgen.kernels.abi.job import JOB, Job
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    Row,
    fast_maximum,
    fast_minimum,
    inlined,
    many_side_by_side,
    side_by_side,
    where,
)
from nsemgen.kernels.math.vector import exp, least_normal_tail, mills_ratio
from nsemgen.kernels.mending.packing import list_marked, pack, spare_row, unpack


@inlined
def _replace(down: Row, up: Row, z: Row, ratios: Row, tails: Row, count: int) -> None:
    """For normals that point to the roomy side, put in `down` one of two values that fit and together have mean zero.

    They stand for the tail |z| > m. Values −m and `far` with mean zero have the variance m · far, and the
    tail's own is 1 + m/ratio, which gives `far`.
    """
    for k in many_side_by_side(count):
        ratios[k] = mills_ratio(fast_minimum(down[k], up[k]))
    for k in many_side_by_side(count):
        tails[k] = mills_ratio(abs(z[k]))
    for k in side_by_side(count):
        m, size = fast_minimum(down[k], up[k]), abs(z[k])
        tails[k] = tails[k] * exp(0.5 * (m - size) * (m + size))
    for k in side_by_side(count):
        m, ratio = fast_minimum(down[k], up[k]), ratios[k]
        far = fast_minimum(fast_maximum(down[k], up[k]), (ratio + m) / (ratio * m))
        # Φ(−|z|) < 2 Φ(−m) m/(m + far), with both sides divided by p(m).
        down[k] = where(up[k] >= down[k], 1.0, -1.0) * where(tails[k] * (m + far) < 2.0 * ratio * m, far, -m)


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
        m, roomy_side = fast_minimum(down[i], up[i]), where(up[i] >= down[i], 1.0, -1.0)
        fitted[i] = where(abs(z[i]) > m, roomy_side * -m, z[i])
        # Close to a face the far value is rare. Its chance is at most m/(m + far), and `far` at least 1/m or the room.
        tail = least_normal_tail(abs(z[i]))
        is_near = (tail * (m + fast_maximum(down[i], up[i])) > 1.001 * m) & (tail * (m * m + 1.0) > 1.001 * m * m)
        marks[i] = where((roomy_side * z[i] > m) & (not is_near), 1.0, 0.0)
    count = list_marked(job, lanes)
    pack(job, down, packed, count)
    pack(job, up, ups, count)
    pack(job, z, normals, count)
    _replace(packed, ups, normals, spare_row(job, 4), spare_row(job, 5), count)
    unpack(job, packed, fitted, count)
