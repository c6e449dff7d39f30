"""A slow path for any noise near faces: a skewed normal, fitted to the room on each side.

The result has mean zero, and lies between −down and up. Its variance is within about 1% of 1 wherever there is room
for that, which is when down · up ≥ 1. Far from both faces it is a z + skew (z² − 1), with a² + 2 skew² = 1.
"""

import math

import numpy as np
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
    side_by_side,
    sqrt,
    where,
)
from nsemgen.kernels.math.vector import exp, log_of_normal, mills_ratio, normal_tail, turned_sine
from nsemgen.kernels.slow_paths.one_face import (
    LARGEST_NORMAL,
    LARGEST_SPREAD,
    landing_factor,
    landing_law,
    lognormal_factor,
)
from nsemgen.kernels.slow_paths.packing import list_marked, pack_lanes, spare_row, unpack_lanes

_FAR_NORMAL = 8.0  # the mass beyond it is lost in rounding
_KEPT_NORMAL = 3.5  # near a face the skew is raised, so that normals up to this need no cutting
_MOST_LOSS = 0.003  # of variance, before a law for two faces takes over
_WAVE_SPREADS = 1.2  # up to this 1/down + 1/up, that law has no atoms
_WIDEST_WAVE = 300.0  # a face further off than this changes it no more, and would cost it digits
_SHORT, _OVER = 1.0 - 1e-3, 1.0 + 2.0**-49  # of the room: to stay off a face, and to land on it in spite of rounding
_LOST_IN_ROUNDING = 1e-14
# The laws. A lane tries one of the first three, and takes one of the last two if that loses too much.
_FITTED, _PARABOLA, _LANDING, _LOGNORMAL, _WAVE, _FLAT = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0


@inlined
def _reach(slope: float, bend: float, room: float) -> float:
    """The least m at which slope · m + bend · m² is `room`; if there is none, a normal that is never met."""
    discriminant = slope * slope + 4.0 * bend * room
    return fast_minimum(where(discriminant > 0.0, 2.0 * room / (slope + sqrt(discriminant)), 40.0), 40.0)


@inlined
def _parabola(near: float, far: float, skew: float, z: float) -> tuple[float, float]:
    """The skewed normal, with z cut back alike on both sides to fit; and the variance that this loses."""
    touching = 0.5 / (near + sqrt(near * near - 0.5))  # with this skew, the parabola's least value is −near
    skew = fast_maximum(
        skew, where(near < 1.93, touching * (1.0 + 1e-9), (_KEPT_NORMAL - near) / (_KEPT_NORMAL**2 - 1))
    )
    slope = sqrt(1.0 - 2.0 * skew * skew)
    m = fast_minimum(
        _reach(slope, -skew, near - fast_maximum(skew, 0.0)), _reach(slope, skew, far - fast_maximum(-skew, 0.0))
    )
    density, ratio, square = exp(-0.5 * m * m) * math.sqrt(2.0 / math.pi), mills_ratio(m), m * m
    second = 1.0 - density * (m - (square - 1.0) * ratio)  # the moments of the normal so cut
    fourth = 3.0 - density * (m * (square + 3.0) - (square * square - 3.0) * ratio)
    cut = fast_maximum(-m, fast_minimum(m, z))
    loss = 1.0 - slope * slope * second - skew * skew * (fourth - second * second)
    return slope * cut + skew * (cut * cut - second), loss


@inlined
def _raised(factor: float, spread: float, top: float, slack: float, lost: float) -> tuple[float, float]:
    """A factor for one face, cut off at `top`; and roughly the share of its mean or variance that this loses.

    The `lost` mean is given back by moving values a little towards `top`, from which they lie by `slack` in the mean.
    """
    factor = fast_minimum(top, factor)
    raised = factor + (top - factor) * (lost / (slack + lost))
    return raised, lost * fast_maximum(1.0, 2.0 * top / (spread * spread))


@inlined
def _capped_landing(spread: float, inflow: float, top: float, z: float) -> tuple[float, float]:
    knee, chance, scale, power = landing_law(spread, inflow)
    factor, lost = landing_factor(knee, chance, scale, power, z), chance * scale * exp((knee - top) / scale)
    raised, loss = _raised(factor, spread, top, chance * (top - knee - scale), lost)
    return where(factor > knee, raised, where(factor < _LOST_IN_ROUNDING, 0.0, factor)), loss


