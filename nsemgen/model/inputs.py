"""Inputs: values that a step reads and the driver fills. The analysis takes each as free within its state's box."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from nsemgen.checks import by_name
from nsemgen.errors import ModelError
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.display import text
from nsemgen.symbolic.expressions import as_expression
from nsemgen.symbolic.table import table

MOST_INPUTS = 10_000


class Input(NamedTuple):
    """The state with this number, so long ago; or with no delay, a neighbour's. Anything else has `ends` of its own."""

    state: Any
    delay: Any
    ends: tuple[sp.Expr, sp.Expr] | None = None


Inputs = dict[sp.Symbol, Input]


def with_inputs(expr: sp.Basic, states: Sequence[sp.Symbol], time: sp.Symbol, place: str, inputs: Inputs) -> sp.Basic:
    """An exact `expr` with a symbol for each delayed state. `inputs` gains those that are new."""
    if not (nodes := expr.atoms(delayed)):
        return expr
    numbers, found = {x.name: i for i, x in enumerate(states)}, {}
    for node in sorted(nodes, key=str):
        if node.state_name not in numbers:
            raise ModelError(f"{place} holds {text(node)}, but {node.state_name} is not a state.")
        if node.delay.has(delayed) or (moving := node.delay.free_symbols & {*states, time}):
            cause = "another delay" if node.delay.has(delayed) else "the time" if time in moving else "a state"
            raise ModelError(f"{place} holds {text(node)}, whose delay depends on {cause}. A delay must be constant.")
        if node.delay.is_negative:
            raise ModelError(f"{place} takes {node.state_name} from the future: its delay is {text(node.delay)}.")
        found[node] = states[numbers[node.state_name]] if node.delay == 0 else sp.Symbol(text(node), real=True)
        inputs |= {found[node]: Input(numbers[node.state_name], node.delay)} if node.delay != 0 else {}
    if len(inputs) > MOST_INPUTS:
        raise ModelError(f"The model has more delayed values than the limit of {MOST_INPUTS:,}.")
    return expr.xreplace(found)


def refuse_delays(expressions: Collection[sp.Basic], place: str) -> None:
    """Raise an error if any has a delayed state."""
    for node in (node for expr in expressions for node in expr.atoms(delayed)):
        raise ModelError(
            f"{place} holds {text(node)}. A delay may stand only in a drift, a noise, a rate or an output."
        )


def read_history(history: Any, states: Sequence[sp.Symbol], time: sp.Symbol) -> dict[str, sp.Expr]:
    """A formula in the time and the parameters for each state that is given. A table is read at the time."""
    names, found = [x.name for x in states], {}
    if history is not None and not isinstance(history, Mapping) and len(names) == 1:
        history = {names[0]: history}
    for name, value in by_name(history, names, "history", "state").items():
        place = f"The history of {name}"
        value = (
            table(f"the history of {name}", *value) if isinstance(value, tuple | list) and len(value) == 2 else value
        )
        found[name] = as_expression(value(time) if isinstance(value, sp.Lambda) else value, place)
        refuse_delays([found[name]], place)
        for symbol in (symbol for symbol in found[name].free_symbols if symbol.name in names):
            raise ModelError(f"{place} may hold only the time and parameters, but it holds {symbol.name}.")
    return found
