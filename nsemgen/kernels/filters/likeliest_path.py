"""The transition density of one state, by Laplace's method about the likeliest path.

In Lamperti's coordinate y the noise is 1 and the drift is μ. With V = (μ² + μ′)/2, that path has y″ = V′, and is found
by shooting. The result is exact where V is quadratic, as for Ornstein-Uhlenbeck and geometric Brownian motions, however
long the gap and however far out the value.
"""

import math
from typing import Any

import numpy as np
from numba import from_dtype

from nsemgen.kernels.abi.job import copy, record_of
from nsemgen.kernels.abi.primitives import Row, call, called, floats_at, inlined, offset

Moves = Any  # one record of MOVES_DTYPE
MOVES_DTYPE = record_of(
    # `coefficients` gives f and σ². `potential`, if there is one, gives σ, σ′, μ, V, V′ and V″.
    # `switch` gives the wait until the model switches, and `features` the way to the next sharp place on each side.
    "coefficients potential switch features parameters is_timed memory cancelled "
    # The covariates: how many, their place among the parameters, and their values in each move.
    "covariates covariates_at held "
    # Of each face: whether it absorbs, and whether paths may come back from it.
    "low_absorbs high_absorbs low_mirrors high_mirrors "
    # A table with a line for each move; and one for the logarithm of its density and the error of that.
    "count moves results",
    "low high time",  # the last is that at which the potential is taken
)
MOVES = from_dtype(MOVES_DTYPE)

_SIZE = 5  # a path's x, its speed in y, the slope of y in the first speed, that slope's speed, and its action
_POINT, _RESULTS, _PATH, _TRIAL, _SUM, _CHANGE = 8 * np.arange(6, dtype=np.int64)
_SIGMA, _SLANT, _MU, _V, _V1, _V2 = range(6)
_MOST_TURNS, _MOST_STEPS, _MOST_SHOTS = 24.0, 2048, 24
_SMALL_TERM, _MOST_FEATURES, _ASIDE = 1e-3, 8, 1e-3
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@inlined
def formulas_at(m: Moves, function: int, t: float, x: float) -> Row:
    """What one of the model's functions gives. It lasts until the next call."""
    point = offset(floats_at(m.memory), _POINT)
    point[0], point[1] = t, x
    call(function, (point, floats_at(m.parameters), offset(point, _RESULTS)))
    return offset(point, _RESULTS)


@inlined
def _next_terms(m: Moves, x: float, gap: float) -> tuple[float, float]:
    """Were the whole path at x: the expansion's next term, if the gap is short; and a bound on all the next terms."""
    here = formulas_at(m, m.potential, m.time, x)
    sigma, bend, middle = here[_SIGMA], here[_SIGMA] * here[_SLANT], here[_V2]
    variance = min(0.25 * gap, 0.5 / math.sqrt(max(middle, 1e-300)))
    reach = 0.5 * math.sqrt(variance)
    left = formulas_at(m, m.potential, m.time, x - sigma * reach + 0.5 * bend * reach * reach)[_V2]
    right = formulas_at(m, m.potential, m.time, x + sigma * reach + 0.5 * bend * reach * reach)[_V2]
    third, fourth = (right - left) / (2.0 * reach), (left - 2.0 * middle + right) / (reach * reach)
    error = gap * variance * variance * (abs(fourth) / 8.0 + third * third * variance * variance / 2.0)
    return -fourth * gap * gap * gap / 240.0, error if error == error else math.inf


@inlined
def _beyond_expansion(m: Moves, x: float, gap: float) -> float:
    """What V does within the reach of the paths that its series about x does not show, as a far barrier does."""
    here = formulas_at(m, m.potential, m.time, x)
    sigma, bend, value, slope, middle = here[_SIGMA], here[_SIGMA] * here[_SLANT], here[_V], here[_V1], here[_V2]
    spread = math.sqrt(min(0.25 * gap, 0.5 / math.sqrt(max(middle, 1e-300))))
    reach = 0.5 * spread
    left = formulas_at(m, m.potential, m.time, x - sigma * reach + 0.5 * bend * reach * reach)[_V2]
    right = formulas_at(m, m.potential, m.time, x + sigma * reach + 0.5 * bend * reach * reach)[_V2]
    fourth, total = (left - 2.0 * middle + right) / (reach * reach), 0.0
    for far in range(1, 5):
        y = far * spread
        low, high = x - sigma * y + 0.5 * bend * y * y, x + sigma * y + 0.5 * bend * y * y
        if m.low < min(low, high) and max(low, high) < m.high:
            both = formulas_at(m, m.potential, m.time, low)[_V]
            both += formulas_at(m, m.potential, m.time, high)[_V]
            total += abs(both - 2.0 * value - y * y * (middle + fourth * y * y / 12.0)) * math.exp(-0.5 * far * far)
    place, count = x - 5.0 * abs(sigma) * spread, 0
    while m.features and count < _MOST_FEATURES:  # a narrow one could lie between those points
        count += 1
        place += 1e-9 * abs(sigma) * spread
        place += formulas_at(m, m.features, m.time, place)[0]
        y = (place - x) / sigma
        if not abs(y) < 5.0 * spread:
            break
        for side in range(-1, 2):
            beside = formulas_at(m, m.potential, m.time, place + side * _ASIDE * sigma * spread)
            total += abs(beside[_V] - value - y * (slope + 0.5 * y * middle)) * math.exp(-0.5 * (y / spread) ** 2)
    return 0.4 * gap * total if total == total else math.inf