@inlined
def _capped_lognormal(spread: float, top: float, z: float) -> tuple[float, float]:
    variance = log_of_normal(1.0 + spread * spread)
    deviation = sqrt(variance)
    edge = (log_of_normal(top) + 0.5 * variance) / deviation
    lost = fast_maximum(0.0, normal_tail(edge - deviation) - top * normal_tail(edge))
    return _raised(lognormal_factor(spread, z), spread, top, top - 1.0, lost)


@inlined
def _wave(near: float, far: float, z: float) -> float:
    """The squared sine of a normal: Andersen's squared normal, for two faces. It needs 1/near + 1/far < √2."""
    far = fast_minimum(far, near + _WIDEST_WAVE)
    width = near + far
    centre, spread = (far - near) / width, 2.0 / width  # the mean and the deviation of the cosine of twice that normal
    damping = centre * centre + sqrt((1.0 - centre * centre) ** 2 - 2.0 * spread * spread)
    angle, cosine = sqrt(-log_of_normal(damping)) * z, centre / sqrt(damping)
    turned = cosine * turned_sine(angle, np.uint64(1)) - sqrt(fast_maximum(1.0 - cosine * cosine, 0.0)) * turned_sine(
        angle, np.uint64(0)
    )
    return 0.5 * width * (centre - turned)


@inlined
def _flat(spread: float, top: float, z: float) -> float:
    """A factor that is uniform, but for atoms at 0 and at `top` if the variance needs them, as Wright-Fisher's is."""
    tail, second = (
        normal_tail(fast_minimum(LARGEST_NORMAL, z)),
        1.0 + fast_minimum(spread * spread, (top - 1.0) * (1.0 - 1e-9)),
    )
    width = 1.5 * second
    between = 6.0 * (1.0 - second / top) / top
    two_atoms = top * fast_minimum(1.0, 0.5 - (tail - 1.0 / top) / between)
    with_atoms = fast_maximum(0.0, where(width <= top, width * (1.0 - 0.5 * width * tail), two_atoms))
    return where(3.0 * spread * spread <= 1.0, 1.0 + math.sqrt(3.0) * spread * (1.0 - 2.0 * tail), with_atoms)


@inlined
def _nearer_below(down: float, up: float, inflow: float) -> tuple[float, float, float]:
    """The sign that puts the nearer face below, and the room to that face and to the other."""
    room = fast_maximum(1.0 / LARGEST_SPREAD, fast_minimum(LARGEST_SPREAD, fast_minimum(down, up)))
    near = room * where(inflow >= 0.0, 1.0, _SHORT)
    far = fast_maximum(near, fast_minimum(LARGEST_SPREAD, fast_maximum(down, up)) * _SHORT)
    return where(up < down, -1.0, 1.0), near, far


@inlined
def _first_law(down: float, up: float, inflow: float) -> float:
    near = _nearer_below(down, up, inflow)[1]
    return where(inflow >= 0.0, where(near < 1.0, _LANDING, _PARABOLA), where(near < 2.5, _LOGNORMAL, _PARABOLA))


@inlined
def _next_law(near: float, far: float, loss: float) -> float:
    return where(loss < _MOST_LOSS, _FITTED, where(1.0 / near + 1.0 / far < _WAVE_SPREADS, _WAVE, _FLAT))


@inlined
def _move(near: float, factor: float) -> float:
    return near * where(factor == 0.0, -_OVER, factor - 1.0)


