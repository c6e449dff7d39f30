"""Functions with no vector form. Each gets a loop of its own, so the rest of a step stays vectorised."""

import math

import numpy as np

from nsemgen.kernels.abi.primitives import copysign, inlined

# A time may miss the end of a table by this share of the table's size, through rounding.
_TABLE_SLACK = 1e-12


@inlined
def _last_knot(times: np.ndarray, t: float) -> int:
    """The number of the last of a table's times that is not after `t`; −1 outside the table."""
    low, high = 0, len(times)
    slack = _TABLE_SLACK * max(abs(times[0]), abs(times[high - 1]))
    if not times[0] - slack <= t <= times[high - 1] + slack:
        return -1
    while high - low > 1:
        middle = (low + high) >> 1
        # A grid time that rounding left just short of a table's time counts as that time.
        if times[middle] <= t + 4e-16 * abs(t):
            low = middle
        else:
            high = middle
    return low


@inlined
def _between(value: float, a: float, b: float) -> float:
    """Rounding must not take a table past its own values, as below 0 under a root."""
    return min(max(value, min(a, b)), max(a, b))


@inlined
def look_up(times: np.ndarray, values: np.ndarray, slopes: np.ndarray, t: float) -> float:
    """The value at `t` of a table that is linear from each of its times to the next; NaN outside it."""
    k = _last_knot(times, t)
    if k < 0:
        return math.nan
    value = values[k] + slopes[k] * max(t - times[k], 0.0)
    return _between(value, values[k], values[min(k + 1, len(times) - 1)])


@inlined
def look_up_cubic(times: np.ndarray, values: np.ndarray, slopes: np.ndarray, t: float, order: float) -> float:
    """The same for a derivative, of order 0 to 3, of the cubic with these slopes at its times."""
    knot = _last_knot(times, t)
    k = min(max(knot, 0), len(times) - 2)
    width, u = times[k + 1] - times[k], max(t - times[k], 0.0)
    secant = (values[k + 1] - values[k]) / width
    square = (3.0 * secant - 2.0 * slopes[k] - slopes[k + 1]) / width
    cube = (slopes[k] + slopes[k + 1] - 2.0 * secant) / (width * width)
    if order == 0.0:
        value = values[k] + u * (slopes[k] + u * (square + u * cube))
        value = values[knot] if knot > k else _between(value, values[k], values[k + 1])
    elif order == 1.0:
        value = slopes[knot] if knot > k else slopes[k] + u * (2.0 * square + 3.0 * u * cube)
        value = _between(value, 0.0, 4.0 * secant)
    else:
        value = 2.0 * square + 6.0 * u * cube if order == 2.0 else 6.0 * cube
    return math.nan if knot < 0 else value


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
def gamma_function(u: float) -> float:
    """Γ(u)."""
    return math.gamma(u)


@inlined
def modulo(a: float, b: float) -> float:
    """The exact remainder, with the sign of `b`."""
    rest = np.fmod(a, b)
    if rest == 0.0:
        return copysign(0.0, b)
    return float(rest + b if (rest < 0.0) != (b < 0.0) else rest)
