"""An SBML model as the arguments of `SDE`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from nsemgen.checks import as_number, by_name, name_of
from nsemgen.errors import ModelError
from nsemgen.reading.network import Notes, Reaction, View, is_never_negative, network_arguments
from nsemgen.reading.sbml.document import open_document, validate
from nsemgen.reading.sbml.events import read_events
from nsemgen.reading.sbml.quantities import Quantities
from nsemgen.reading.sbml.reversible import directions
from nsemgen.reading.sbml.units import molecules_in_unit
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.transitions import Event

_SIGNED = (
    "a law that may be negative runs forwards at max(v, 0) and backwards at max(-v, 0), "
    "so that its noise is a lower bound"
)


def read_sbml(text: str, view: View, overrides: Mapping[str, Any], concentrations: bool = False) -> dict[str, Any]:
    """The states are the species, in amounts, and whatever else a rate rule or an event changes."""
    document, notes = open_document(text), Notes()
    model = document.getModel()
    if max(model.getNumSpecies(), model.getNumRules()) > 10 * MOST_STATES:
        raise ModelError(f"The model has more states than the limit of {MOST_STATES}.")
    fixed = _fixed_parameters(model, overrides)
    ids = Quantities(model, notes, fixed)
    if not ids.states and not ids.assigned:
        raise ModelError("The model has no species, and nothing else with a value.")
    view = view._replace(molecules=molecules_in_unit(model, ids, view, notes))
    events = read_events(model, ids)
    switches = _switches(events, ids)
    reactions = [each for reaction in ids.reactions.values() for each in _directions(reaction, ids, view, switches)]
    states, changed = [sp.Symbol(name) for name in ids.states], {x for each in reactions for x in each.changes}
    drift = {sp.Symbol(name): ids.drift(name) for name in ids.rated}
    x0 = {name: ids.start_formula(name) for name in ids.states}
    outputs = {name: ids.meaning(name) * ids.size_of(name) for name in ids.assigned}
    formulas = [*drift.values(), *outputs.values(), *(reaction.rate for reaction in reactions)]
    late = sorted({node.state_name for formula in formulas for node in formula.atoms(delayed)})
    counts = [
        x
        for x in states
        if x.name in ids.species and x.name not in ids.rated and (x in changed or _rests_in_the_box(x.name, ids, late))
    ]
    if not states:  # a model needs one
        states = [clock := sp.Symbol(ids.fresh("clock"))]
        drift, x0 = {clock: sp.S.One}, {clock.name: sp.S.Zero}
    for name in (name for name in ids.species if concentrations and name in (*ids.states, *outputs)):
        outputs[f"[{name}]"] = outputs.get(name, sp.Symbol(name)) / ids.volume(name)
    values = {sp.Symbol(name): value for name, value in ids.params.items()}
    arguments = network_arguments(states, counts, reactions, view, drift, notes, values)
    arguments |= {"events": events, "outputs": outputs, "x0": x0, "time": ids.time}
    arguments |= {"history": {name: past for name in late if (past := ids.history(name)).has(ids.time)}}
    _note_rounding(arguments.get("grain", {}), events, ids, notes)
    used = {symbol.name for symbol in _symbols_in(arguments)}
    params = {name: float(value) for name, value in ids.params.items() if name in used}
    given = by_name(overrides, {*params, *fixed}, "params", "parameter")
    params |= {name: value for name, value in given.items() if name not in fixed}
    if ids.rates_read and not view.deterministic:
        notes.add("rateOf is the mean rate, at the present amounts", *ids.rates_read)
    validate(document)
    notes.tell()
    return arguments | {"params": params}


def _rests_in_the_box(name: str, ids: Quantities, late: list[str]) -> bool:
    """Whether a species that no reaction changes is plainly never negative, before the start too."""
    return bool(ids.start(name) >= 0) and not (name in late and ids.history(name).has(ids.time))


def _fixed_parameters(model: Any, overrides: Mapping[str, Any]) -> dict[str, sp.Expr]:
    """Those in a stoichiometry. A count is certified on whole numbers, so its steps must be known."""
    ids = Quantities(model, Notes(), {})
    changes = [change for reaction in ids.reactions.values() for change in ids.changes(reaction).values()]
    found = {s.name: ids.params[s.name] for change in changes for s in change.free_symbols if s.name in ids.params}
    named = (
        {name_of(key, "params"): value for key, value in overrides.items()} if isinstance(overrides, Mapping) else {}
    )
    return found | {name: exact(as_number(named[name], f"The parameter {name!r}")) for name in found.keys() & named}


def _note_rounding(grain: Mapping[sp.Symbol, sp.Expr], events: list[Event], ids: Quantities, notes: Notes) -> None:
    whole = {x: size * sp.Dummy(integer=True) for x, size in grain.items()}
    whole |= {sp.Symbol(name): value for name, value in ids.params.items()}
    starts = [abs(float(ids.start(x.name) / size)) for x, size in grain.items()]
    if 0 < max(starts, default=0) < 0.5:
        notes.add("every start rounds to 0 molecules; say how many make one unit of amount, with molecules=")
    for x, size in grain.items():
        if abs((number := float(ids.start(x.name) / size)) - round(number)) > 1e-6:
            notes.add("a start is rounded to whole molecules", x.name)
        if any(
            x in event.values and not (event.values[x].xreplace(whole) / size).expand().is_integer for event in events
        ):
            notes.add("what an event gives a species is rounded to whole molecules", x.name)


def _symbols_in(value: Any) -> set[sp.Symbol]:
    if isinstance(value, sp.Basic):
        return set(value.free_symbols)
    items = value.values() if isinstance(value, dict) else vars(value).values() if hasattr(value, "__dict__") else value
    return set() if isinstance(value, str | float | int | None) else set().union(*map(_symbols_in, items))


def _directions(reaction: Any, ids: Quantities, view: View, switches: set[sp.Symbol]) -> Iterator[Reaction]:
    name, law = reaction.getId(), ids.meaning(reaction.getId())
    changes = ids.changes(reaction)
    positive = _plainly_positive(law, ids) | switches
    whole = Reaction(name, law, changes)
    rates = (law, sp.S.Zero) if view.deterministic else directions(law, positive, 1 / (view.molecules or 1))
    if rates is None or (rates[1] != 0 and not reaction.getReversible()):
        ids.notes.add(_SIGNED, name)
        yield whole._replace(is_signed=True)
    else:
        yield from (way for way in (whole._replace(rate=rates[0]), whole.reversed(rates[1])) if way.rate != 0)


def _plainly_positive(expr: sp.Expr, ids: Quantities) -> set[sp.Symbol]:
    """The time, species, compartments, and the parameters whose values are not negative."""
    return {
        s
        for s in expr.free_symbols
        if s == ids.time
        or s.name in ids.species
        or ids.params.get(s.name, 0 if hasattr(ids.elements.get(s.name), "getSize") else -1) >= 0
    }


def _switches(events: list[Event], ids: Quantities) -> set[sp.Symbol]:
    """The states that only events change, and that are never negative."""
    values = [pair for event in events for pair in event.values.items()]
    found = {x for x, _ in values if x.name not in ids.rated and ids.start(x.name) >= 0}
    while doubtful := {
        x for x, v in values if x in found and not is_never_negative(v, found | _plainly_positive(v, ids))
    }:
        found -= doubtful
    return found
