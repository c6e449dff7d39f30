"""Jumps and events in a standard form, and as a system holds them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import sympy as sp

from nsemgen.checks import by_name
from nsemgen.errors import ModelError
from nsemgen.symbolic.algebra import transform
from nsemgen.symbolic.display import printable, text
from nsemgen.symbolic.expressions import as_condition, as_expression
from nsemgen.symbolic.transitions import EVENT_OPTIONS, Draw, Event, Jump, Quantile, binomial_quantile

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
    quantiles: Mapping[sp.Symbol, sp.Expr] = field(
        default_factory=dict
    )  # how each mark that is no standard one is drawn
    fires_at_start: bool = False
    persistent: bool = True
    values_from_trigger: bool = False
    priority: sp.Expr | None = None
    lot: sp.Symbol | None = None  # the uniform draw that settles a tie of priorities, if this one may have a tie

    @property
    def effects(self) -> list[sp.Expr]:
        """The formulas that give its new values."""
        return [*self.after.values(), *(e for each in self.quantiles.values() for e in each.args)]

    @property
    def expressions(self) -> list[sp.Basic]:
        """All its formulas, with the trigger first."""
        return [self.trigger, *self.effects, *(e for e in (self.priority, self.lot) if e is not None)]


def read_transitions(given: Any, kind: type[Jump] | type[Event], states: Sequence[sp.Symbol]) -> tuple[Any, ...]:
    """The jumps or the events, with checked expressions that are keyed by the states themselves."""
    word, most = ("jump", MOST_JUMPS) if kind is Jump else ("event", MOST_EVENTS)
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if len(listed) > most:
        raise ModelError(f"The model has more {word}s than the limit of {most:,}.")
    by_state, found = {x.name: x for x in states}, list[Any]()
    order = {name: k for k, name in enumerate(by_state)}
    for number, item in enumerate(listed, 1):
        if not isinstance(item, kind):
            raise ModelError(f"{word}s must be a list of nsemgen.{kind.__name__}, not of {type(item).__name__}.")
        place = f"The {word} {number}" if item.name is None else f"The {word} {item.name!r}"
        named = by_name(item.changes if isinstance(item, Jump) else item.values, by_state, place, "state")
        entries = {
            by_state[k]: as_expression(named[k], place, may_draw=True) for k in sorted(named, key=order.__getitem__)
        }
        if isinstance(item, Jump):
            found.append(replace(item, rate=as_expression(item.rate, f"{place}'s rate"), changes=entries))
        else:
            condition = as_condition(item.condition, f"{place}'s condition")
            priority = None if item.priority is None else as_expression(item.priority, f"{place}'s priority")
            found.append(replace(item, condition=condition, values=entries, priority=priority))
    return tuple(found)


def parts_of(transition: Jump | Event) -> tuple[sp.Basic, Mapping[sp.Symbol, sp.Expr]]:
    """What sets it off, and its entries."""
    return (
        (transition.rate, transition.changes)
        if isinstance(transition, Jump)
        else (transition.condition, transition.values)
    )


def formulas_of(transition: Jump | Event) -> list[sp.Basic]:
    """Those, and any priority."""
    (trigger, entries), priority = parts_of(transition), getattr(transition, "priority", None)
    return [trigger, *entries.values(), *([] if priority is None else [priority])]


def described(transition: Jump | Event, show: Callable[[sp.Basic], str] = text) -> str:
    """Such as "x += 1 at the rate k"."""
    trigger, entries = parts_of(transition)
    sign, link = (" += ", " at the rate ") if isinstance(transition, Jump) else (" = ", " when ")
    changes = ", ".join(show(x) + sign + show(entry) for x, entry in entries.items()) or "nothing"
    priority = getattr(transition, "priority", None)
    return changes + link + show(trigger) + ("" if priority is None else f", with the priority {show(priority)}")


def exact_transitions(
    transitions: Sequence[Jump | Event],
    states: Sequence[sp.Symbol],
    exact: Callable[[sp.Basic, str], sp.Basic],
    grain: Mapping[int, sp.Rational],
) -> tuple[tuple[Transition, ...], dict[sp.Symbol, str]]:
    """The transitions in a system's symbols, and the law of each symbol that stands for a draw.

    Jumps share the standard ones. Events may fire at one time, so each has its own.
    """
    index, marks, found = (
        {x.name: i for i, x in enumerate(states)},
        dict[tuple[str, int, int], sp.Symbol](),
        list[Transition](),
    )
    grained = {states[k]: k for k in grain}
    priorities = [each.priority for each in transitions if isinstance(each, Event) and each.priority is not None]
    may_tie = len({float(each) for each in priorities if each.is_number}) < len(priorities) > 1
    for transition in transitions:
        (trigger, entries), kind = parts_of(transition), type(transition).__name__.lower()
        label = printable(
            f"the {kind} {described(transition)!r:.120}"
            if transition.name is None
            else f"the {kind} {transition.name!r}"
        )
        draws, own = sorted({d for entry in entries.values() for d in entry.atoms(Draw)}, key=str), {}
        for k, draw in enumerate(draws):
            key = draw.law, sum(other.law == draw.law for other in draws[:k]), len(found) if kind == "event" else -1
            own[draw] = marks.setdefault(key, sp.Dummy(draw.law + str(key[1] + 1) * bool(key[1]), real=True))
        place = label[0].upper() + label[1:]
        given, quantiles = (
            {index[x.name]: exact(entry, place).xreplace(own) for x, entry in entries.items()},
            dict[Any, Any](),
        )

        def marked(node: sp.Basic, quantiles: dict[sp.Symbol, sp.Expr] = quantiles) -> sp.Basic:
            if not isinstance(node, Quantile):
                return node
            if (mark := next((mark for mark, other in quantiles.items() if other == node), None)) is None:
                law = node.kind_of_value
                mark = marks[law, len(marks), -1] = sp.Dummy(law, **{"integer" if law == "count" else "real": True})
                quantiles[mark] = node
            return sp.Min(mark, node.args[1]) if isinstance(node, binomial_quantile) else mark  # for the certificate

        after = {i: transform(entry, marked) + (states[i] if kind == "jump" else 0) for i, entry in given.items()}
        for i in after.keys() & grain.keys() if kind == "event" else ():
            if not _in_grains(after[i], i, grained, grain).is_integer:
                after[i] = sp.floor(after[i] / grain[i] + sp.S.Half) * grain[i]
        changes = {i: value - states[i] for i, value in after.items() if value != states[i]}
        options: dict[str, Any] = {name: bool(getattr(transition, name)) for name in EVENT_OPTIONS if kind == "event"}
        if isinstance(transition, Event) and transition.priority is not None:
            options["priority"] = exact(transition.priority, place)
            options["lot"] = marks.setdefault(("uniform", 0, -2), sp.Dummy("lot", real=True)) if may_tie else None
        after = {i: after[i] for i in changes}
        found.append(Transition(kind, label, exact(trigger, place), after, changes, quantiles, **options))
    return tuple(found), {symbol: law for (law, *_), symbol in marks.items()}


def whole_states(
    transitions: Sequence[Transition],
    resting: Mapping[int, sp.Symbol],
    variables: Collection[sp.Symbol],
    grain: Mapping[int, sp.Rational],
) -> set[int]:
    """Of the states with no drift and no noise, those that jump, and only ever to whole numbers of their grain.

    An event may set one to an expression in the parameters alone, which must then be whole.
    """
    whole = {i for transition in transitions if transition.kind == "jump" for i in transition.after if i in resting}
    while True:
        counts = {resting[i]: i for i in whole}
        broken = {
            i
            for transition in transitions
            for i, value in transition.after.items()
            if i in whole
            and not all(
                _is_setting(part, transition.kind, variables) or _in_grains(part, i, counts, grain).is_integer
                for part in _branches(value)
            )
        }
        if not broken:
            return whole
        whole -= broken


def _branches(value: sp.Expr) -> Iterator[sp.Expr]:
    for term in sp.Add.make_args(value):
        factor, core = term.as_coeff_Mul()
        yield from (factor * piece for piece, _ in core.args) if isinstance(core, sp.Piecewise) else [term]


@lru_cache(maxsize=2048)
def _whole(x: sp.Symbol) -> sp.Symbol:
    return sp.Dummy(integer=True)


def _in_grains(value: sp.Expr, i: int, counts: Mapping[sp.Symbol, int], grain: Mapping[int, sp.Rational]) -> sp.Expr:
    """A value for the state i, in its grains, with a whole symbol for each count."""
    whole = {x: grain.get(counts[x], 1) * _whole(x) for x in value.free_symbols if x in counts}
    rounded = (node for node in value.atoms(sp.floor) if i in grain or node.has(sp.Dummy))  # sympy fears they are ∞
    return value.xreplace(whole | {node: sp.Dummy(integer=True) for node in rounded}) / grain.get(i, 1)


def _is_setting(part: sp.Expr, kind: str, variables: Collection[sp.Symbol]) -> bool:
    return kind == "event" and bool(part.free_symbols) and part.free_symbols.isdisjoint(variables)
