"""Functions with no vector form. Each gets a loop of its own, so the rest of a step stays vectorised."""

import math

import numpy as np

from nsemgen.kernels.abi.primitives import copysign, inlined

LOWEST, HIGHEST, DENSITY, BENDS = range(4)  # a table's `aids`: its reach; its times to a unit; two for each cubic piece


@inlined
def _last_knot(times: np.ndarray, aids: np.ndarray, t: float) -> int:
    """The number of the last of a table's times that is not after `t`; −1 outside the table."""
    low, high, early = 0, len(times), t + 4e-16 * abs(t)  # rounding may leave a grid time just short of a table's
    if not aids[LOWEST] <= t <= aids[HIGHEST]:
        return -1
    guess = np.uint64(min(max(int((early - times[0]) * aids[DENSITY]), 0), high - 2))
    if times[guess] <= early < times[guess + np.uint64(1)]:  # as it is where the times are even
        return int(np.int64(guess))
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] <= early:
            low = middle
        else:
            high = middle
    return low


@inlined
def _between(value: float, a: float, b: float) -> float:
    """Rounding must not take a table past its own values, as below 0 under a root."""
    return min(max(value, min(a, b)), max(a, b))


@inlined
def look_up(times: np.ndarray, values: np.ndarray, slopes: np.ndarray, aids: np.ndarray, t: float) -> float:
    """The value at `t` of a table that is linear from each of its times to the next; NaN outside it."""
    k = _last_knot(times, aids, t)
    if k < 0:
        return math.nan
    value = values[k] + slopes[k] * max(t - times[k], 0.0)
    return _between(value, values[k], values[min(k + 1, len(times) - 1)])


@inlined
def look_up_cubic(
    times: np.ndarray, values: np.ndarray, slopes: np.ndarray, aids: np.ndarray, t: float, order: float
) -> float:
    """The same for a derivative, of order 0 to 3, of the cubic with these slopes at its times."""
    knot = _last_knot(times, aids, t)
    k = min(max(knot, 0), len(times) - 2)
    u, square, cube = max(t - times[k], 0.0), aids[BENDS + 2 * k], aids[BENDS + 2 * k + 1]
    if order == 0.0:
        value = values[k] + u * (slopes[k] + u * (square + u * cube))
        value = values[knot] if knot > k else _between(value, values[k], values[k + 1])
    elif order == 1.0:
        value = slopes[knot] if knot > k else slopes[k] + u * (2.0 * square + 3.0 * u * cube)
        value = _between(value, 0.0, 4.0 * ((values[k + 1] - values[k]) / (times[k + 1] - times[k])))
    else:
        value = 2.0 * square + 6.0 * u * cube if order == 2.0 else 6.0 * cube
    return math.nan if knot < 0 else value


@inlined
def next_knot(
    times: np.ndarray, values: np.ndarray, slopes: np.ndarray, aids: np.ndarray, t: float, way: float
) -> float:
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
