"""Mending passes for noise that is a power of the distance to one face.

Each turns a normal z into the factor by which that distance changes. The factor is never negative, its mean is 1,
and its standard deviation is |spread|, however large that is. It rises with spread · z.
"""

from numba import types

from nsemgen.kernels.abi.job import JOB, Job
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    Row,
    copysign,
    fast_maximum,
    fast_minimum,
    for_one_path,
    inlined,
    side_by_side,
    sqrt,
    where,
)
from nsemgen.kernels.math.vector import exp, least_normal_tail, log_of_normal, normal_tail
from nsemgen.kernels.mending.packing import list_marked, pack_lanes, spare_row, unpack_lanes

LARGEST_SPREAD = 1e100
LARGEST_NORMAL = 12.0  # the generator stays within 11; only a user's own increments go further
_NEARLY_NORMAL = 0.125  # under this spread, a lognormal's first two Hermite terms are nearly all of it


@inlined
def lognormal_factor(spread: float, z: float) -> float:
    """The exact law of geometric Brownian motion, for a spread that is not near 0."""
    variance = log_of_normal(1.0 + spread * spread)
    return exp(fast_minimum(0.5 * LARGEST_NORMAL**2, sqrt(variance) * z - 0.5 * variance))


@inlined
def exponential_factor(spread: float, z: float) -> float:
    """An atom at 0 and an exponential tail, for a spread of 1 or more."""
    positive = 2.0 / (1.0 + spread * spread)
    return fast_maximum(0.0, log_of_normal(positive / normal_tail(fast_minimum(LARGEST_NORMAL, z)))) / positive


@inlined
def _parabola_factor(s: float, z: float) -> float:
    bend = 0.5 * s * s
    return 1.0 + (s * sqrt(1.0 - bend) * z + bend * (z * z - 1.0))


@inlined
def _square_factor(s: float, z: float) -> float:
    centre = sqrt(1.0 - 0.5 * s * s)
    share = 1.0 / (1.0 + centre)
    return fast_maximum(0.0, centre + s * z * (sqrt(2.0 * centre * share) + 0.5 * share * s * z))


@for_one_path
def proportional_factor_one(spread: float, z: float) -> float:
    """`proportional_factor` for one value."""
    if abs(spread) > _NEARLY_NORMAL:
        return lognormal_factor(fast_minimum(LARGEST_SPREAD, abs(spread)), copysign(1.0, spread) * z)
    return _parabola_factor(spread, z)


@for_one_path
def root_factor_one(spread: float, z: float) -> float:
    """`root_factor` for one value."""
    if abs(spread) > 1.0:
        return exponential_factor(fast_minimum(LARGEST_SPREAD, abs(spread)), copysign(1.0, spread) * z)
    return _square_factor(spread, z)


@inlined
def _pack_wide(job: Job, spread: Row, z: Row, lanes: int) -> int:
    """Pack the marked lanes, mirrored so that their spreads are positive, into spare rows 1 and 2."""
    count, spreads, normals = list_marked(job, lanes, 1.0), spare_row(job, 1), spare_row(job, 2)
    pack_lanes(job, spread, spreads, count)
    pack_lanes(job, z, normals, count)
    for k in side_by_side(count):
        spreads[k], normals[k] = fast_minimum(LARGEST_SPREAD, abs(spreads[k])), copysign(1.0, spreads[k]) * normals[k]
    return count


PROPORTIONAL_FACTOR_SIGNATURE = ROOT_FACTOR_SIGNATURE = types.void(JOB, ROW, ROW, ROW, INTEGER)


def proportional_factor(job: Job, spread: Row, z: Row, factor: Row, lanes: int) -> None:
    """For noise in proportion to the distance: Milstein's parabola, or else a lognormal. It never reaches 0."""
    marks, marked = spare_row(job, 0), 0
    for i in side_by_side(lanes):
        wide = abs(spread[i]) > _NEARLY_NORMAL
        factor[i], marks[i] = _parabola_factor(spread[i], z[i]), where(wide, 1.0, 0.0)
        marked += wide
    if 2 * marked > lanes:  # packing would cost more than it spares
        for i in side_by_side(lanes):
            size, normal = fast_minimum(LARGEST_SPREAD, abs(spread[i])), copysign(1.0, spread[i]) * z[i]
            factor[i] = where(marks[i] != 0.0, lognormal_factor(size, normal), factor[i])
    elif marked:
        count, spreads, normals = _pack_wide(job, spread, z, lanes), spare_row(job, 1), spare_row(job, 2)
        for k in side_by_side(count):
            spreads[k] = lognormal_factor(spreads[k], normals[k])
        unpack_lanes(job, spreads, factor, count)


def root_factor(job: Job, spread: Row, z: Row, factor: Row, lanes: int) -> None:
    """For square-root noise: the two laws of Andersen's QE scheme (2008), a squared normal or else an atom and a tail.

    They meet at a spread of 1, which a CIR process passes only if it can reach its face. So no other lands there.
    """
    marks, marked = spare_row(job, 0), 0
    for i in side_by_side(lanes):
        wide = abs(spread[i]) > 1.0
        factor[i] = where(wide, 0.0, _square_factor(spread[i], z[i]))
        marked += wide
    for i in side_by_side(lanes if marked else 0):
        s = spread[i]  # most of those lanes are plainly on the atom
        tail = least_normal_tail(fast_maximum(copysign(1.0, s) * z[i], 0.0))
        marks[i] = where((abs(s) > 1.0) & (not (1.0 + s * s) * tail > 2.0), 1.0, 0.0)
    if marked:
        count, spreads, normals = _pack_wide(job, spread, z, lanes), spare_row(job, 1), spare_row(job, 2)
        for k in side_by_side(count):
            spreads[k] = exponential_factor(spreads[k], normals[k])
        unpack_lanes(job, spreads, factor, count)
