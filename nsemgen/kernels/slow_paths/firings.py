"""A slow path for leaps: how often a reaction fires, as its law's quantile at Φ(z).

The law has a `mean`, and the variance mean · (1 + `excess`). It is binomial for an excess in [−1, 0), Poisson for 0,
and negative binomial above. A wide one takes a Cornish-Fisher expansion and a rounding, as in Giles (2016). A narrow
one is summed, by Panjer's recursion P(k + 1)/P(k) = (mean + k · excess)/((1 + excess)(k + 1)).
"""

from numba import types

from nsemgen.kernels.abi.job import JOB, Job
from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    Row,
    fast_maximum,
    fast_minimum,
    floor,
    inlined,
    side_by_side,
    sqrt,
    where,
)
from nsemgen.kernels.math.vector import exp, log1p, normal_tail
from nsemgen.kernels.slow_paths.packing import list_marked, pack_lanes, spare_row, unpack_lanes

_WIDE = 10.0  # from this variance, and no more skew than a Poisson law has there, the expansion is right to 3·10⁻⁴
_MOST_EXCESS = 50.0  # it bounds the length of a sum. Only a step in which a rate grows 50-fold has more
_BELOW_ONE, _SPENT = 1.0 - 2.0**-42, 1e-200  # a sum must end, though rounding keeps it from 1


@inlined
def _expansion(mean: float, excess: float, variance: float, z: float) -> float:
    spread, skew, square = sqrt(variance), 1.0 + 2.0 * excess, z * z
    fourth = (1.0 + 6.0 * excess * (1.0 + excess)) * (square - 3.0) - 1.0  # less what the rounding adds
    third = z * (fourth * (1 / 24) - skew * skew * (2.0 * square - 5.0) * (1 / 36))
    return fast_maximum(floor(mean + (spread * z + skew * (square - 1.0) * (1 / 6) + third / spread + 0.5)), 0.0)


@inlined
def _trials(mean: float, excess: float) -> float:
    """Those of a binomial law, rounded up."""
    return -floor(mean / excess * (1.0 - 2.0**-46) + 1e-9)


@inlined
def _sum_packed(job: Job, lanes: int) -> None:
    """Spare rows 1 to 3 hold the mean, the excess and z. Row 5 gets the count, or the failures if most trials fire."""
    first, slope, left = spare_row(job, 1), spare_row(job, 2), spare_row(job, 3)
    term, count = spare_row(job, 4), spare_row(job, 5)
    for i in side_by_side(lanes):
        is_flipped, trials = slope[i] < -0.5, fast_maximum(_trials(first[i], slope[i]), 1.0)
        mean = where(is_flipped, fast_maximum(trials - first[i], 0.0), first[i])
        excess = where(is_flipped, -fast_minimum(mean / trials, _BELOW_ONE), fast_minimum(slope[i], _MOST_EXCESS))
        term[i] = exp(-mean * where(abs(excess) < 1e-12, 1.0, log1p(excess) / excess))
        left[i] = _BELOW_ONE * normal_tail(where(is_flipped, left[i], -left[i])) - term[i]
        scale = 1.0 / (1.0 + excess)
        first[i], slope[i], count[i] = mean * scale, excess * scale, 0.0
    k, going = 0.0, lanes
    while going:
        going, share = 0, 1.0 / (k + 1.0)
        for i in side_by_side(lanes):
            following = term[i] * (first[i] + k * slope[i]) * share
            goes = (left[i] > 0.0) & (following > _SPENT)
            term[i] = where(goes, following, 0.0)
            left[i] -= following
            count[i] += where(goes, 1.0, 0.0)
            going += goes & (left[i] > 0.0)
        k += 1.0


FIRINGS_SIGNATURE = types.void(JOB, ROW, ROW, ROW, ROW, INTEGER)


def firings(job: Job, mean: Row, excess: Row, z: Row, count: Row, lanes: int) -> None:
    """A mean that is 0, negative or NaN gives 0."""
    marks, marked, flipped = spare_row(job, 0), 0, 0
    for i in side_by_side(lanes):
        s, fires = fast_minimum(excess[i], _MOST_EXCESS), mean[i] > 0.0
        variance, skew = mean[i] * (1.0 + s), fast_maximum(1.0 + 2.0 * s, 1.0)
        is_narrow = fires & (variance < _WIDE * skew * skew)
        count[i], marks[i] = where(fires, _expansion(mean[i], s, variance, z[i]), 0.0), where(is_narrow, 1.0, 0.0)
        marked += is_narrow
        flipped += is_narrow & (s < -0.5)
    if marked:
        packed = list_marked(job, lanes, 1.0)
        pack_lanes(job, mean, spare_row(job, 1), packed)
        pack_lanes(job, excess, spare_row(job, 2), packed)
        pack_lanes(job, z, spare_row(job, 3), packed)
        _sum_packed(job, packed)
        unpack_lanes(job, spare_row(job, 5), count, packed)
    for i in side_by_side(lanes if flipped else 0):
        rest = fast_maximum(_trials(mean[i], excess[i]), 1.0) - count[i]
        count[i] = where((marks[i] != 0.0) & (excess[i] < -0.5), fast_maximum(rest, 0.0), count[i])
