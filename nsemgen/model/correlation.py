"""Correlated noise: checking a correlation matrix, and factoring it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.fields import sfield

from nsemgen.checks import name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.symbolic.algebra import expanded, is_zero, node_count
from nsemgen.symbolic.expressions import as_expression
from nsemgen.symbolic.numeric import Values, evaluate

_NEGLIGIBLE_PIVOT = sp.Rational(1, 10**14)
_MOST_EXACT_BITS = 48
# Cholesky's formulas grow fivefold with each channel unless they are cancelled. Small ones stay as they are, since
# cancelling would change the rounding of seeded paths. The other two limits keep the work to some seconds.
_MOST_PLAIN_CHANNELS, _MOST_TERMS, _MOST_NODES = 6, 60, 5000


def read_correlation(correlation: Any, channels: Sequence[str]) -> sp.ImmutableMatrix | None:
    """A symmetric matrix with a unit diagonal, from a matrix, a dict of pairs, or one number for two channels."""
    if correlation is None:
        return None
    d = len(channels)
    rows: Any
    if isinstance(correlation, Mapping):
        rows = _from_pairs(correlation, channels)
    elif isinstance(correlation, sp.MatrixBase | np.ndarray):
        rows = correlation.tolist()
    else:
        rows = correlation if isinstance(correlation, list | tuple) else [[1, correlation], [correlation, 1]]
    square = isinstance(rows, list | tuple) and len(rows) == d
    if not square or any(not isinstance(row, list | tuple | np.ndarray) or len(row) != d for row in rows):
        raise ModelError(f"The correlation must be {d} × {d}, for the channels {', '.join(channels)}.")
    matrix = sp.Matrix(d, d, [as_expression(entry, "The correlation") for row in rows for entry in row])
    for j in range(d):
        for k in range(j + 1):
            gap = matrix[j, k] - (1 if j == k else matrix[k, j])
            if not (abs(gap) < 1e-14 if gap.is_number else is_zero(gap)):
                raise ModelError(
                    "The correlation must be symmetric with 1 on its diagonal, but its entry for "
                    f"{channels[j]} and {channels[k]} is {matrix[j, k]}."
                )
            matrix[j, k] = 1 if j == k else matrix[k, j]
    return sp.ImmutableMatrix(matrix)


def _from_pairs(pairs: Mapping[Any, Any], channels: Sequence[str]) -> list[list[Any]]:
    given: dict[tuple[int, int], Any] = {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ModelError(f"A key of correlation must be a pair of channels, like ('dW1', 'dW2'), not {pair!r}.")
        names = [name_of(key, "correlation") for key in pair]
        for name in names:
            if name not in channels:
                raise ModelError(f"correlation names {name!r}, which is not a channel. {suggestion(name, channels)}")
        j, k = sorted(map(channels.index, names))
        if given.setdefault((j, k), value) != value:
            raise ModelError(f"correlation gives two values for {names[0]} and {names[1]}.")
    span = range(len(channels))
    return [[given.get((min(j, k), max(j, k)), int(j == k)) for k in span] for j in span]


def check_definite(correlation: sp.ImmutableMatrix, values: Values) -> None:
    """Refuse a correlation that is not positive semi-definite at these parameter values."""
    d = correlation.rows
    entries = np.broadcast_arrays(*(evaluate(entry, values) for entry in correlation.flat()))
    matrices = np.stack(entries, axis=-1).reshape(-1, d, d)
    lowest = np.linalg.eigvalsh(matrices)[:, 0] if np.isfinite(matrices).all() else np.array([np.nan])
    if not lowest.min() >= -1e-15 * d * d:
        raise ModelError(
            f"The correlation {np.round(matrices[lowest.argmin()], 6).tolist()} is not positive semi-definite: "
            f"it has the eigenvalue {lowest.min():.3g}. Its entries must lie in [-1, 1] and agree with each other."
        )


def mixing_factor(correlation: sp.ImmutableMatrix, order: Sequence[int]) -> sp.ImmutableMatrix:
    """L with L Lᵀ = correlation, by Cholesky's method. Channel order[k] is driven by columns 0 to k alone."""
    factor, cancelled = sp.zeros(len(order)), _cancelled_rests(correlation, order)
    for column, j in enumerate(order):
        rests = cancelled[column] if cancelled else _rests(correlation, factor, order, column)
        pivot = rests.pop(j)
        if pivot.is_number and pivot <= _NEGLIGIBLE_PIVOT:
            continue
        factor[j, column] = sp.sqrt(pivot if pivot.is_number or column == 1 else sp.Max(pivot, 0))
        for i, rest in rests.items():
            factor[i, column] = sp.Piecewise((rest / sp.sqrt(pivot), pivot > _NEGLIGIBLE_PIVOT), (0, True))
    return sp.ImmutableMatrix(factor)


def _rests(correlation: sp.ImmutableMatrix, factor: sp.Matrix, order: Sequence[int], column: int) -> dict[int, sp.Expr]:
    """What the earlier columns leave of each covariance with this column's channel."""
    j = order[column]
    rests = {i: correlation[i, j] - sum(factor[i, k] * factor[j, k] for k in range(column)) for i in order[column:]}
    if node_count(rests[j]) > _MOST_NODES and len(order) > _MOST_PLAIN_CHANNELS + 2:
        raise ModelError(
            f"The correlation of {len(order)} channels has too many different symbols to be factored as a formula. "
            "Give numbers for its entries, or let them share a few symbols."
        )
    return {i: _shortened(rest) for i, rest in rests.items()}


def _cancelled_rests(correlation: sp.ImmutableMatrix, order: Sequence[int]) -> list[dict[int, sp.Expr]] | None:
    """The same for every column, as fractions in lowest terms. None if the plain way serves, or these grow too long."""
    if len(order) <= _MOST_PLAIN_CHANNELS or not correlation.free_symbols:
        return None
    entries, size = sfield(list(correlation))[1], len(order)
    left = {(i, j): entries[i * size + j] for k, j in enumerate(order) for i in order[k:]}
    found = []
    for column, j in enumerate(order):
        if any(len(left[i, j].numer) + len(left[i, j].denom) > _MOST_TERMS for i in order[column:]):
            return None
        found.append({i: sp.factor(left[i, j].as_expr()) for i in order[column:]})
        for place, k in enumerate(order[column + 1 :] if left[j, j] else (), column + 1):
            share = left[k, j] / left[j, j]
            left.update({(i, k): left[i, k] - left[i, j] * share for i in order[place:]})
    return found


def _shortened(value: sp.Expr) -> sp.Expr:
    """Exact numbers would grow with every column, so a long one is rounded to double precision."""
    if not value.is_number:
        return value
    value = expanded(value)
    short = not value.is_Add and all(abs(r.p * r.q).bit_length() <= _MOST_EXACT_BITS for r in value.atoms(sp.Rational))
    return value if short else sp.Rational(float(value))
