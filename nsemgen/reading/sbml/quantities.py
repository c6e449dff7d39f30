"""What each id of an SBML model stands for: a state, a parameter or a formula; and its value at the start."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.reading.sbml.mathml import Mathematics, place_of
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.algebra import substitute
from nsemgen.symbolic.decimals import exact

_MOST_CHAINED = 60  # definitions, each in terms of the next


class Quantities:
    """A species' state is its amount, though a formula may mean its concentration."""

    def __init__(self, model: Any) -> None:
        self.species, self.reactions = _by_id(model.getListOfSpecies()), _by_id(model.getListOfReactions())
        references = (
            r for each in self.reactions.values() for r in (*each.getListOfReactants(), *each.getListOfProducts())
        )
        self.elements = self.species | _by_id(
            [*model.getListOfCompartments(), *model.getListOfParameters(), *references]
        )
        self.assigned = {rule.getVariable(): rule for rule in model.getListOfRules() if rule.isAssignment()}
        self.rated = {rule.getVariable(): rule for rule in model.getListOfRules() if rule.isRate()}
        self._initial = {each.getSymbol(): each for each in model.getListOfInitialAssignments()}
        reset = {each.getVariable(): each for e in model.getListOfEvents() for each in e.getListOfEventAssignments()}
        for name, element in (self.assigned | self.rated | self._initial | reset).items():
            if name not in self.elements:
                raise place_of(element, name).error(f"{name!r} is no species, compartment or parameter.")
        self.states = [
            name
            for name in self.elements
            if name not in self.assigned and (name in self.species or name in self.rated or name in reset)
        ]
        self._taken = {*self.elements, *self.reactions}
        self.time = sp.Symbol(self._fresh("t"))
        self.mathematics = Mathematics(model, self.time)
        self.params: dict[str, sp.Expr] = {}
        self._known: dict[tuple[str, str], sp.Basic] = {}
        self._open: list[tuple[str, str]] = []

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _once(self, what: str, name: str, find: Callable[[], sp.Basic]) -> sp.Basic:
        key = what, name
        if key not in self._known:
            if key in self._open or len(self._open) > _MOST_CHAINED:
                raise ModelError(f"{name!r} is defined by itself, or through more than {_MOST_CHAINED} definitions.")
            self._open.append(key)
            self._known[key] = find()
            self._open.pop()
        return self._known[key]

    def formula(self, element: Any, words: str, local: Mapping[str, sp.Expr] | None = None) -> sp.Expr:
        """The number that an element's mathematics stands for."""
        place = place_of(element, words)
        return self.mathematics.number(element.getMath(), place, self.meanings(place, local or {}))

    def meanings(self, place: Token, local: Mapping[str, sp.Expr]) -> Callable[[str], sp.Basic]:
        """What ids mean in one formula."""

        def meaning(name: str) -> sp.Basic:
            if name not in local and name not in self.elements and name not in self.reactions:
                raise place.error(f"{name!r} is not defined.")
            return local[name] if name in local else self.meaning(name)

        return meaning

    def meaning(self, name: str) -> sp.Expr:
        """What an id stands for in a formula, at any time."""
        return self._once("meaning", name, lambda: self._meaning(name))

    def _meaning(self, name: str) -> sp.Expr:
        if name in self.reactions:
            return self._kinetic_law(self.reactions[name])
        if name in self.assigned:
            return self.formula(self.assigned[name], f"the rule for {name}")
        if name in self.states:
            return sp.Symbol(name) / self.size_of(name)
        if name in self._initial:  # it follows the parameters that it is made of
            value = self.formula(self._initial[name], f"the initial assignment to {name}")
            if all(symbol.name in self.params for symbol in value.free_symbols):
                return value
        self.params[name] = self.start(name)
        return sp.Symbol(name)

    def size_of(self, name: str) -> sp.Expr:
        """The amount of a species over what its id means; 1 for anything else."""
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return sp.S.One
        return self._volume(species)

    def _volume(self, species: Any) -> sp.Expr:
        compartment = self.elements.get(species.getCompartment())
        if compartment is None or not hasattr(compartment, "getSpatialDimensionsAsDouble"):
            raise place_of(species, species.getId()).error(f"There is no compartment {species.getCompartment()!r}.")
        return sp.S.One if compartment.getSpatialDimensionsAsDouble() == 0 else self.meaning(compartment.getId())

    def _kinetic_law(self, reaction: Any) -> sp.Expr:
        law, words = reaction.getKineticLaw(), f"the kinetic law of {reaction.getId()}"
        if law is None:
            raise place_of(reaction, words).error("This reaction has no kinetic law.")
        local = {}
        for parameter in (law.getParameter(k) for k in range(law.getNumParameters())):
            local[parameter.getId()] = symbol = sp.Symbol(self._fresh(f"{reaction.getId()}_{parameter.getId()}"))
            self.params[symbol.name] = _given(parameter, parameter.isSetValue(), parameter.getValue())
        return self.formula(law, words, local)

    def start(self, name: str) -> sp.Expr:
        """The value of a state or a parameter at the time 0."""
        return self._once("start", name, lambda: self._start(name))

    def _start(self, name: str) -> sp.Expr:
        element = self.elements[name]
        if name in self._initial:
            value = self.formula(self._initial[name], f"the initial assignment to {name}")
            return self._at_start(value * self.size_of(name), name)
        if name in self.species and element.isSetInitialConcentration():
            return self._at_start(
                _given(element, True, element.getInitialConcentration()) * self._volume(element), name
            )
        attribute = next(
            a for a in ("InitialAmount", "Size", "Stoichiometry", "Value") if hasattr(element, f"isSet{a}")
        )
        is_set = getattr(element, f"isSet{attribute}")() or (attribute == "Stoichiometry" and element.getLevel() == 2)
        return _given(element, is_set, getattr(element, f"get{attribute}")())

    def _at_start(self, expr: sp.Expr, name: str) -> sp.Expr:
        symbols = expr.free_symbols - {self.time}
        known = {s: self.params[s.name] if s.name in self.params else self.start(s.name) for s in symbols}
        value = substitute(expr, known | {self.time: sp.S.Zero})
        if value is None:
            raise ModelError(f"{name!r} has no finite value at the start.")
        return value


def _by_id(elements: Any) -> dict[str, Any]:
    return {element.getId(): element for element in elements if element.isSetId()}


def _given(element: Any, is_set: bool, value: float) -> sp.Expr:
    if not is_set or not math.isfinite(value):
        raise place_of(element, element.getId()).error(f"{element.getId()!r} has no value, or none that is finite.")
    return exact(value)
