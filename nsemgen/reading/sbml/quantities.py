"""What each id of an SBML model stands for: a state, a parameter or a formula; and its value at the start."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.reading.network import Notes, net_changes
from nsemgen.reading.sbml.mathml import Mathematics, finite, place_of
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.algebra import substitute
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.delays import delayed

_MOST_CHAINED = 60  # definitions, each in terms of the next


class Quantities:
    """A species' state is its amount, though a formula may mean its concentration.

    The parameters that are `fixed` are written as these numbers.
    """

    def __init__(self, model: Any, notes: Notes, fixed: Mapping[str, sp.Expr]) -> None:
        self.notes, self._model, self._fixed = notes, model, fixed
        self.species, self.reactions = _by_id(model.getListOfSpecies()), _by_id(model.getListOfReactions())
        references = (
            r for each in self.reactions.values() for r in (*each.getListOfReactants(), *each.getListOfProducts())
        )
        self.elements = self.species | _by_id(
            [*model.getListOfCompartments(), *model.getListOfParameters(), *references]
        )
        rules = _with_math(model.getListOfRules())
        self.assigned = {rule.getVariable(): rule for rule in rules if rule.isAssignment()}
        self.rated = {rule.getVariable(): rule for rule in rules if rule.isRate()}
        self._initial = {each.getSymbol(): each for each in _with_math(model.getListOfInitialAssignments())}
        reset = {a.getVariable(): a for e in model.getListOfEvents() for a in _with_math(e.getListOfEventAssignments())}
        self.reacting = {
            r.getSpecies()
            for each in self.reactions.values()
            for r in (*each.getListOfReactants(), *each.getListOfProducts())
        }
        for name, element in (self.assigned | self.rated | self._initial | reset).items():
            if name not in self.elements:
                raise place_of(element, name).error(f"{name!r} is no species, compartment or parameter.")
        self.states = [
            name
            for name in self.elements
            if name not in self.assigned and (name in self.rated or name in reset or self._is_a_species_in_use(name))
        ]
        if not self.states and not self.assigned:  # nothing changes, so the constants are all that there is to read
            self.states = [
                name for name, element in self.elements.items() if name in self._initial or _has_value(element)
            ]
        self._taken = {*self.elements, *self.reactions}
        self.time = sp.Symbol(self.fresh("t"))
        self.mathematics = Mathematics(model, self.time, self._rate_of, lambda name: name in self.states)
        self.params: dict[str, sp.Expr] = {}
        self._known: dict[tuple[str, str], sp.Basic] = {}
        self.rates_read: list[str] = []  # the reacting species whose rateOf a formula holds
        self._open: list[tuple[str, str]] = []

    def _is_a_species_in_use(self, name: str) -> bool:
        """One with no value that no reaction changes is left out, and is refused only where a formula holds it."""
        species = self.species.get(name)
        if species is None:
            return False
        has_value = species.isSetInitialAmount() or species.isSetInitialConcentration() or name in self._initial
        return bool(has_value or (name in self.reacting and not species.getBoundaryCondition()))

    def fresh(self, name: str) -> str:
        """A name like this one that the model does not use."""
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
        if name in self._fixed:
            return self._fixed[name]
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
        return self.volume(name)

    def volume(self, name: str) -> sp.Expr:
        """The size of a species' compartment. One of 0 dimensions need have none."""
        species = self.species[name]
        compartment = self.elements.get(species.getCompartment())
        if compartment is None or not hasattr(compartment, "getSpatialDimensionsAsDouble"):
            raise place_of(species, species.getId()).error(f"There is no compartment {species.getCompartment()!r}.")
        has_size = compartment.isSetSize() or any(compartment.getId() in s for s in (self.assigned, self._initial))
        return self.meaning(compartment.getId()) if has_size or compartment.getSpatialDimensionsAsDouble() else sp.S.One

    def _kinetic_law(self, reaction: Any) -> sp.Expr:
        law, words = reaction.getKineticLaw(), f"the kinetic law of {reaction.getId()}"
        if law is None or not law.isSetMath():
            self.notes.add("a reaction with no kinetic law never fires", reaction.getId())
            return sp.S.Zero
        parameters = {(p := law.getParameter(k)).getId(): p for k in range(law.getNumParameters())}
        local = {name: sp.Symbol(self.fresh(f"{reaction.getId()}_{name}")) for name in parameters}
        rate = self.formula(law, words, local)
        for name, parameter in ((name, p) for name, p in parameters.items() if rate.has(local[name])):
            self.params[local[name].name] = _given(parameter, parameter.isSetValue(), parameter.getValue())
        return rate

    def changes(self, reaction: Any) -> dict[sp.Symbol, sp.Expr]:
        """What one unit of a reaction's extent adds to each amount."""
        return net_changes(self._side(reaction.getListOfReactants()), self._side(reaction.getListOfProducts()))

    def _side(self, references: Any) -> dict[sp.Symbol, sp.Expr]:
        side: dict[sp.Symbol, sp.Expr] = {}
        for reference in references:
            name, species = reference.getSpecies(), self.species.get(reference.getSpecies())
            place = place_of(reference, f"the species {name}")
            if species is None:
                raise place.error(f"There is no species {name!r}.")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or name in self.assigned or name in self.rated:
                raise place.error(
                    "A reaction changes this species, which is constant or has a rule. Make it a boundary."
                )
            factor = species.getConversionFactor() or self._model.getConversionFactor()
            count = self._stoichiometry(reference) * (self.meanings(place, {})(factor) if factor else 1)
            side[sp.Symbol(name)] = side.get(sp.Symbol(name), sp.S.Zero) + count
        return side

    def _stoichiometry(self, reference: Any) -> sp.Expr:
        words = f"the stoichiometry of {reference.getSpecies()}"
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.formula(reference.getStoichiometryMath(), words)
        if reference.isSetId():
            return self.meaning(reference.getId())
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            raise place_of(reference, words).error("This has no value.")
        return sp.Rational(repr(reference.getStoichiometry())) / reference.getDenominator()

    def drift(self, name: str) -> sp.Expr:
        """From a state's rate rule. A rule for a concentration gives the amount's by the product rule."""

        def find() -> sp.Expr:
            rate, size = self.formula(self.rated[name], f"the rate rule for {name}"), self.size_of(name)
            if any(s.name in self.species and s.name in self.states for s in size.free_symbols):
                raise ModelError(
                    f"The rate rule for {name}, in a compartment whose size depends on species, is not supported."
                )
            return size * rate + sp.Symbol(name) / size * self._rate_of(size)

        return self._once("drift", name, find)

    def _rate_of(self, expr: sp.Expr) -> sp.Expr:
        """How fast a formula changes, under the rate equations."""
        if expr.has(delayed):
            raise ModelError("rateOf cannot take a value that is delayed.")
        states = sorted((x for x in expr.free_symbols if x.name in self.states), key=str)
        return derivative(expr, self.time) + sp.Add(*(derivative(expr, x) * self._speed(x) for x in states))

    def _speed(self, x: sp.Symbol) -> sp.Expr:
        if x.name in self.rated:
            return self.drift(x.name)
        changes = {name: self.changes(reaction).get(x) for name, reaction in self.reactions.items()}
        if any(changes.values()):
            self.rates_read.append(x.name)
        return sp.Add(*(change * self.meaning(name) for name, change in changes.items() if change))

    def rate_at_start(self, name: str) -> sp.Expr:
        """Of a reaction; 0 if it has no finite one."""
        return self._valued(self._at_start(self.meaning(name))) or sp.S.Zero

    def start(self, name: str) -> sp.Expr:
        """The value of a state or a parameter at the time 0."""
        value = self._once("start", name, lambda: self._valued(self.start_formula(name)))
        if value is None:
            raise ModelError(f"{name!r} has no finite value at the start.")
        return value

    def start_formula(self, name: str) -> sp.Expr:
        """The same in terms of the parameters."""
        return self._once("formula", name, lambda: self._start_formula(name))

    def _start_formula(self, name: str) -> sp.Expr:
        element = self.elements[name]
        if name in self._initial:
            value = self.formula(self._initial[name], f"the initial assignment to {name}")
            return self._at_start(value * self.size_of(name))
        if name in self.species and element.isSetInitialConcentration():
            return self._at_start(_given(element, True, element.getInitialConcentration()) * self.volume(name))
        attribute = next(
            a for a in ("InitialAmount", "Size", "Stoichiometry", "Value") if hasattr(element, f"isSet{a}")
        )
        is_set = getattr(element, f"isSet{attribute}")() or (attribute == "Stoichiometry" and element.getLevel() == 2)
        if attribute == "Size" and not is_set:
            self.notes.add("a compartment with no size has the size 1", name)
            return sp.S.One
        value = _given(element, is_set, getattr(element, f"get{attribute}")())
        return value / element.getDenominator() if attribute == "Stoichiometry" else value

    def history(self, name: str) -> sp.Expr:
        """A state before the time 0, when its initial assignment holds as a rule does."""
        if name not in self._initial:
            return self.start_formula(name)
        value = self.formula(self._initial[name], f"the initial assignment to {name}") * self.size_of(name)
        return self._once("history", name, lambda: self._before(value))

    def _before(self, expr: sp.Expr) -> sp.Expr:
        moved = {
            node: self.history(node.state_name).xreplace({self.time: self.time - node.delay})
            for node in expr.atoms(delayed)
        }
        return expr.xreplace(moved | {x: self.history(x.name) for x in expr.free_symbols if x.name in self.states})

    def _at_start(self, expr: sp.Expr) -> sp.Expr:
        expr = self._before(expr) if expr.has(delayed) else expr
        states = (s for s in expr.free_symbols - {self.time} if s.name not in self.params)
        value = substitute(expr, {s: self.start_formula(s.name) for s in states} | {self.time: sp.S.Zero})
        return sp.nan if value is None else value

    def _valued(self, expr: sp.Expr) -> sp.Expr | None:
        return None if expr is sp.nan else substitute(expr, {s: self.params[s.name] for s in expr.free_symbols})


def _by_id(elements: Any) -> dict[str, Any]:
    return {element.getId(): element for element in elements if element.isSetId()}


def _has_value(element: Any) -> bool:
    return any(getattr(element, f"isSet{attribute}", bool)() for attribute in ("Size", "Value"))


def _with_math(elements: Any) -> list[Any]:
    """SBML says that the others do nothing."""
    return [element for element in elements if element.isSetMath()]


def _given(element: Any, is_set: bool, value: float) -> sp.Expr:
    if not is_set or math.isnan(value):
        raise place_of(element, element.getId()).error(f"{element.getId()!r} has no value.")
    return finite(value)