@called
def _shoot(m: Moves, x: float, speed: float, gap: float, steps: int) -> None:
    """Follow a path by the classical Runge-Kutta method. After its entries comes its x at half time."""
    memory, h = floats_at(m.memory), gap / steps
    path, trial, total, change = (
        offset(memory, _PATH),
        offset(memory, _TRIAL),
        offset(memory, _SUM),
        offset(memory, _CHANGE),
    )
    path[0], path[1], path[2], path[3], path[4] = x, speed, 0.0, 1.0, 0.0
    for step in range(steps):
        if 2 * step == steps:
            path[_SIZE] = path[0]
        copy(path, trial, _SIZE)
        copy(path, total, _SIZE)
        for stage in range(4):
            here = formulas_at(m, m.potential, m.time, trial[0])
            change[0], change[1], change[2] = here[_SIGMA] * trial[1], here[_V1], trial[3]
            change[3], change[4] = here[_V2] * trial[2], trial[1] * (0.5 * trial[1] - here[_MU]) + here[_V]
            weight, share = h / (3.0 if 0 < stage < 3 else 6.0), h * (1.0 if stage == 2 else 0.5)
            for k in range(_SIZE):
                total[k] += weight * change[k]
                trial[k] = path[k] + share * change[k]
        copy(total, path, _SIZE)


@inlined
def _aimed(m: Moves, x0: float, x1: float, gap: float, steps: int, speed: float) -> tuple[float, float]:
    """By Newton's method: the first speed of the path that ends at x1, and the log-density in y; or NaN."""
    path, change, best = offset(floats_at(m.memory), _PATH), 0.0, math.inf
    end = formulas_at(m, m.potential, m.time, x1)
    sigma, slant, mu = end[_SIGMA], end[_SLANT], end[_MU]
    for shot in range(_MOST_SHOTS):
        _shoot(m, x0, speed + change, gap, steps)
        miss = (x1 - path[0]) / sigma
        if not (abs(miss) < best and path[2] > 0.0 and m.low < path[0] < m.high):
            if shot == 0:
                break
            change = 0.5 * change
            continue
        speed, best, change = speed + change, abs(miss), miss / path[2]
        if best < 1e-5 * math.sqrt(gap):
            action = path[4] + (path[1] - mu) * miss * (1.0 + 0.5 * slant * miss)
            return speed + change, -action - 0.5 * math.log(path[2]) - _HALF_LOG_TWO_PI
    return speed, math.nan


@inlined
def _mirrored(face: float, x0: float, x1: float, noise: float, gap: float) -> float:
    """A bound on the share of the paths that meet a face."""
    return math.exp(-2.0 * abs((x0 - face) * (x1 - face) / noise) / gap)


@called
def by_likeliest_path(m: Moves, move: Row, result: Row) -> None:
    """A move is its time, its gap, and its two ends. The error is ∞ where the method does not serve."""
    gap, x0, x1 = move[1], move[2], move[3]
    result[0], result[1], m.time = math.nan, math.inf, move[0] + 0.5 * gap
    start = formulas_at(m, m.potential, m.time, x0)
    first, pull, turns = start[_SIGMA], start[_V1], math.sqrt(abs(start[_V2])) * gap + 1e-3
    adrift = start[_MU]  # the first speed of the path that takes no noise
    end = formulas_at(m, m.potential, m.time, x1)
    last, last_turns = end[_SIGMA], math.sqrt(abs(end[_V2])) * gap
    halfway = formulas_at(m, m.potential, m.time, 0.5 * (x0 + x1))[_SIGMA]
    if not (min(turns, last_turns) < _MOST_TURNS and turns + last_turns < _MOST_STEPS / 8 and first * last > 0.0):
        return
    distance, fade = (x1 - x0) * (1.0 / first + 4.0 / halfway + 1.0 / last) / 6.0, math.exp(-turns)
    speed = distance / gap * 2.0 * turns * fade / (1.0 - fade * fade) - pull * gap / turns * (1 - fade) / (1 + fade)
    steps, coarse, error = 2 + 2 * math.floor(2.0 * max(turns, last_turns)), math.nan, math.inf
    (early, at_first), (late, at_last) = _next_terms(m, x0, gap), _next_terms(m, x1, gap)
    expansion = max(at_first, at_last)
    if expansion > 1.0:
        return
    while steps <= _MOST_STEPS and error > 1e-7 + 0.01 * expansion:
        fine = math.nan
        for guess in range(2):
            speed, fine = _aimed(m, x0, x1, gap, steps, adrift if guess else speed)
            if fine == fine:
                break
        if fine == fine and coarse == coarse:
            result[0], error = fine + (fine - coarse) / 15.0 - math.log(abs(last)), abs(fine - coarse) / 30.0
        elif fine != fine and steps > 8.0 * (1.0 + max(turns, last_turns)):
            return
        coarse, steps = fine, 2 * steps
    term, bound = _next_terms(m, floats_at(m.memory)[_PATH + _SIZE], gap)
    bound, bend, most_turns = max(expansion, bound), early + late - 2.0 * term, max(turns, last_turns)
    if most_turns < 1.0 and bound < _SMALL_TERM:  # the term is nearly all that the expansion lacks
        result[0] += term + bend / 14.0
        bound = min(bound, (0.03 + 0.2 * most_turns * most_turns) * bound + 0.05 * abs(bend))
    error += bound + _beyond_expansion(m, floats_at(m.memory)[_PATH + _SIZE], gap)
    error += _mirrored(m.low, x0, x1, first * last, gap) if m.low_mirrors else 0.0
    error += _mirrored(m.high, x0, x1, first * last, gap) if m.high_mirrors else 0.0
    result[1] = error if error == error else math.inf
