"""Move a point back onto the quantities that a model conserves, by weighted least squares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from nsemgen.ir.step import Step
from nsemgen.symbolic import operations as op

_DEPENDENT = 1e-12  # a pivot that falls to this share of itself belongs to a quantity that the others already fix

Gradient = Mapping[int, sp.Expr]


def least_moves(
    step: Step, gradients: Sequence[Gradient], shortfalls: Sequence[sp.Expr], weights: Mapping[int, sp.Expr]
) -> dict[int, sp.Expr]:
    """The moves that make up each shortfall, to the first order, with the least Σ move²/weight."""
    pulls = [{i: step.let("pull", weights[i] * slope) for i, slope in each.items()} for each in gradients]
    gram = [
        {
            b: step.let("gram", sp.Add(*(pull[i] * gradients[b][i] for i in pull if i in gradients[b])))
            for b in range(a, len(pulls))
            if pull.keys() & gradients[b].keys()
        }
        for a, pull in enumerate(pulls)
    ]
    sizes, rest, inverses = [row[a] for a, row in enumerate(gram)], list(shortfalls), []
    for a, row in enumerate(gram):
        inverses.append(step.let("inverse", op.Where(op.Less(_DEPENDENT * sizes[a] + 1e-300, row[a]), 1 / row[a], 0)))
        for b in (b for b in row if b > a):
            share = step.let("share", row[b] * inverses[a])
            rest[b] = step.let("shortfall", rest[b] - share * rest[a])
            gram[b] |= {c: step.let("gram", gram[b].get(c, 0) - share * row[c]) for c in row if c >= b}
    for a, row in reversed(list(enumerate(gram))):
        known = sp.Add(*(entry * rest[b] for b, entry in row.items() if b > a))
        rest[a] = step.let("multiplier", step.let("shortfall", rest[a] - known) * inverses[a])
    return {i: sp.Add(*(pull[i] * rest[a] for a, pull in enumerate(pulls) if i in pull)) for i in weights}


def room_of(step: Step, i: int, value: sp.Expr) -> sp.Expr | None:
    """The distance from a value of a state to its nearer face; None if it has no face."""
    rooms = [side * (value - bound) for bound, side in step.bounds(i)]
    return step.let(f"room_{step.x[i]}", op.fold(op.FastMinimum, rooms)) if rooms else None
