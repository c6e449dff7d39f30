"""Quantities that drift and noise leave as they are: Q with ∇Q · g = 0 and LQ = 0, where L is the generator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import in_order, is_zero, node_count
from nsemgen.symbolic.calculus import JUMPING, derivative
from nsemgen.symbolic.display import text
from nsemgen.symbolic.expressions import as_expression
from nsemgen.symbolic.numeric import Values, evaluate

MOST_CONSERVED = 20
_POINTS, _MOST_SIMPLIFIED = 200, 300  # the second in nodes


def read_conserved(given: Any) -> tuple[sp.Expr, ...]:
    """One expression, or a list of them."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if len(listed) > MOST_CONSERVED:
        raise ModelError(f"conserved has {len(listed)} quantities, and the limit is {MOST_CONSERVED}.")
    return tuple(as_expression(each, "A conserved quantity") for each in listed)


def changes_of(system: System, quantity: sp.Expr) -> Iterator[tuple[str, list[sp.Expr]]]:
    """The terms of a quantity's noise in each channel, and of its drift, with the words for each."""
    slopes = {i: derivative(quantity, x) for i, x in enumerate(system.states) if x in quantity.free_symbols}
    noise = system.noise
    for j in sorted({j for i in slopes for j in noise[i]}):
        yield (
            f"the noise{f' of channel {j + 1}' * (system.channels > 1)}",
            [slope * noise[i][j] for i, slope in slopes.items() if j in noise[i]],
        )
    bends = ((derivative(slopes[i], system.states[k]), i, k) for i in slopes for k in slopes)
    terms = [bend * g * noise[k][j] / 2 for bend, i, k in bends for j, g in noise[i].items() if j in noise[k]]
    yield "the drift", [derivative(quantity, system.time), *(s * system.drift[i] for i, s in slopes.items()), *terms]


def random_points(system: System, values: Values, count: int) -> dict[sp.Symbol, np.ndarray]:
    """Points in the box, the same at each call. A parameter that has no value is drawn too."""
    random = np.random.default_rng(0)
    found = {
        p: np.full(count, values[p]) if p in values else random.uniform(0.3, 1.7, count).round(3)
        for p in system.parameters
    }
    for x in in_order(system.variables):
        low, high = (np.broadcast_to(evaluate(bound, found), count) for bound in system.ranges[x])
        share = random.uniform(0.05, 0.95, count).round(3)
        with np.errstate(invalid="ignore"):
            inside = [low + share * (high - low), low + 2 * share, high - 2 * share]
        found[x] = np.select([np.isfinite(high - low), np.isfinite(low), np.isfinite(high)], inside, 4 * share - 2)
    return found


def prove_conserved(system: System, values: Values) -> None:
    """Refuse each of the system's named quantities that algebra does not show to be conserved."""
    for quantity in system.conserved:
        shown = text(system.for_user(quantity))
        if not quantity.free_symbols & set(system.states):
            raise ModelError(f"The conserved quantity {shown} holds no state.")
        if any(node.free_symbols & system.variables for node in quantity.atoms(*JUMPING)):
            raise ModelError(f"The conserved quantity {shown} may jump. Write it with continuous functions.")
        for cause, terms in changes_of(system, quantity):
            if is_zero(total := sp.Add(*terms)):
                continue
            for known in (values, {}):
                if witness := _witness(terms, random_points(system, known, _POINTS)):
                    raise ModelError(f"{shown} is not conserved: {cause} changes it, at the rate {witness}.")
            if node_count(total) > _MOST_SIMPLIFIED or sp.simplify(total) != 0:
                raise ModelError(
                    f"{shown} could not be proved to be conserved, though no point was found at which it changes. "
                    f"Write it or the model so that {text(total):.200} plainly cancels."
                )


def _witness(terms: list[sp.Expr], points: Mapping[sp.Symbol, np.ndarray]) -> str:
    parts = np.array([np.broadcast_to(evaluate(term, points), _POINTS) for term in terms])
    with np.errstate(invalid="ignore"):
        total = parts.sum(axis=0)
        wrong = np.flatnonzero(np.abs(total) > 1e-11 * np.abs(parts).sum(axis=0))
    if not len(wrong):
        return ""
    held = in_order(set().union(*(term.free_symbols for term in terms)))
    return f"{total[wrong[0]]:.6g} where " + ", ".join(f"{s.name} = {points[s][wrong[0]]:.6g}" for s in held)
