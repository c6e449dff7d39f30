"""A slow path for the denominator: (1 − exp(−u))/u, by its series where u is small, as it is at a short step."""

import math

from numba import types

from nsemgen.kernels.abi.job import JOB, Job
from nsemgen.kernels.abi.primitives import INTEGER, ROW, Row, polynomial, side_by_side, where
from nsemgen.kernels.math.vector import expm1

_SERIES_REACH = 0.5  # within it, the first term left out is under 10⁻¹⁶
_RELAXING = tuple((-1) ** k / math.factorial(k + 1) for k in range(14))

RELAXED_SHARE_SIGNATURE = types.void(JOB, ROW, ROW, INTEGER)


def relaxed_share(job: Job, u: Row, share: Row, lanes: int) -> None:
    """φ(α, h)/h, for u = αh."""
    far = 0
    for i in side_by_side(lanes):
        share[i] = polynomial(u[i], _RELAXING)
        far += abs(u[i]) > _SERIES_REACH
    for i in side_by_side(lanes if far else 0):
        share[i] = where(abs(u[i]) > _SERIES_REACH, -expm1(-u[i]) / u[i], share[i])
