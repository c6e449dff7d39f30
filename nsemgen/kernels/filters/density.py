"""The transition density of one state, move by move. Where Laplace's method is in doubt, it is solved for.

The forward equation becomes a chain on a mesh of its own for each move, with nodes at the move's two ends and at any
face in reach. The mesh and the time step are halved twice, and Richardson's rule takes out the errors in h² and h⁴.
"""

import math
from typing import Any

import numpy as np
from numba import types

from nsemgen.kernels.abi.job import copy
from nsemgen.kernels.abi.primitives import Row, called, floats_at, inlined, offset
from nsemgen.kernels.filters.likeliest_path import MOVES, Moves, by_likeliest_path, formulas_at
from nsemgen.kernels.filters.switching import next_stop

_MOST_CELLS = 1200
_ROOM = 4 * _MOST_CELLS + 8
_MESH, _POINTS, _DOWN, _UP, _PIVOT, _MASS, _TERM, _MARKS = 64 + _ROOM * np.arange(8, dtype=np.int64)
MEMORY = int(_MARKS) + 16
_NEGLIGIBLE, _ENOUGH = 2e-6, 2e-5  # errors: of Laplace's method; and on a mesh, where the estimate is far too high
_LEAST_SHARP, _MOST_SHARP = 3.0, 25.0  # cells to a standard deviation, which must be as many as the move is long
_LARGE = 0.01  # past this an estimate on meshes was seen to be up to four times too low
_FAR_OUT = 100.0  # no mesh does better on a move whose log-density is below minus this
_NEAREST = 1e-6  # the last node before a face, as a share of the distance to it
# exp(z) to the fifth order, as a sum of the powers 1 to 5 of 1/(1 − γz). It damps what is fast.
_GAMMA = 0.2780538411364523
_SHARES: Any = np.linalg.solve(
    [[math.comb(m + order, order) * _GAMMA**order for m in range(5)] for order in range(5)],
    [1, 1, 1 / 2, 1 / 6, 1 / 24],
)


@inlined
def _array(m: Moves, place: int) -> Row:
    return offset(floats_at(m.memory), place)


@inlined
def _next_stop(m: Moves, t: float, end: float) -> float:
    return next_stop(m.switch, m.parameters, offset(_array(m, _MARKS), 8), t, end)


@inlined
def _fineness(m: Moves, move: Row, x: float, sharp: float) -> tuple[float, float, float]:
    """Cells for each unit of x; and the most of |f|/σ², and 1/σ, during the move."""
    push, inverse, t, end = 0.0, 0.0, move[0], move[0] + move[1]
    while t < end:
        stop = _next_stop(m, t, end)
        for part in range(3 if m.is_timed else 1):
            here = formulas_at(m, m.coefficients, t + (0.5 + 0.499 * (part - m.is_timed)) * (stop - t), x)
            if here[1] > 0.0:
                push, inverse = max(push, abs(here[0]) / here[1]), max(inverse, 1.0 / math.sqrt(here[1]))
        t = stop
    to_face = min(x - m.low, m.high - x)
    grading = 0.5 / to_face if to_face > 0.0 else 0.0
    return sharp * (inverse / math.sqrt(move[1]) + grading) + _LEAST_SHARP * push, push, inverse


@inlined
def _march(m: Moves, move: Row, x: float, end: float, sharp: float, count: int) -> int:
    """Add nodes from x towards `end`. Towards a face, stop where a path is too unlikely to go there and back."""
    mesh, way, is_outward = _array(m, _MESH), 1.0 if end > x else -1.0, end != move[2] and end != move[3]
    nearest = _NEAREST * min(abs(end - x), 1.0 / _fineness(m, move, x, sharp)[0])
    climbed, gone, enough = 0.0, 0.0, 19.0 + 0.25 * sharp * sharp
    _, push, inverse = _fineness(m, move, x, sharp)
    staying = (
        0.5 * move[1] * (push / inverse) ** 2 if inverse > 0.0 else 0.0
    )  # what it costs to hold out against the drift
    while x != end and count < _MOST_CELLS:
        if x == m.low or x == m.high:  # the mesh leaves a face as it would come to it
            cell = max(_NEAREST * min(abs(end - x), _reach_from_face(m, move, x)), 4e-16 * abs(x))
        else:
            fineness, push, inverse = _fineness(m, move, x, sharp)
            cell = min(1.0 / fineness, abs(end - x)) if fineness > 0.0 else 0.0
            while 2.0 * cell < abs(end - x) and _fineness(m, move, x + way * cell, sharp)[0] * cell > 4.0:
                cell *= 0.5
            if m.features:  # a node there shows a narrow one
                ahead = formulas_at(m, m.features, move[0], x + 0.01 * way * cell)[0 if way > 0.0 else 1] + 0.01 * cell
                cell = ahead if ahead < 1.3 * cell else cell
            is_uphill = way * formulas_at(m, m.coefficients, move[0] + 0.5 * move[1], x)[0] < 0.0
            climbed, gone = climbed + (2.0 * push * cell if is_uphill else 0.0), gone + inverse * cell
        if not 0.0 < cell < math.inf:
            return _MOST_CELLS
        is_last = abs(end - x) < max(1.3 * cell, 1e-13 * abs(x)) or (
            abs(end - x) < nearest and (end == m.low or end == m.high)
        )
        x = end if is_last else x + way * cell
        mesh[count], count = x, count + 1
        if is_outward and max(climbed, 2.0 * gone * gone / move[1] - staying) > enough:
            break
    return count


