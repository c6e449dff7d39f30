"""How many molecules make one unit of amount in an SBML model."""

from __future__ import annotations

import math
from typing import Any

import sympy as sp

from nsemgen.optional import require
from nsemgen.reading.network import Notes, View
from nsemgen.reading.sbml.quantities import Quantities

AVOGADRO = 6.02214076e23
_HOPELESS = 1e9  # molecules of one species
_ONE_EACH = "so one unit of amount is taken for one molecule, unless molecules= says otherwise"


def molecules_in_unit(model: Any, ids: Quantities, view: View, notes: Notes) -> sp.Rational:
    """In a unit of the reactions' extent, which is that of the species unless a conversion factor says otherwise."""
    if view.molecules or view.deterministic or not ids.reactions:
        return view.molecules or sp.S.One
    reacting = [s for s in ids.species.values() if s.getId() in ids.reacting and not s.getBoundaryCondition()]
    usual = "substance" if model.getLevel() == 2 else model.getSubstanceUnits()
    own = {
        s.getId(): _number_in(s.getSubstanceUnits() or usual, model) for s in reacting if not s.getConversionFactor()
    }
    named = [number for number in own.values() if number and not model.getConversionFactor()]
    extent = _number_in(model.getExtentUnits(), model)
    number = max(named, key=named.count) if named else extent or _number_in(usual, model)
    if number is None:
        notes.add(f"the file names no unit of substance that tells a number of molecules, {_ONE_EACH}")
        return sp.S.One
    amounts = [ids.start(s.getId()) for s in reacting]
    largest = max(map(abs, amounts), default=0) or max(abs(ids.rate_at_start(name)) for name in ids.reactions)
    if view.jumps and number > 1 and number * largest > _HOPELESS and all(amount.is_Integer for amount in amounts):
        notes.add(f"the amounts are whole, but in the file's unit too many molecules for exact jumps, {_ONE_EACH}")
        return sp.S.One
    if others := [name for name, each in own.items() if each not in (None, number) and named]:
        notes.add(f"species in another unit are taken to have {number:.3g} molecules in it, as the rest have", *others)
    return sp.Rational(f"{number:.15g}")


def _number_in(name: str, model: Any) -> float | None:
    """None for a unit that is left to Level 2's default, or is no amount of substance."""
    sizes, definition = {"mole": AVOGADRO, "item": 1.0, "avogadro": AVOGADRO}, model.getUnitDefinition(name)
    if definition is None:
        return sizes.get(name)
    kind_of = require("libsbml", "sbml").UnitKind_toString
    number, powers = 1.0, dict[str, float]()
    for unit in definition.getListOfUnits():
        kind, power = kind_of(unit.getKind()), unit.getExponentAsDouble()
        if abs(power) > 3 or abs(unit.getScale()) > 60 or not 1e-40 < unit.getMultiplier() < 1e40:
            return None
        number *= (unit.getMultiplier() * 10.0 ** unit.getScale() * sizes.get(kind, 1.0)) ** power
        family = "substance" if kind in sizes else kind
        powers[family] = powers.get(family, 0) + power * (kind != "dimensionless")
    is_amount = {kind: power for kind, power in powers.items() if power} == {"substance": 1}
    return number if is_amount and math.isfinite(number) else None