@inlined
def _by_law(law: float, down: float, up: float, skew: float, inflow: float, z: float) -> tuple[float, float]:
    """The value, and the law to try next. The compiler must know `law`, so that it keeps only that one's code."""
    side, near, far = _nearer_below(down, up, inflow)
    spread, top, z = 1.0 / near, 1.0 + far / near, side * z
    skewed, skewed_loss = _parabola(near, far, side * skew, z)
    landing, landing_loss = _capped_landing(spread, inflow, top, z)
    lognormal, lognormal_loss = _capped_lognormal(spread, top, z)
    factor = where(law == _FLAT, _flat(spread, top, z), where(law == _LOGNORMAL, lognormal, landing))
    value = where(law == _PARABOLA, skewed, where(law == _WAVE, _wave(near, far, z), _move(near, factor)))
    # The parabola's loss is set by the nearer face alone while the other is far, and no law does better then.
    skewed_loss *= where(far > _WIDEST_WAVE, 0.25, 1.0)
    loss = where(law == _PARABOLA, skewed_loss, where(law == _LOGNORMAL, lognormal_loss, landing_loss))
    return side * value, where(law >= _WAVE, _FITTED, _next_law(near, far, loss))


@inlined
def _uncut(down: float, up: float, skew: float, z: float) -> tuple[float, bool]:
    """The skewed normal, and whether a face is so near that it needs fitting."""
    bend = abs(skew)
    slope = sqrt(1.0 - 2.0 * bend * bend)
    short, long = where(skew < 0.0, up, down) - bend, where(skew < 0.0, down, up)
    fits = (short >= _FAR_NORMAL) | ((short >= _KEPT_NORMAL) & (slope * slope < 4.0 * _SHORT * bend * short))
    needy = (not fits) | (long < _FAR_NORMAL * (1.0 + bend * _FAR_NORMAL)) | (abs(z) > _FAR_NORMAL * _SHORT)
    return slope * z + skew * (z * z - 1.0), needy


@for_one_path
def fit_skewed_one(down: float, up: float, skew: float, inflow: float, z: float) -> float:
    """`fit_skewed` for one value."""
    value, needy = _uncut(down, up, skew, z)
    law = _first_law(down, up, inflow) if needy else _FITTED
    while law != _FITTED:
        value, law = _by_law(law, down, up, skew, inflow, z)
    return value


@inlined
def _fit_by(law: float, job: Job, down: Row, up: Row, skew: Row, inflow: Row, z: Row, fitted: Row, lanes: int) -> None:
    """Fit the lanes that are marked with one law, and mark each with its next."""
    marks, packed, ups, marked = spare_row(job, 0), spare_row(job, 1), spare_row(job, 2), 0
    skews, inflows, normals = spare_row(job, 3), spare_row(job, 4), spare_row(job, 5)
    for i in side_by_side(lanes):
        marked += marks[i] == law
    count = list_marked(job, lanes if marked else 0, law)
    pack_lanes(job, down, packed, count)
    pack_lanes(job, up, ups, count)
    pack_lanes(job, skew, skews, count if law == _PARABOLA else 0)
    pack_lanes(job, inflow, inflows, count)
    pack_lanes(job, z, normals, count)
    for k in side_by_side(count):
        packed[k], ups[k] = _by_law(law, packed[k], ups[k], skews[k], inflows[k], normals[k])
    unpack_lanes(job, packed, fitted, count)
    unpack_lanes(job, ups, marks, count)


FIT_SKEWED_SIGNATURE = types.void(JOB, ROW, ROW, ROW, ROW, ROW, ROW, INTEGER)


def fit_skewed(job: Job, down: Row, up: Row, skew: Row, inflow: Row, z: Row, fitted: Row, lanes: int) -> None:
    """`inflow` is for the nearer face's `landing_law`, or −1 if no path may land there. |skew| must be under 1/√2."""
    marks, marked = spare_row(job, 0), 0
    for i in side_by_side(lanes):
        fitted[i], needy = _uncut(down[i], up[i], skew[i], z[i])
        marks[i] = where(needy, 1.0, 0.0)
        marked += needy
    if marked == 0:
        return
    for i in side_by_side(lanes):
        marks[i] *= _first_law(down[i], up[i], inflow[i])
    _fit_by(_PARABOLA, job, down, up, skew, inflow, z, fitted, lanes)
    _fit_by(_LANDING, job, down, up, skew, inflow, z, fitted, lanes)
    _fit_by(_LOGNORMAL, job, down, up, skew, inflow, z, fitted, lanes)
    _fit_by(_WAVE, job, down, up, skew, inflow, z, fitted, lanes)
    _fit_by(_FLAT, job, down, up, skew, inflow, z, fitted, lanes)
