"""The orders that the matched scheme attains on one model, away from its faces."""

from __future__ import annotations

import sympy as sp

from nsemgen.schemes.matched.structure import Structure, are_equal
from nsemgen.symbolic.algebra import is_zero
from nsemgen.symbolic.calculus import JUMPING
from nsemgen.symbolic.table import HeldReading


def orders_of(structure: Structure) -> tuple[float, float]:
    """The weak order and the strong order."""
    system = structure.system
    if any(len(flows) > 1 for movers in structure.movers for flows in movers):  # one skew cannot serve two flows
        return 1.0, 0.5
    weak, strong = 1.0 if has_kinks(structure) else 2.0, 1.0
    for _, expr in system.coefficients:
        steps = (node for node in expr.atoms(HeldReading) if not node.args[0].is_continuous)
        if any(_switches_on_a_state(structure, node) for node in (*expr.atoms(*JUMPING), *steps)):
            strong = 0.5
    order = structure.channel_order
    for later, k in enumerate(order):
        if all(structure.commute(j, k) for j in order[:later]):
            continue
        strong = 0.5
        if not all(_is_matched(structure, j, k) for j in order[:later]):
            return 1.0, strong
    return weak, strong


def has_kinks(structure: Structure) -> bool:
    """Whether f or g has a kink or a jump as a state moves."""
    kinds = (*JUMPING, sp.Abs, sp.Max, sp.Min, HeldReading)
    nodes = (node for _, expr in structure.system.coefficients for node in expr.atoms(*kinds))
    return any(_switches_on_a_state(structure, node) for node in nodes)


def is_exact_in_law(structure: Structure) -> bool:
    """Whether each state is linear on its own, with noise that is constant or in proportion, and not shared."""
    system = structure.system

    def is_exact(i: int) -> bool:
        is_normal = not structure.held(*system.noise[i].values()) and not (system.faces_at(i) and system.noise[i])
        return structure.is_apart(i) and structure.rates.is_affine(i) and (is_normal or structure.is_geometric(i))

    is_shared = any(len(column) > 1 for column in structure.columns)
    return not system.depends_on_time and not is_shared and all(map(is_exact, range(len(system.states))))


def _switches_on_a_state(structure: Structure, node: sp.Expr) -> bool:
    triggers = [test for _, test in node.args] if isinstance(node, sp.Piecewise) else node.args
    if isinstance(node, sp.Abs | sp.Max | sp.Min) and len(triggers) <= 2:  # max(v, 0) is just v, if v ≥ 0
        gap = triggers[0] - (triggers[1] if len(triggers) == 2 else 0)
        return bool(structure.held(gap)) and structure.rates.sign(gap) is None
    return bool(structure.held(*triggers))


def _is_matched(structure: Structure, j: int, k: int) -> bool:
    """Whether the step has the right cross terms of an earlier channel j and a later one k, to second order.

    It gives the whole of j's noise increment to k's own group, and half to others. What that leaves of their Lévy area
    is carried by the size of k's noise, so it must point along that noise.
    """
    if not are_equal(structure.change(j, k, own=True), structure.change(k, j)):
        return False
    rest, column = structure.change(j, k, own=False), structure.columns[k]
    return all(is_zero(a * g - rest.get(l, 0) * column[i]) for i, a in rest.items() for l, g in column.items())
