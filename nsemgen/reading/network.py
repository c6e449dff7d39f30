"""A network of reactions as the arguments of `SDE`: its jump process, or its Langevin equation."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.symbolic.transitions import Jump


class Reaction(NamedTuple):
    """One direction of a reaction. `changes` has no zeros."""

    name: str
    rate: sp.Expr
    changes: Mapping[sp.Symbol, sp.Expr]


def net_changes(used: Mapping[sp.Symbol, sp.Expr], made: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """What is made, less what is used."""
    changes = {x: made.get(x, sp.S.Zero) - used.get(x, sp.S.Zero) for x in (*used, *made)}
    return {x: change for x, change in changes.items() if change != 0}


def is_never_negative(expr: sp.Expr, symbols: Collection[sp.Symbol]) -> bool:
    """Whether that is plain to see, while these symbols are positive."""
    return bool(expr.xreplace({s: sp.Dummy(positive=True) for s in expr.free_symbols if s in symbols}).is_nonnegative)


def network_arguments(
    states: Sequence[sp.Symbol],
    counts: Collection[sp.Symbol],
    reactions: Sequence[Reaction],
    langevin: Any,
    drift: Mapping[sp.Symbol, sp.Expr],
) -> dict[str, Any]:
    """`counts` are the states that lie in [0, ∞), and `drift` is what moves any others."""
    if langevin not in (True, False):
        raise ModelError(f"langevin must be True or False, not {langevin!r:.80}.")
    arguments = {"state": list(states), "domain": dict.fromkeys(counts, (0, None))}
    terms = {x: [drift.get(x, sp.S.Zero)] for x in states}
    if not langevin:
        jumps = [Jump(reaction.rate, reaction.changes, name=reaction.name) for reaction in reactions]
        return arguments | {"drift": [terms[x][0] for x in states], "diffusion": [[] for _ in states], "jumps": jumps}
    moving = [reaction for reaction in reactions if reaction.changes]
    rates = [_floored(reaction.rate, counts) for reaction in moving]
    noise = {x: [sp.S.Zero] * len(moving) for x in states}
    for j, (reaction, rate) in enumerate(zip(moving, rates, strict=True)):
        for x, change in reaction.changes.items():
            terms[x].append(change * rate)
            noise[x][j] = change * sp.sqrt(rate)
    return arguments | {
        "drift": [sp.Add(*terms[x]) for x in states],
        "diffusion": [noise[x] for x in states],
        "boundary": dict.fromkeys(counts, "soft"),
    }


def _floored(rate: sp.Expr, counts: Collection[sp.Symbol]) -> sp.Expr:
    """max(rate, 0), with the factors that are never negative left outside, where they need no kink."""
    sure = [factor for factor in sp.Mul.make_args(rate) if is_never_negative(factor, counts)]
    unsure = sp.Mul(*(factor for factor in sp.Mul.make_args(rate) if factor not in sure))
    return sp.Mul(*sure) * sp.Max(unsure, 0)
