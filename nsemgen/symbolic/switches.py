"""The times at which formulas switch, read from the formulas themselves.

Whatever picks a branch is followed along its tangent to the value at which it switches. That is exact where it is
linear between the switches inside it, as Mod(t, 24) is. Otherwise it is a step of Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
import sympy as sp

from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative, is_affine
from nsemgen.symbolic.functions import Logistic
from nsemgen.symbolic.lowering import lowered
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.table import Reading

SLACK = 2.0**-49  # a switch within this share of the time is that time, rounded in another way
STEEPEST_AT_ZERO = (sp.tanh, sp.erf, sp.erfc, sp.atan, sp.cosh, Logistic)


def next_switches(formulas: Iterable[sp.Basic], t: sp.Symbol, states: Collection[sp.Symbol]) -> list[sp.Expr]:
    """For each way to switch, an expression in operations and `t`: how long it is until it does.

    A value that is not above 0 says that there is no such time. The middle of a smooth step or bump counts as a
    switch too, since a narrow one is as easily missed.
    """

    def is_timed(expr: sp.Basic) -> bool:
        return t in expr.free_symbols and not any(symbol in states for symbol in expr.free_symbols)

    found: dict[sp.Expr, None] = {}
    for node in (node for formula in formulas if t in formula.free_symbols for node in sp.preorder_traversal(formula)):
        for gap in filter(is_timed, _gaps(node, t)):
            found[-lowered(gap) / _slope(gap, t)] = None
            for wave in sorted(gap.atoms(sp.sin, sp.cos, sp.tan), key=sp.default_sort_key):
                if is_timed(wave):  # between its quarter turns a wave is monotone, and so has no short pulse
                    found[_until_whole(2 * wave.args[0] / sp.pi, t)] = None
        if isinstance(node, sp.floor | sp.ceiling | sp.Mod) and is_timed(node):
            found[_until_whole(node.args[0] / node.args[1] if isinstance(node, sp.Mod) else node.args[0], t)] = None
        elif isinstance(node, Reading) and is_timed(node):
            table, argument = node.args
            slope = _slope(argument, t)
            found[(op.NextKnot(table, lowered(argument), slope) - lowered(argument)) / slope] = None
    return [wait for wait in found if not (wait.has(sp.zoo) or wait is sp.nan)]


def soonest(waits: Sequence[sp.Expr]) -> sp.Expr:
    """The least of those from `next_switches` that lie ahead, or ∞."""
    return op.fold(op.FastMinimum, [*(op.Where(op.Less(0, wait), wait, sp.oo) for wait in waits), sp.oo])


def is_stepwise(formulas: Iterable[sp.Expr], t: sp.Symbol) -> bool:
    """Whether the formulas change with the time only at their switches."""
    return all(derivative(formula, t) == 0 for formula in formulas)


def next_switch(t: sp.Symbol, waits: Sequence[sp.Expr], values: Values, times: np.ndarray, h: float) -> np.ndarray:
    """The first switch after each of some times, or ∞. `waits` are from `next_switches`."""
    after, soonest = times + SLACK * (np.abs(times) + h), np.full(times.shape, np.inf)
    for ahead in (evaluate(wait, {**values, t: after}) for wait in waits):
        soonest = np.where(ahead > 0, np.minimum(ahead, soonest), soonest)
    return np.asarray(after + soonest)


def switch_gaps(formula: sp.Basic, is_wanted: Callable[[sp.Expr], object]) -> list[sp.Expr]:
    """The expressions at whose zeros a formula jumps or has a kink."""
    found = (gap for node in sp.preorder_traversal(formula) for gap in _sharp_gaps(node))
    return list(dict.fromkeys(filter(is_wanted, found)))


def _sharp_gaps(node: sp.Basic) -> Iterator[sp.Expr]:
    if isinstance(node, sp.Rel):
        yield node.lhs - node.rhs
    elif isinstance(node, sp.Heaviside | sp.sign | sp.Abs):
        yield node.args[0]
    elif isinstance(node, sp.Max | sp.Min):
        yield from (a - b for k, a in enumerate(node.args) for b in node.args[:k])


def _gaps(node: sp.Basic, t: sp.Symbol) -> Iterator[sp.Expr]:
    """The expressions at whose zeros a node switches, sharply or not."""
    yield from _sharp_gaps(node)
    if isinstance(node, STEEPEST_AT_ZERO):
        yield node.args[0]
    elif isinstance(node, sp.exp) or (node.is_Pow and node.exp.is_negative):
        for power in sorted(node.args[0].atoms(sp.Pow), key=sp.default_sort_key):
            if power.exp.is_even and power.exp > 0 and not is_affine(power, t):
                yield power.base


def _slope(expr: sp.Expr, t: sp.Symbol) -> sp.Expr:
    return lowered(derivative(expr, t))


def _until_whole(expr: sp.Expr, t: sp.Symbol) -> sp.Expr:
    value, slope = lowered(expr), _slope(expr, t)
    return (op.Where(op.Less(0, slope), op.Floor(value) + 1, op.Ceiling(value) - 1) - value) / slope
