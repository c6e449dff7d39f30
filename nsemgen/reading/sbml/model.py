"""An SBML model as the arguments of `SDE`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import Any

import sympy as sp

from nsemgen.checks import by_name
from nsemgen.errors import ModelError, warn
from nsemgen.reading.network import Reaction, net_changes, network_arguments
from nsemgen.reading.sbml.document import open_document
from nsemgen.reading.sbml.mathml import place_of, truth
from nsemgen.reading.sbml.quantities import Quantities
from nsemgen.reading.sbml.reversible import directions
from nsemgen.symbolic.calculus import derivative, root_of_affine
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.transitions import Event


def read_sbml(text: str, langevin: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The states are the species, in amounts, and whatever else a rate rule or an event changes."""
    document = open_document(text)
    model = document.getModel()
    if max(model.getNumSpecies(), model.getNumRules()) > 10 * MOST_STATES:
        raise ModelError(f"The model has more states than the limit of {MOST_STATES}.")
    ids = Quantities(model)
    if not ids.states:
        raise ModelError("The model has no species, and nothing else that a rate rule or an event changes.")
    reactions = [each for reaction in ids.reactions.values() for each in _directions(reaction, model, ids)]
    states, changed = [sp.Symbol(name) for name in ids.states], {x for each in reactions for x in each.changes}
    counts = [
        x
        for x in states
        if x.name in ids.species and x.name not in ids.rated and (x in changed or ids.start(x.name) >= 0)
    ]
    arguments = network_arguments(states, counts, reactions, langevin, _drift(ids))
    arguments |= {
        "events": _events(model, ids),
        "outputs": {name: ids.meaning(name) * ids.size_of(name) for name in ids.assigned},
        "x0": {name: float(ids.start(name)) for name in ids.states},
        "time": ids.time,
    }
    used = {symbol.name for symbol in _symbols_in(arguments)}
    params = {name: float(value) for name, value in ids.params.items() if name in used}
    return arguments | {"params": params | by_name(overrides, params, "params", "parameter")}


def _symbols_in(value: Any) -> set[sp.Symbol]:
    if isinstance(value, sp.Basic):
        return set(value.free_symbols)
    items = value.values() if isinstance(value, dict) else vars(value).values() if hasattr(value, "__dict__") else value
    return set() if isinstance(value, str | float | int | None) else set().union(*map(_symbols_in, items))


def _directions(reaction: Any, model: Any, ids: Quantities) -> Iterator[Reaction]:
    name, law = reaction.getId(), ids.meaning(reaction.getId())
    changes = net_changes(
        *(_side(side, model, ids) for side in (reaction.getListOfReactants(), reaction.getListOfProducts()))
    )
    positive = {s for s in law.free_symbols if s.name in ids.species or s == ids.time or _value_of(s, ids) >= 0}
    rates = directions(law, positive) if reaction.getReversible() else (law, sp.S.Zero)
    if rates is None:
        raise place_of(reaction, f"the reaction {name}").error(
            "This reaction is reversible, and its law is not plainly a forward rate less a backward one. "
            'Write it as two reactions; or set reversible="false", if its rate is never negative.'
        )
    if rates[0] != 0:
        yield Reaction(name, rates[0], changes)
    if rates[1] != 0:
        yield Reaction(f"{name}, backwards", rates[1], {x: -change for x, change in changes.items()})


def _value_of(symbol: sp.Symbol, ids: Quantities) -> sp.Expr:
    """A parameter's value, or a compartment's at the start. Any other state may be negative."""
    is_compartment = hasattr(ids.elements.get(symbol.name), "getSize")
    return ids.params.get(symbol.name, sp.S.One if is_compartment else sp.S.NegativeOne)


