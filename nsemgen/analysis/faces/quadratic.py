"""Find the quadratic quantities that polynomial drift and noise conserve, such as a norm or an energy."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
import sympy as sp

from nsemgen.analysis.faces.conservation import Coefficients, null_space
from nsemgen.model.conserved import changes_of, random_points
from nsemgen.model.rules import ABSORB, REFLECT
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import coefficients, connected, expanded
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.numeric import Values, evaluate

MOST_STATES = 12  # that depend on one another
_MOST_WITH_PARAMETERS = 27  # monomials, as six states have


def quadratic_invariants(system: System) -> list[sp.Expr]:
    """Those that follow neither from linear laws nor from the quantities that the model names. Each is exact."""
    ruled = {face.index for face in system.faces if face.rule in (REFLECT, ABSORB)}
    formulas = {i: [f, *system.noise[i].values()] for i, f in enumerate(system.drift) if f != 0 or system.noise[i]}
    index = {x: i for i, x in enumerate(system.states)}

    def links(i: int) -> set[int]:
        return {i, *(index[s] for formula in formulas[i] for s in formula.free_symbols if s in index)}

    usable = (
        i
        for i, each in formulas.items()
        if i not in ruled
        and all(not f.has(system.time, *system.inputs) and f.is_polynomial(*system.states) for f in each)
    )
    blocks = (block for block in connected(usable, links) if 1 < len(block) <= MOST_STATES)
    return [quantity for block in blocks for quantity in _in_block(system, block)]


def _in_block(system: System, block: list[int]) -> list[sp.Expr]:
    states = [system.states[i] for i in block]
    pairs = list(combinations_with_replacement(range(len(block)), 2))
    points = random_points(system, {}, len(pairs) + 3 * len(block))
    points |= {p: np.full_like(points[p], points[p][0]) for p in system.parameters}
    if not _may_have_any(system, block, pairs, points):
        return []

    shapes = [*states, *(states[a] * states[b] for a, b in pairs)]
    rows: dict[int, Coefficients] = {
        k: {
            (cause, shape): coefficient
            for cause, terms in changes_of(system, monomial)
            for shape, coefficient in coefficients(sp.Add(*terms), system.variables).items()
        }
        for k, monomial in enumerate(shapes)
    }
    found = [
        expanded(sp.Add(*(w * shapes[k] for k, w in law.items())))
        for law in null_space(system, rows, _MOST_WITH_PARAMETERS)
    ]
    linear = [each for each in found if sp.Poly(each, *states).total_degree() == 1]
    kept = [*linear, *(each for each in system.conserved if each.free_symbols & set(states))]
    known = len(kept)
    for each in (each for each in found if each not in linear):
        kept += [each] * (_rank([*kept, each], states, points) > _rank(kept, states, points))
    return [sp.fraction(sp.together(each))[0].expand() for each in kept[known:]]


def _may_have_any(system: System, block: list[int], pairs: list[tuple[int, int]], points: Values) -> bool:
    """A look at some points, which spares the algebra for nearly every model."""
    count, (a, b) = len(next(iter(points.values()))), np.array(pairs).T

    def column(formulas: list[sp.Expr]) -> np.ndarray:
        return np.array([np.broadcast_to(evaluate(formula, points), count) for formula in formulas]).T

    def changes(move: np.ndarray) -> np.ndarray:
        return np.hstack([move, x[:, a] * move[:, b] + x[:, b] * move[:, a]])

    x, rows = column([system.states[i] for i in block]), []
    drift = changes(column([system.drift[i] for i in block]))
    for j in {j for i in block for j in system.noise[i]}:
        g = column([system.noise[i].get(j, sp.S.Zero) for i in block])
        drift[:, len(block) :] += g[:, a] * g[:, b]
        rows.append(changes(g))
    matrix = np.vstack([drift, *rows])
    if not np.isfinite(matrix).all():
        return True
    laws = len(block) - _numeric_rank(matrix[:, : len(block)])
    return matrix.shape[1] - _numeric_rank(matrix) > laws + laws * (laws + 1) // 2 or _is_badly_scaled(matrix)


def _is_badly_scaled(matrix: np.ndarray) -> bool:
    sizes = np.abs(matrix).max(axis=0)
    return bool(sizes.max() > 1e6 * sizes[sizes > 0].min(initial=np.inf))


def _numeric_rank(matrix: np.ndarray) -> int:
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(matrix, tol=1e-11))


def _rank(quantities: list[sp.Expr], states: list[sp.Symbol], points: Values) -> int:
    """How many of them are independent functions."""
    point = {symbol: values[0] for symbol, values in points.items()}
    slopes = [[float(evaluate(derivative(each, x), point)) for x in states] for each in quantities]
    return _numeric_rank(np.nan_to_num(slopes)) if quantities else 0
