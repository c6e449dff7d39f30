"""Functions with no vector form. Each gets a loop of its own, so the rest of a step stays vectorised."""

import math

import numpy as np

from nsemgen.kernels.primitives import inlined

# A time may miss the end of a table by this share of the table's size, through rounding.
_TABLE_SLACK = 1e-12


@inlined
def look_up(times: np.ndarray, values: np.ndarray, slopes: np.ndarray, t: float) -> float:
    """The value at `t` of a table that is linear from each of its times to the next; NaN outside it."""
    low, high = 0, len(times)
    slack = _TABLE_SLACK * max(abs(times[0]), abs(times[high - 1]))
    if not times[0] - slack <= t <= times[high - 1] + slack:
        return math.nan
    while high - low > 1:
        middle = (low + high) >> 1
        # A grid time that rounding left just short of a table's time counts as that time.
        if times[middle] <= t + 4e-16 * abs(t):
            low = middle
        else:
            high = middle
    return values[low] + slopes[low] * max(t - times[low], 0.0)


@inlined
def next_knot(times: np.ndarray, values: np.ndarray, slopes: np.ndarray, t: float, way: float) -> float:
    """The first of a table's times after `t`, or before it if `way` is negative; NaN if there is none."""
    low, high = -1, len(times)
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] < t or (times[middle] == t and way >= 0.0):
            low = middle
        else:
            high = middle
    index = low if way < 0.0 else high
    return float(times[index]) if 0 <= index < len(times) else math.nan


@inlined
def modulo(a: float, b: float) -> float:
    """The exact remainder, with the sign of `b`."""
    return a % b
