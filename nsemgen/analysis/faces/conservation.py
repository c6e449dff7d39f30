"""Linear conservation laws: the vectors c with c·f ≡ 0 and c·g ≡ 0, along which no transition moves."""

from __future__ import annotations

import itertools
from collections import Counter

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from nsemgen.model.rules import ABSORB, REFLECT
from nsemgen.model.system import Face, System, vanishes_on
from nsemgen.symbolic.algebra import coefficients, connected, factored, terms

Law = dict[int, sp.Expr]  # the weight of each state that takes part
_MOST_WITH_PARAMETERS = 8  # states in a law whose weights may hold parameters


def conservation_laws(system: System) -> list[Law]:
    """A basis of the laws that tie two or more states."""
    rows = _rows(system)
    laws = []
    for block in connected(rows, lambda i: rows[i]):
        laws += null_space(system, {i: rows[i] for i in block})
    laws = [law for law in laws if len(law) > 1]
    for k, law in enumerate(laws):
        laws[k] = _as_total(law, laws)
    return laws


def _as_total(law: Law, laws: list[Law]) -> Law:
    """A law with no negative weight, if combining this with one other gives it: S + ES + P, not E − S − P."""
    if not any(weight.is_negative for weight in law.values()):
        return law
    for other, sign in itertools.product(laws, (1, -1)):
        if other is not law and other.keys() & law.keys():
            combined = {i: other.get(i, 0) + sign * law.get(i, sp.S.Zero) for i in sorted(law.keys() | other.keys())}
            if all(weight.is_nonnegative for weight in combined.values()):
                return {i: weight for i, weight in combined.items() if weight != 0}
    return law


Coefficients = dict[object, sp.Expr]


def null_space(system: System, rows: dict[int, Coefficients], most: int = _MOST_WITH_PARAMETERS) -> list[Law]:
    """The weights with which the rows cancel. With at `most` so many rows, they may hold parameters."""
    entries = [entry for row in rows.values() for entry in row.values()]
    simple = all(entry.is_rational_function() and not entry.atoms(sp.Function) for entry in entries)
    small = len(rows) <= most and len(system.parameters_in(*entries)) <= 2 * _MOST_WITH_PARAMETERS
    if small and simple and all(p.exp.is_Integer for entry in entries for p in entry.atoms(sp.Pow)):
        return _null_space(rows)
    return _null_space({i: _with_rational_entries(row) for i, row in rows.items()})


def _rows(system: System) -> dict[int, Coefficients]:
    """The coefficients of each state that can be in a law: one with a term of its own cannot."""
    rows: dict[int, Coefficients] = {
        i: {
            (column, shape): coefficient
            for column, expr in (
                (-1, f),
                *g.items(),
                *((transition, transition.changes[i]) for transition in system.transitions if i in transition.changes),
            )
            for shape, coefficient in coefficients(expr, system.variables).items()
        }
        for i, (f, g) in enumerate(zip(system.drift, system.noise, strict=True))
        if not any(_changes_its_state(system, face) for face in system.faces_at(i))
    }
    while True:
        holders = Counter(key for row in rows.values() for key in row)
        kept = {i: row for i, row in rows.items() if row and all(holders[key] > 1 for key in row)}
        if len(kept) == len(rows):
            return kept
        rows = kept


def _changes_its_state(system: System, face: Face) -> bool:
    """Whether a rule may push or hold one state, while the others of a law go on."""
    drift, noise = system.equation_across(face)
    transitions = any(face.index in transition.changes for transition in system.transitions)
    return face.rule in (REFLECT, ABSORB) and (transitions or not vanishes_on([drift, *noise], face))


def _with_rational_entries(row: Coefficients) -> Coefficients:
    """Split each entry by its parameters, so that only laws with numbers for weights are found."""
    found: Coefficients = {}
    for key, entry in row.items():
        for term in terms(entry):
            number, rest = term.as_coeff_Mul()
            found[key, rest] = found.get((key, rest), sp.S.Zero) + number
    return found


def _null_space(rows: dict[int, Coefficients]) -> list[Law]:
    keys = dict.fromkeys(key for row in rows.values() for key in row)
    matrix = [[row.get(key, sp.S.Zero) for row in rows.values()] for key in keys]
    basis = DomainMatrix.from_list_sympy(len(keys), len(rows), matrix).to_field().to_sparse().nullspace()
    laws = []
    for weights in basis.to_Matrix().tolist():
        first = next(weight for weight in weights if weight != 0)
        laws.append({i: factored(weight / first) for i, weight in zip(rows, weights, strict=True) if weight != 0})
    return laws