@inlined
def _reach_from_face(m: Moves, move: Row, x: float) -> float:
    here = formulas_at(m, m.coefficients, move[0], x)
    return abs(here[0]) * move[1] + math.sqrt(here[1] * move[1]) + abs(move[3] - move[2])


@called
def _lay_mesh(m: Moves, move: Row, sharp: float) -> None:
    """The marks get the number of nodes, and the numbers of those at the move's start and end."""
    mesh, marks, low, high = _array(m, _MESH), _array(m, _MARKS), min(move[2], move[3]), max(move[2], move[3])
    mesh[0], count, x, lower, upper = low, np.int64(1), low, np.int64(0), np.int64(0)
    is_apart = (high - low) * _fineness(m, move, low, sharp)[0] > 1e-7 or low == m.low or high == m.high
    for stretch in range(3):
        end = m.low if stretch == 0 else (high if is_apart else low) if stretch == 1 else m.high
        count, x = _march(m, move, x, end, sharp, count), end if stretch else low
        for k in range(count >> 1 if stretch == 0 else 0):
            mesh[k], mesh[count - 1 - k] = mesh[count - 1 - k], mesh[k]
        lower, upper = count - 1 if stretch == 0 else lower, count - 1 if stretch == 1 else upper
    marks[0], marks[1], marks[2] = count, lower if move[2] == low else upper, upper if move[2] == low else lower


@inlined
def _factorise(m: Moves, count: int, t: float, k: float) -> None:
    """The chain's rates at a time, times γk, and the pivots of I − γkQ. An end that is no face keeps what it gets."""
    nodes, down, up, pivot = _array(m, _POINTS), _array(m, _DOWN), _array(m, _UP), _array(m, _PIVOT)
    for i in range(count):
        here = formulas_at(m, m.coefficients, t, nodes[i])
        left, right = nodes[i] - nodes[max(i - 1, 0)], nodes[min(i + 1, count - 1)] - nodes[i]
        weight = _GAMMA * k / (left + right)
        down[i] = weight * (here[1] / left - here[0]) if i else 0.0
        up[i] = weight * (here[1] / right + here[0]) if i < count - 1 else 0.0
    if nodes[0] != m.low or m.low_absorbs:
        up[0] = 0.0
    if nodes[count - 1] != m.high or m.high_absorbs:
        down[count - 1] = 0.0
    kept = 0.0  # with this, no pivot comes from a difference
    for i in range(count):
        kept = 1.0 + (down[i] * kept * pivot[i - 1] if i else 0.0)
        pivot[i] = 1.0 / (kept + up[i])


@inlined
def _flow_on(m: Moves, count: int) -> None:
    down, up, pivot = _array(m, _DOWN), _array(m, _UP), _array(m, _PIVOT)
    mass, term = _array(m, _MASS), _array(m, _TERM)
    copy(mass, term, count)
    for power in range(5):
        carried = 0.0
        for i in range(count):
            value = term[i] + carried
            term[i], carried = value * pivot[i], value * (up[i] * pivot[i])
        carried = 0.0
        for i in range(count - 1, -1, -1):
            term[i] = value = term[i] + carried
            carried = value * (down[i] * pivot[max(i - 1, 0)])
        for i in range(count):
            mass[i] = _SHARES[power] * term[i] + (mass[i] if power else 0.0)