def _side(references: Any, model: Any, ids: Quantities) -> dict[sp.Symbol, sp.Expr]:
    side: dict[sp.Symbol, sp.Expr] = {}
    for reference in references:
        name, species = reference.getSpecies(), ids.species.get(reference.getSpecies())
        place = place_of(reference, f"the species {name}")
        if species is None:
            raise place.error(f"There is no species {name!r}.")
        if species.getBoundaryCondition():
            continue
        if species.getConstant() or name in ids.assigned or name in ids.rated:
            raise place.error("A reaction changes this species, which is constant or has a rule. Make it a boundary.")
        factor = species.getConversionFactor() or model.getConversionFactor()
        count = _stoichiometry(reference, ids) * (ids.meanings(place, {})(factor) if factor else 1)
        # A count is certified on whole numbers, so its steps must be known.
        count = count.xreplace({s: ids.params[s.name] for s in count.free_symbols if s.name in ids.params})
        side[sp.Symbol(name)] = side.get(sp.Symbol(name), sp.S.Zero) + count
    return side


def _stoichiometry(reference: Any, ids: Quantities) -> sp.Expr:
    words = f"the stoichiometry of {reference.getSpecies()}"
    if reference.isSetStoichiometryMath():
        return ids.formula(reference.getStoichiometryMath(), words)
    if reference.isSetId():
        return ids.meaning(reference.getId())
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        raise place_of(reference, words).error("This has no value.")
    return sp.Rational(repr(reference.getStoichiometry())) / reference.getDenominator()


def _drift(ids: Quantities) -> dict[sp.Symbol, sp.Expr]:
    """From the rate rules. A rule for a concentration gives the amount's by the product rule."""
    rates = {sp.Symbol(name): ids.formula(rule, f"the rate rule for {name}") for name, rule in ids.rated.items()}
    drift = dict(rates)
    for x in (x for x in rates if ids.size_of(x.name) != 1):
        size = ids.size_of(x.name)
        moving = [s for s in size.free_symbols if s.name in ids.states]
        if any(s.name in ids.species for s in moving):
            raise ModelError(
                f"The rate rule for {x}, in a compartment whose size depends on species, is not supported."
            )
        growth = derivative(size, ids.time) + sp.Add(*(derivative(size, s) * rates.get(s, 0) for s in moving))
        drift[x] = size * rates[x] + x / size * growth
    return drift


def _events(model: Any, ids: Quantities) -> list[Event]:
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
        assigned = {each.getVariable(): each for each in event.getListOfEventAssignments()}
        if any(ids.size_of(x).free_symbols & {sp.Symbol(other) for other in assigned} for x in assigned):
            raise place.error("An event that sets both a concentration and its compartment's size is not supported.")
        values = {sp.Symbol(x): ids.formula(each, place.text) * ids.size_of(x) for x, each in assigned.items()}
        priority = ids.formula(event.getPriority(), place.text) if event.isSetPriority() else sp.S.Zero
        if not priority.is_number:
            raise place.error("A priority that is not a plain number is not supported.")
        at_start = event.getLevel() > 2 and not trigger.getInitialValue()
        found.append((-priority, event, Event(condition, values, fires_at_start=at_start, name=name)))
    found.sort(key=lambda each: each[0])
    _warn_of_entanglement([each[1:] for each in found], ids.time)
    return [event for *_, event in found]


def _warn_of_entanglement(events: list[tuple[Any, Event]], time: sp.Symbol) -> None:
    """Events at one time fire in turn, each from the values that the last left, and none is called off."""
    for (_, first), (element, second) in permutations(events, 2):
        reads = set().union(*(value.free_symbols for value in second.values.values()))
        held = reads if element.getUseValuesFromTriggerTime() else set()
        held |= (
            set() if element.getTrigger().getPersistent() or element.getLevel() < 3 else second.condition.free_symbols
        )
        if held & first.values.keys() and _may_coincide(first.condition, second.condition, time):
            warn(
                f"If the events {first.name!r} and {second.name!r} fire at one time, the second sees what the first "
                "has set, and is not called off. The file's useValuesFromTriggerTime or persistent asks otherwise."
            )
            return


def _may_coincide(a: sp.Basic, b: sp.Basic, t: sp.Symbol) -> bool:
    """Two thresholds in time do not, if their levels are different numbers."""
    if not (a.is_Relational and b.is_Relational and a.free_symbols | b.free_symbols == {t}):
        return True
    levels = {root_of_affine(each.lhs - each.rhs, t) for each in (a, b)}
    return None in levels or len(levels) == 1
