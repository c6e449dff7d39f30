"""Slow paths for noise that is a power of the distance to one face.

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
from nsemgen.kernels.math.vector import exp, log_of_normal, normal_tail
from nsemgen.kernels.slow_paths.packing import list_marked, pack_lanes, spare_row, unpack_lanes

LARGEST_SPREAD = 1e100
LARGEST_NORMAL = 12.0  # the generator stays within 11; only a user's own increments go further
_NEARLY_NORMAL = 0.125  # under this spread, a lognormal's first two Hermite terms are nearly all of it
_KNEE = 0.35  # fitted: CIR's stationary distribution function is then right to about 0.005, however near the face
_DEEPEST, _TINY = -230.0, 1e-300  # a factor under exp of the first is 0, so that no product of states is subnormal


@inlined
def lognormal_factor(spread: float, z: float) -> float:
    """The exact law of geometric Brownian motion, for a spread that is not near 0."""
    variance = log_of_normal(1.0 + spread * spread)
    return exp(fast_minimum(0.5 * LARGEST_NORMAL**2, sqrt(variance) * z - 0.5 * variance))


@inlined
def landing_law(spread: float, inflow: float) -> tuple[float, float, float, float]:
    """For a spread of 1 or more: a `knee`; the chance and the scale of an exponential tail past it; and a `power`.

    Under the knee the distribution function goes as that power, as a CIR process's does next to its face. `inflow` is
    the share of the mean that the drift brought from the face. With none, all that lies under the knee is an atom.
    """
    # The unit is the scale of CIR's chi-squared law. The two moments give a quadratic in the chance over the mean.
    unit = spread * spread / (2.0 - inflow)
    mean, knee = 1.0 / unit, _KNEE * inflow
    power = inflow * mean
    both = knee / ((1.0 + power) * (2.0 + power))
    first, second = both * (2.0 + power), both * (1.0 + power)
    rest = 1.0 - first * inflow
    square = knee * second + first * (first - knee)
    linear = 2.0 - inflow + mean - knee * second * inflow + 2.0 * rest * (2.0 * first - knee)
    over_chance = (linear + sqrt(linear * linear - 16.0 * square * rest * rest)) / (4.0 * rest * rest)
    return knee * unit, fast_minimum(mean / over_chance, 1.0), (rest * over_chance - first) * unit, power


@inlined
def landing_factor(knee: float, chance: float, scale: float, power: float, z: float) -> float:
    """A value of that law."""
    tail = normal_tail(fast_minimum(LARGEST_NORMAL, z))
    is_past = tail <= chance
    depth = log_of_normal(where(is_past, tail, 1.0 - tail + _TINY) / where(is_past, chance, 1.0 - chance))
    under = where(depth > _DEEPEST * power, knee * exp(depth / power), 0.0)
    return where(is_past, knee - scale * depth, fast_minimum(under, knee))


@inlined
def _lognormal(spread: float, z: float) -> float:
    return lognormal_factor(fast_minimum(LARGEST_SPREAD, abs(spread)), copysign(1.0, spread) * z)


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
    return _lognormal(spread, z) if abs(spread) > _NEARLY_NORMAL else _parabola_factor(spread, z)


@for_one_path
def root_factor_one(spread: float, inflow: float, z: float) -> float:
    """`root_factor` for one value."""
    if abs(spread) > 1.0:
        knee, chance, scale, power = landing_law(fast_minimum(LARGEST_SPREAD, abs(spread)), inflow)
        return landing_factor(knee, chance, scale, power, copysign(1.0, spread) * z)
    return _square_factor(spread, z)


PROPORTIONAL_FACTOR_SIGNATURE = types.void(JOB, ROW, ROW, ROW, INTEGER)
ROOT_FACTOR_SIGNATURE = types.void(JOB, ROW, ROW, ROW, ROW, INTEGER)


def proportional_factor(job: Job, spread: Row, z: Row, factor: Row, lanes: int) -> None:
    """For noise in proportion to the distance: Milstein's parabola, or else a lognormal. It never reaches 0."""
    marks, spreads, normals, marked = spare_row(job, 0), spare_row(job, 1), spare_row(job, 2), 0
    for i in side_by_side(lanes):
        wide = abs(spread[i]) > _NEARLY_NORMAL
        factor[i], marks[i] = _parabola_factor(spread[i], z[i]), where(wide, 1.0, 0.0)
        marked += wide
    if 2 * marked > lanes:  # packing would cost more than it spares
        for i in side_by_side(lanes):
            factor[i] = where(marks[i] != 0.0, _lognormal(spread[i], z[i]), factor[i])
    elif marked:
        count = list_marked(job, lanes, 1.0)
        pack_lanes(job, spread, spreads, count)
        pack_lanes(job, z, normals, count)
        for k in side_by_side(count):
            spreads[k] = _lognormal(spreads[k], normals[k])
        unpack_lanes(job, spreads, factor, count)


def root_factor(job: Job, spread: Row, inflow: Row, z: Row, factor: Row, lanes: int) -> None:
    """For square-root noise: a squared normal, as in Andersen's QE scheme (2008), or else the `landing_law`.

    They meet at a spread of 1, which a CIR process passes only if it can reach its face. So no other lands there.
    """
    marks, marked = spare_row(job, 0), 0
    for i in side_by_side(lanes):
        wide = abs(spread[i]) > 1.0
        factor[i], marks[i] = _square_factor(spread[i], z[i]), where(wide, 1.0, 0.0)
        marked += wide
    if marked == 0:
        return
    count, knees, chances = list_marked(job, lanes, 1.0), spare_row(job, 1), spare_row(job, 2)
    scales, powers, normals = spare_row(job, 3), spare_row(job, 4), spare_row(job, 5)
    pack_lanes(job, spread, scales, count)
    pack_lanes(job, inflow, powers, count)
    pack_lanes(job, z, normals, count)
    for k in side_by_side(count):
        normals[k] *= copysign(1.0, scales[k])
        knees[k], chances[k], scales[k], powers[k] = landing_law(
            fast_minimum(LARGEST_SPREAD, abs(scales[k])), powers[k]
        )
    for k in side_by_side(count):
        normals[k] = landing_factor(knees[k], chances[k], scales[k], powers[k], normals[k])
    unpack_lanes(job, normals, factor, count)
