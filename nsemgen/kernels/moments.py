"""Streaming statistics: fold a block of paths into a running mean, variance and range."""

import math

from numba import types

from nsemgen.kernels.job import FIRST_STATE_ROW, JOB, Job, row
from nsemgen.kernels.primitives import (
    INTEGER,
    Row,
    floats_at,
    inlined_sum,
    maximum,
    minimum,
    offset,
    running_max,
    running_min,
)


@inlined_sum
def _sums_about(values: Row, lanes: int, centre: float) -> tuple[float, float]:
    first, second = 0.0, 0.0
    for i in range(lanes):
        gap = values[i] - centre
        first += gap
        second += gap * gap
    return first, second


ADD_MOMENTS_SIGNATURE = types.void(JOB, INTEGER)


def add_moments(job: Job, save: int) -> None:
    """Update the mean, sum of squared deviations, minimum and maximum of each output at one time."""
    lanes, earlier = job.lanes, job.block_start
    share = lanes / (earlier + lanes)
    for output in range(job.outputs):
        values = row(job, FIRST_STATE_ROW + output)
        # Sums about a member of the block lose at most a factor of its size to cancellation.
        centre = values[0] if abs(values[0]) < math.inf else 0.0
        first, second = _sums_about(values, lanes, centre)
        mean, squares = centre + first / lanes, maximum(second - first * (first / lanes), 0.0)
        low, high = math.inf, -math.inf
        if second < math.inf:
            for i in range(lanes):
                low, high = running_min(low, values[i]), running_max(high, values[i])
        else:
            for i in range(lanes):
                low, high = minimum(low, values[i]), maximum(high, values[i])

        total = offset(floats_at(job.moments), 4 * (save * job.outputs + output))
        if earlier > 0:
            gap = mean - total[0]
            mean = total[0] + gap * share if abs(gap) < math.inf else total[0] + mean
            squares += total[1] + gap * gap * earlier * share
            low, high = minimum(low, total[2]), maximum(high, total[3])
        total[0], total[1], total[2], total[3] = mean, squares, low, high
