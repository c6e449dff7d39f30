"""The events of an SBML model."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import sympy as sp

from nsemgen.reading.sbml.mathml import place_of, truth
from nsemgen.reading.sbml.quantities import Quantities
from nsemgen.symbolic.transitions import Event


def read_events(model: Any, ids: Quantities) -> list[Event]:
    """Those that can fire. Priorities that are all different numbers become the order of the list."""
    listed = [(number, event) for number, event in enumerate(model.getListOfEvents(), 1) if _has_trigger(event)]
    setters = Counter(sp.Symbol(name) for _, event in listed for name in _assignments(event))
    events = [_event(event, event.getId() or f"number {number}", ids, setters) for number, event in listed]
    priorities = [event.priority for event in events if event.priority is not None]
    if not all(each.is_number for each in priorities) or len(set(map(float, priorities))) < len(priorities):
        return events
    ordered = sorted(events, key=lambda event: math.inf if event.priority is None else -float(event.priority))
    return [replace(event, priority=None) for event in ordered]


def _has_trigger(event: Any) -> bool:
    """SBML says that one with none never fires."""
    return event.getTrigger() is not None and bool(event.getTrigger().isSetMath())


def _assignments(event: Any) -> dict[str, Any]:
    return {each.getVariable(): each for each in event.getListOfEventAssignments() if each.isSetMath()}


def _event(event: Any, name: str, ids: Quantities, setters: Counter[sp.Symbol]) -> Event:
    trigger, place, assigned = event.getTrigger(), place_of(event, f"the event {name}"), _assignments(event)
    condition = truth(ids.mathematics.read(trigger.getMath(), place, ids.meanings(place, {})))
    if not condition.args:
        condition = ids.time >= 0 if condition == sp.true else ids.time < -1e300
    formulas = {sp.Symbol(x): ids.formula(each, place.text) for x, each in assigned.items()}
    sizes = set().union(*(ids.size_of(x).free_symbols for x in assigned))
    if sizes & formulas.keys():
        raise place.error("An event that sets both a concentration and its compartment's size is not supported.")
    from_trigger = event.getUseValuesFromTriggerTime()
    if from_trigger and sizes & setters.keys():  # a concentration becomes an amount by the size when it is set
        from_trigger = False
        if any(setters[x] > (x in formulas) for formula in formulas.values() for x in formula.free_symbols):
            raise place.error(
                "Other events set both what this one reads at its trigger, and the size of the compartment whose "
                "concentration it sets. That is not supported."
            )
    has_priority = event.isSetPriority() and event.getPriority().isSetMath()
    return Event(
        condition,
        {x: formula * ids.size_of(x.name) for x, formula in formulas.items()},
        fires_at_start=event.getLevel() > 2 and not trigger.getInitialValue(),
        persistent=event.getLevel() < 3 or trigger.getPersistent(),
        values_from_trigger=from_trigger,
        priority=ids.formula(event.getPriority(), place.text) if has_priority else None,
        name=name,
    )
