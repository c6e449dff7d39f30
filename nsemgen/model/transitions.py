"""Jumps and events in a standard form, and as a system holds them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from nsemgen.checks import by_name
from nsemgen.errors import ModelError
from nsemgen.symbolic.display import printable, text
from nsemgen.symbolic.expressions import as_condition, as_expression
from nsemgen.symbolic.transitions import Draw, Event, Jump

MOST_JUMPS, MOST_EVENTS = 5000, 100
EARLY = 2.0**-40  # a time counts as reached this share early, so a value saved then is the one after the event


@dataclass(frozen=True, eq=False)
class Transition:
    """A jump, whose `trigger` is its rate, or an event, whose trigger is its condition."""

    kind: str
    label: str
    trigger: sp.Basic
    after: Mapping[int, sp.Expr]  # the new value of each state that it changes
    changes: Mapping[int, sp.Expr]  # the same, less the old value
    fires_at_start: bool = False

    @property
    def expressions(self) -> list[sp.Basic]:
        """All its formulas."""
        return [self.trigger, *self.after.values()]


def read_transitions(given: Any, kind: type[Jump] | type[Event], states: Sequence[sp.Symbol]) -> tuple[Any, ...]:
    """The jumps or the events, with checked expressions that are keyed by the states themselves."""
    word, most = ("jump", MOST_JUMPS) if kind is Jump else ("event", MOST_EVENTS)
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if len(listed) > most:
        raise ModelError(f"The model has more {word}s than the limit of {most:,}.")
    by_state, found = {x.name: x for x in states}, list[Any]()
    for number, item in enumerate(listed, 1):
        if not isinstance(item, kind):
            raise ModelError(f"{word}s must be a list of nsemgen.{kind.__name__}, not of {type(item).__name__}.")
        place = f"The {word} {number}" if item.name is None else f"The {word} {item.name!r}"
        named = by_name(item.changes if isinstance(item, Jump) else item.values, by_state, place, "state")
        entries = {x: as_expression(named[name], place, kind is Jump) for name, x in by_state.items() if name in named}
        if isinstance(item, Jump):
            found.append(replace(item, rate=as_expression(item.rate, f"{place}'s rate"), changes=entries))
        else:
            found.append(replace(item, condition=as_condition(item.condition, f"{place}'s condition"), values=entries))
    return tuple(found)


def parts_of(transition: Jump | Event) -> tuple[sp.Basic, Mapping[sp.Symbol, sp.Expr]]:
    """What sets it off, and its entries."""
    return (
        (transition.rate, transition.changes)
        if isinstance(transition, Jump)
        else (transition.condition, transition.values)
    )


def described(transition: Jump | Event, show: Callable[[sp.Basic], str] = text) -> str:
    """Such as "x += 1 at the rate k"."""
    trigger, entries = parts_of(transition)
    sign, link = (" += ", " at the rate ") if isinstance(transition, Jump) else (" = ", " when ")
    return (", ".join(show(x) + sign + show(entry) for x, entry in entries.items()) or "nothing") + link + show(trigger)


def exact_transitions(
    transitions: Sequence[Jump | Event], states: Sequence[sp.Symbol], exact: Callable[[sp.Basic, str], sp.Basic]
) -> tuple[tuple[Transition, ...], dict[sp.Symbol, str]]:
    """The transitions in a system's symbols, and the law of each symbol that stands for a draw. Jumps share those."""
    index, marks, found = {x.name: i for i, x in enumerate(states)}, dict[tuple[str, int], sp.Symbol](), []
    for transition in transitions:
        (trigger, entries), kind = parts_of(transition), type(transition).__name__.lower()
        label = printable(
            f"the {kind} {described(transition)!r:.120}"
            if transition.name is None
            else f"the {kind} {transition.name!r}"
        )
        draws, own = sorted({d for entry in entries.values() for d in entry.atoms(Draw)}, key=str), {}
        for k, draw in enumerate(draws):
            key = draw.law, sum(other.law == draw.law for other in draws[:k])
            own[draw] = marks.setdefault(key, sp.Dummy(draw.law + str(key[1] + 1) * bool(key[1]), real=True))
        place = label[0].upper() + label[1:]
        given = {index[x.name]: exact(entry, place).xreplace(own) for x, entry in entries.items()}
        after = {i: states[i] + entry if kind == "jump" else entry for i, entry in given.items()}
        changes = {i: value - states[i] for i, value in after.items() if value != states[i]}
        at_start = isinstance(transition, Event) and bool(transition.fires_at_start)
        found.append(Transition(kind, label, exact(trigger, place), {i: after[i] for i in changes}, changes, at_start))
    return tuple(found), {symbol: law for (law, _), symbol in marks.items()}


def whole_states(
    transitions: Sequence[Transition], resting: Mapping[int, sp.Symbol], variables: Collection[sp.Symbol]
) -> set[int]:
    """Of the states with no drift and no noise, those that jump, and only ever to whole numbers.

    An event may set one to an expression in the parameters alone, which must then be whole.
    """
    whole = {i for transition in transitions if transition.kind == "jump" for i in transition.after if i in resting}
    while True:
        integers = {resting[i]: sp.Dummy(integer=True) for i in whole}
        broken = {
            i
            for transition in transitions
            for i, value in transition.after.items()
            if i in whole
            and not all(_is_whole(part, integers, transition.kind, variables) for part in _branches(value))
        }
        if not broken:
            return whole
        whole -= broken


def _branches(value: sp.Expr) -> Iterator[sp.Expr]:
    for term in sp.Add.make_args(value):
        factor, core = term.as_coeff_Mul()
        yield from (factor * piece for piece, _ in core.args) if isinstance(core, sp.Piecewise) else [term]


def _is_whole(
    part: sp.Expr, integers: Mapping[sp.Symbol, sp.Expr], kind: str, variables: Collection[sp.Symbol]
) -> bool:
    is_setting = kind == "event" and bool(part.free_symbols) and part.free_symbols.isdisjoint(variables)
    return is_setting or bool(part.xreplace(integers).is_integer)
