"""The rules by which events fire, as one state machine. It follows SBML Level 3.

Each event has two rows that go with the path: whether its condition is true, and how many firings are pending.

- When the condition turns true, one more is pending, and it remembers the states if it has `values_from_trigger`.
- When the condition turns false, none is, unless the event is `persistent`.
- While any is pending, the first in priority fires. Then every condition that it touched is tested again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import sympy as sp

from nsemgen.ir.features.triggers import FALSE, TRUE, Values, has_changed, holds
from nsemgen.ir.step import Step
from nsemgen.model.system import System
from nsemgen.model.transitions import Transition
from nsemgen.symbolic import operations as op

_MOST_REMEMBERED = 8  # pending firings of one event. Each takes rows of its own; the SBML Test Suite needs 5
_ENDLESS = 1e9  # so many are pending of an event that has more, which the driver then reports


class _Rows(NamedTuple):
    """Those of one event. `queue` has the states that each pending firing remembers, the oldest first."""

    event: Transition
    condition: sp.Basic
    truth: sp.Symbol
    pending: sp.Symbol
    queue: list[Values]


class Events:
    """`conditions` are those of the model's events, in terms of the flags of their parts."""

    def __init__(self, model: System, conditions: Sequence[sp.Basic]) -> None:
        self._rows = [
            _Rows(event, condition, sp.Dummy("event"), sp.Dummy("pending"), _queue(model, event))
            for event, condition in zip(model.events, conditions, strict=True)
        ]
        self.conditions = {rows.truth: rows.condition for rows in self._rows}
        self.flags = tuple(
            row for r in self._rows for row in (r.truth, r.pending, *(s for slot in r.queue for s in slot.values()))
        )

    def first(self, step: Step, at: Values) -> Values:
        """The rows as a run starts. The driver has put 1 in each, or 0 if the run goes on from another."""
        found: Values = {}
        for event, condition, truth, pending, queue in self._rows:
            found[truth] = step.let("event", op.Where(holds(condition, at), TRUE, FALSE))
            found[pending] = step.let("pending", found[truth] * truth) if event.fires_at_start else sp.S.Zero
            found |= {row: at.get(x, x) for slot in queue for x, row in slot.items()}
        return found

    def turned(self, step: Step, at: Values, met: Mapping[sp.Symbol, sp.Expr]) -> Values:
        """The rows after a path has met the barriers of the conditions whose tests in `met` hold."""
        found: Values = {}
        for rows in self._rows:
            found |= _became(step, rows, at, op.Where(met[rows.truth], TRUE - rows.truth, rows.truth))
        return found

    def touched(self, step: Step, before: Values, after: Values) -> Values:
        """The rows of the events whose conditions hold something that has just changed.

        The others keep theirs. A path that was put on a barrier may be on either side of it, by rounding.
        """
        found: Values = {}
        for rows in self._rows:
            if (changed := has_changed(rows.condition.free_symbols, before, after)) is not None:
                now = op.Where(holds(rows.condition, after), TRUE, FALSE)
                found |= _became(step, rows, after, op.Where(changed, now, after.get(rows.truth, rows.truth)))
        return found

    def first_pending(self, step: Step, at: Values, among: Sequence[int] | None = None) -> sp.Expr:
        """The number, from 1, of the first in the list that is pending; 0 if none is."""
        number = sp.S.Zero
        for k in reversed(range(len(self._rows)) if among is None else among):
            pending = self._rows[k].pending
            number = step.let("due", op.Where(op.Less(0, at.get(pending, pending)), k + 1, number))
        return number

    def chosen(self, step: Step, at: Values) -> sp.Expr:
        """The number of the one that fires next. Among the firings of the highest priority, a lot decides."""
        ranked = {k: rows for k, rows in enumerate(self._rows) if rows.event.priority is not None}
        number = self.first_pending(step, {}, [k for k in range(len(self._rows)) if k not in ranked])
        levels, top, totals = {}, -sp.oo, [sp.S.Zero]
        for k, rows in ranked.items():
            level = op.FastMaximum(step.coefficient("priority", rows.event.priority, at), -1e300)
            levels[k] = step.let("level", op.Where(op.Less(0, rows.pending), level, -sp.oo))
            top = step.let("top", op.FastMaximum(levels[k], top))
        for k, rows in ranked.items():
            totals.append(step.let("tied", totals[-1] + op.Where(op.Equal(levels[k], top), rows.pending, 0)))
        lot = next((at[rows.event.lot] for rows in ranked.values() if rows.event.lot is not None), sp.S.Zero)
        for k, total in reversed(list(zip(ranked, totals[1:], strict=True))):
            number = step.let("chosen", op.Where(op.Less(lot * totals[-1], total), k + 1, number))
        return number

    def remembered(self, k: int) -> Values:
        """The states as event k must see them, where those are not the present ones."""
        return next(iter(self._rows[k].queue), {})

    def fired(self, step: Step, k: int, fires: sp.Expr) -> Values:
        """The rows of event k, with its oldest firing gone if the test holds."""
        *_, pending, queue = self._rows[k]
        found = {pending: step.let("pending", pending - op.Where(fires, 1, 0))}
        for slot, following in pairwise(queue):
            found |= {row: step.let(row.name, op.Where(fires, following[x], row)) for x, row in slot.items()}
        return found


def _queue(model: System, event: Transition) -> list[Values]:
    """Only a state that may be set while a firing is pending needs remembering."""
    others = {model.states[i] for other in model.events if other is not event for i in other.after}
    may_pile_up = event.persistent and not others.isdisjoint(event.trigger.free_symbols)
    unsteady = others.union(model.states[i] for i in event.after if may_pile_up)
    read = set().union(*(expr.free_symbols for expr in event.effects)) if event.values_from_trigger else ()
    states = sorted(unsteady.intersection(read), key=str)
    depth = 0 if not states else _MOST_REMEMBERED if may_pile_up else 1
    return [{x: sp.Dummy(f"earlier_{x}") for x in states} for _ in range(depth)]


def _became(step: Step, rows: _Rows, at: Values, truth: sp.Expr) -> Values:
    """The rows of an event whose condition now has this truth."""
    truth, pending = step.let("event", truth), at.get(rows.pending, rows.pending)
    rises, found = op.Less(at.get(rows.truth, rows.truth), truth), {rows.truth: truth}
    for place, slot in enumerate(rows.queue):
        is_next = op.Both(rises, op.Equal(pending, place))
        found |= {row: step.let(row.name, op.Where(is_next, at.get(x, x), at.get(row, row))) for x, row in slot.items()}
    more = op.Where(op.Less(pending, len(rows.queue)), 1, _ENDLESS) if len(rows.queue) > 1 else 1
    pending += op.Where(rises, more, 0)
    return found | {rows.pending: step.let("pending", pending if rows.event.persistent else pending * truth)}