@inlined
def _solve(m: Moves, move: Row, steps: int, parts: int) -> float:
    """The log-density with each cell and each step in so many parts. On a face that keeps paths, the log-chance."""
    mesh, marks, nodes, mass = _array(m, _MESH), _array(m, _MARKS), _array(m, _POINTS), _array(m, _MASS)
    cells, t = np.int64(marks[0]) - 1, move[0]
    count, end = cells * parts + 1, np.int64(marks[2]) * parts
    for cell in range(cells):
        for part in range(parts):
            nodes[cell * parts + part] = mesh[cell] + (mesh[cell + 1] - mesh[cell]) * part / parts
    nodes[count - 1] = mesh[cells]
    for i in range(count):
        mass[i] = 1.0 if i == np.int64(marks[1]) * parts else 1e-200  # no subnormal number slows the sweeps
    while t < move[0] + move[1]:
        stop = _next_stop(m, t, move[0] + move[1])
        own = parts * (1 + math.floor(steps * math.sqrt((stop - t) / move[1]) * (1.0 - 1e-6)))
        k = (stop - t) / own if m.switch else move[1] / own
        for step in range(own):
            if step == 0 or m.is_timed:
                _factorise(m, count, t + (step + 0.5) * k, k)
            _flow_on(m, count)
        t = stop
    if _array(m, _DOWN)[end] == 0.0 and _array(m, _UP)[end] == 0.0:
        return math.log(mass[end])
    return math.log(2.0 * mass[end] / (nodes[min(end + 1, count - 1)] - nodes[max(end - 1, 0)]))


@called
def _on_meshes(m: Moves, move: Row, result: Row) -> None:
    """Improve on a result, with ever sharper meshes for as long as that pays."""
    sharp, last_error, logs = _LEAST_SHARP, math.inf, offset(_array(m, _MARKS), 4)
    while sharp < _MOST_SHARP and not m.cancelled:
        _lay_mesh(m, move, sharp)
        cells = _array(m, _MARKS)[0]
        if not 2.0 < cells < _MOST_CELLS:
            return
        steps = math.floor(max(3.4 * sharp, 0.06 * cells))
        for level in range(3):
            logs[level] = _solve(m, move, steps, 1 << level)
        second = (4.0 * logs[2] - logs[1]) / 3.0
        fourth = second + (second - (4.0 * logs[1] - logs[0]) / 3.0) / 15.0
        error, last, earlier = abs(fourth - second), logs[2] - logs[1], logs[1] - logs[0]
        if not 3.0 * last * last < last * earlier:  # the errors do not yet fall as h², so the rule says little
            error = max(error, abs(last) / max(earlier / last - 1.0, 0.25) if last * earlier > 0.0 else abs(last))
        error = (error if error < _LARGE else 4.0 * error) if logs[2] > -400.0 else math.inf
        if error < result[1]:
            result[0], result[1] = fourth, error
        action = max(math.log(_fineness(m, move, move[3], 1.0)[0]) - fourth, 0.0)
        is_hopeless = cells > _MOST_CELLS / 4 and not error < 1.0
        if error < _ENOUGH * (1.0 + action * action / 30.0) or 0.25 * last_error < error < 0.01 or is_hopeless:
            return
        sharp, last_error = 2.0 * sharp, error if error == error else math.inf


@inlined
def _on_face(m: Moves, move: Row, result: Row) -> bool:
    """Settle a move that starts where paths stay, or that ends on a face with no noise which they cannot stay on."""
    for end in range(2):
        x = move[2 + end]
        if x == m.low or x == m.high:
            here = formulas_at(m, m.coefficients, move[0] + end * move[1], x)
            keeps = (m.low_absorbs if x == m.low else m.high_absorbs) or (here[0] == 0.0 and here[1] == 0.0)
            is_reached = m.low_mirrors if x == m.low else m.high_mirrors
            if (keeps and not end) or (end and here[1] == 0.0 and not (keeps and is_reached)):
                result[0], result[1] = 0.0 if keeps and move[2] == move[3] else -math.inf, 0.0
                return True
    return False


WEIGH_MOVES_SIGNATURE = types.void(MOVES)


def weigh_moves(m: Moves) -> None:
    """Give each move its result. Where both methods fail, that is Euler's, with an infinite error."""
    for k in range(m.count):
        move, result = offset(floats_at(m.moves), 4 * k), offset(floats_at(m.results), 2 * k)
        result[0], result[1] = math.nan, math.inf
        for c in range(m.covariates):
            floats_at(m.parameters)[m.covariates_at + c] = floats_at(m.held)[k * m.covariates + c]
        if m.cancelled or _on_face(m, move, result):
            continue
        if m.potential and _next_stop(m, move[0], move[0] + move[1]) == move[0] + move[1]:
            by_likeliest_path(m, move, result)
        if result[1] > _NEGLIGIBLE and not (result[0] < -_FAR_OUT and result[1] < -1e-4 * result[0]):
            _on_meshes(m, move, result)
        if not result[0] < math.inf:
            here = formulas_at(m, m.coefficients, move[0] + 0.5 * move[1], move[2])
            miss, variance = move[3] - move[2] - here[0] * move[1], here[1] * move[1]
            result[0], result[1] = -0.5 * (math.log(2.0 * math.pi * variance) + miss * miss / variance), math.inf
