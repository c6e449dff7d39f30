"""The events of an SBML model."""

from __future__ import annotations

from typing import Any

import sympy as sp

from nsemgen.reading.sbml.mathml import place_of, truth
from nsemgen.reading.sbml.quantities import Quantities
from nsemgen.symbolic.transitions import Event


def read_events(model: Any, ids: Quantities) -> list[Event]:
    """In falling order of priority."""
    found = []
    for number, event in enumerate(model.getListOfEvents(), 1):
        name, trigger = event.getId() or f"number {number}", event.getTrigger()
        place = place_of(event, f"the event {name}")
        if trigger is None or not trigger.isSetMath():  # SBML says that it never fires
            continue
        condition = truth(ids.mathematics.read(trigger.getMath(), place, ids.meanings(place, {})))
        if not condition.args:
            condition = ids.time >= 0 if condition == sp.true else ids.time < -1e300
        assigned = {each.getVariable(): each for each in event.getListOfEventAssignments() if each.isSetMath()}
        if any(ids.size_of(x).free_symbols & {sp.Symbol(other) for other in assigned} for x in assigned):
            raise place.error("An event that sets both a concentration and its compartment's size is not supported.")
        values = {sp.Symbol(x): ids.formula(each, place.text) * ids.size_of(x) for x, each in assigned.items()}
        has_priority = event.isSetPriority() and event.getPriority().isSetMath()
        priority = ids.formula(event.getPriority(), place.text) if has_priority else sp.S.Zero
        if not priority.is_number:
            raise place.error("A priority that is not a plain number is not supported.")
        options = {
            "fires_at_start": event.getLevel() > 2 and not trigger.getInitialValue(),
            "persistent": event.getLevel() < 3 or trigger.getPersistent(),
            "values_from_trigger": event.getUseValuesFromTriggerTime(),
        }
        found.append((-priority, Event(condition, values, name=name, **options)))
    return [event for _, event in sorted(found, key=lambda each: each[0])]
