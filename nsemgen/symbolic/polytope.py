"""The ranges of the variables of a polytope, each given those before it, by Fourier-Motzkin elimination."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from nsemgen.errors import ModelError

MOST_INEQUALITIES = 400

Box = Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
Ranges = dict[sp.Symbol, tuple[list[sp.Expr], list[sp.Expr]]]  # lower bounds, and upper bounds


def eliminate(distances: Iterable[sp.Expr], order: Sequence[sp.Symbol], box: Box) -> tuple[Ranges, list[sp.Expr]]:
    """For the points of the box where each linear `distance` is at least 0: the ranges, in that order.

    Also the expressions in the other symbols which are all positive exactly when the polytope has an inside.
    """
    pending = list(dict.fromkeys(distances))
    ranges: Ranges = {}
    for x in reversed(order):
        lows, highs = ([bound] * (not bound.is_infinite) for bound in box[x])
        for distance in (distance for distance in pending if x in distance.free_symbols):
            weight = distance.coeff(x)
            (lows if weight > 0 else highs).append(x - distance / weight)
        lows, highs = ranges[x] = _binding(lows, 1, box), _binding(highs, -1, box)
        pending = [distance for distance in pending if x not in distance.free_symbols]
        pending = list(dict.fromkeys([*pending, *(high - low for low in lows for high in highs)]))
        if len(pending) > MOST_INEQUALITIES:
            raise ModelError(f"The constraints combine into more inequalities than the limit of {MOST_INEQUALITIES}.")
    return {x: ranges[x] for x in order}, pending


def _binding(bounds: list[sp.Expr], side: int, box: Box) -> list[sp.Expr]:
    """The bounds, without those that another implies all over the box."""
    kept = list(dict.fromkeys(bounds))
    for bound in list(kept):
        if any(other is not bound and _least(side * (other - bound), box).is_extended_nonnegative for other in kept):
            kept.remove(bound)
    return kept


def _least(linear: sp.Expr, box: Box) -> sp.Expr:
    return linear.xreplace({x: box[x][bool(linear.coeff(x) < 0)] for x in linear.free_symbols & box.keys()})
