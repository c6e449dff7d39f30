"""A slow path: replace a normal that would carry a path over a face by one of two values that fit."""

from numba import types

from nsemgen.kernels.abi.job import JOB, Job
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    Row,
    fast_maximum,
    fast_minimum,
    for_one_path,
    inlined,
    many_side_by_side,
    side_by_side,
    where,
)
from nsemgen.kernels.math.vector import exp, least_normal_tail, mills_ratio
from nsemgen.kernels.slow_paths.packing import list_marked, pack_lanes, spare_row, unpack_lanes


@inlined
def _scaled_tail(m: float, size: float, ratio: float) -> float:
    """Φ(−size)/p(m), given the Mills ratio at `size`."""
    return ratio * exp(0.5 * (m - size) * (m + size))


@inlined
def _replacement(down: float, up: float, ratio: float, tail: float) -> float:
    """For a normal that points to the roomy side, one of two values that fit and together have mean zero.

    They stand for the tail |z| > m. Values −m and `far` with mean zero have the variance m · far, and the
    tail's own is 1 + m/ratio, which gives `far`.
    """
    m = fast_minimum(down, up)
    far = fast_minimum(fast_maximum(down, up), (ratio + m) / (ratio * m))
    # Φ(−|z|) < 2 Φ(−m) m/(m + far), with both sides divided by p(m).
    return where(up >= down, 1.0, -1.0) * where(tail * (m + far) < 2.0 * ratio * m, far, -m)


@inlined
def _replace(down: Row, up: Row, z: Row, ratios: Row, tails: Row, count: int) -> None:
    """Put the replacements in `down`."""
    for k in many_side_by_side(count):
        ratios[k] = mills_ratio(fast_minimum(down[k], up[k]))
    for k in many_side_by_side(count):
        tails[k] = mills_ratio(abs(z[k]))
    for k in side_by_side(count):
        tails[k] = _scaled_tail(fast_minimum(down[k], up[k]), abs(z[k]), tails[k])
    for k in side_by_side(count):
        down[k] = _replacement(down[k], up[k], ratios[k], tails[k])


@for_one_path
def fit_tails_one(down: float, up: float, z: float) -> float:
    """`fit_tails` for one value."""
    m, roomy_side = fast_minimum(down, up), where(up >= down, 1.0, -1.0)
    if roomy_side * z > m:
        return _replacement(down, up, mills_ratio(m), _scaled_tail(m, abs(z), mills_ratio(abs(z))))
    return roomy_side * -m if abs(z) > m else z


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
    count = list_marked(job, lanes, 1.0)
    pack_lanes(job, down, packed, count)
    pack_lanes(job, up, ups, count)
    pack_lanes(job, z, normals, count)
    _replace(packed, ups, normals, spare_row(job, 4), spare_row(job, 5), count)
    unpack_lanes(job, packed, fitted, count)
