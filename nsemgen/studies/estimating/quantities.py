"""The forms in which a quantity may be given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from nsemgen.checks import name_of
from nsemgen.errors import ModelError
from nsemgen.model.outputs import Outputs
from nsemgen.model.sde import SDE
from nsemgen.reading.keywords import read_formula
from nsemgen.symbolic.display import printable, text
from nsemgen.symbolic.expressions import as_condition, as_expression
from nsemgen.symbolic.functionals import integral


class Quantity(NamedTuple):
    """`key` is its key in the user's dict, if there is one. A condition's `expr` is 1 or 0."""

    key: Any
    label: str
    expr: sp.Expr
    is_condition: bool
    lasts: bool  # whether it holds no state, and so measures how long a path lasts


def read_quantities(sde: SDE, given: Any, stop: Any, params: Any) -> tuple[dict[str, Quantity], Any]:
    """The quantities, by names that no output has; and the stop condition."""
    valued = {name_of(key, "params") for key in (*sde.parameters, *(params if isinstance(params, Mapping) else ()))}
    states, time = [*(x.name for x in sde.state), *sde.outputs], str(sde.time or "t")

    def read(value: Any, place: str) -> Any:
        if isinstance(value := sde._translator.formula(value, place, valued), str):
            value = read_formula(value, place, states, valued, time)
        if not isinstance(value, sp.Basic):
            return value
        return value.xreplace({s: sde.outputs[s.name] for s in value.free_symbols if s.name in sde.outputs})

    entries = given.items() if isinstance(given, Mapping) else [(None, given)]
    if not entries:
        raise ModelError("The dict of quantities is empty.")
    found: dict[str, Quantity] = {}
    for key, value in entries:
        place = "The quantity" if key is None else f"The quantity {key!r:.80}"
        value = read(value, place)
        is_condition = isinstance(value, bool | Boolean) and not isinstance(value, sp.Expr)
        checked = as_condition(value, place, True) if is_condition else as_expression(value, place, on_paths=True)
        label = printable(f"{text(checked):.80}" if key is None else f"{key!r:.80}")
        name = f"quantity {len(found) + 1}"
        while name in states:
            name += "_"
        held = {s.name for s in checked.free_symbols} - valued
        lasts = not is_condition and held <= {time} and bool(held or checked.has(integral))
        expr = sp.Piecewise((1, checked), (0, True)) if is_condition else checked
        found[name] = Quantity(key, label, expr, is_condition, lasts)
    return found, None if stop is None else as_condition(read(stop, "stop"), "stop", True)


def is_random(outputs: Outputs, name: str) -> bool:
    """Whether noise or a jump can reach an output, or the time at which it is frozen."""
    system = outputs.system
    arguments = {each.state: each.argument for each in outputs.tracked}
    seen = set(outputs.observe[name].free_symbols) | (set() if outputs.stop is None else outputs.stop.free_symbols)
    pending = list(seen)
    while pending:
        if (x := pending.pop()) not in system.states:
            continue
        i = system.states.index(x)
        transitions = [transition for transition in system.transitions if i in transition.after]
        if system.noise[i] or any(transition.kind == "jump" for transition in transitions):
            return True
        formulas = [
            system.drift[i],
            arguments.get(x, x),
            *(e for transition in transitions for e in (transition.trigger, transition.after[i])),
        ]
        new = set().union(*(formula.free_symbols for formula in formulas)) - seen
        seen, pending = seen | new, [*pending, *new]
    return False
