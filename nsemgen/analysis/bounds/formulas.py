"""D and S as formulas for a paper: exact under the facts that are known, or under a few more, or else a bound."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.bounds.chords import steepest_chord
from nsemgen.analysis.bounds.constants import Constant, Problem, user_formula
from nsemgen.analysis.facts import Facts, box_order
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.parametric import limit_at, parametric_form
from nsemgen.analysis.proof.signs import fragile_parts
from nsemgen.analysis.proof.supremum import INFINITE, Supremum, is_at_least, join, largest
from nsemgen.errors import ModelError
from nsemgen.model.system import Face
from nsemgen.symbolic.algebra import factors, in_order, is_zero, node_count
from nsemgen.symbolic.calculus import derivative, is_affine
from nsemgen.symbolic.tidying import tidied

_MOST_NODES = 1500  # in all the coefficients that are searched; a larger model's formula would fit on no page


class Formula(NamedTuple):
    """At least the supremum, wherever `requires` holds. `is_solved` says that `solve` finds this very number too."""

    value: sp.Expr
    is_exact: bool = True
    requires: sp.Basic = sp.true
    is_solved: bool = True


class _Found(NamedTuple):
    top: Supremum
    is_solved: bool
    symbols: frozenset[sp.Symbol]  # those that the problem holds


class Formulas:
    """Those of one constant. `values` only guide the choice of conditions, so that the model's own meet them."""

    def __init__(self, constant: Constant, known: Sequence[sp.Basic], values: Exact) -> None:
        self.constant, self.system, self.values, self._has_facts = constant, constant.system, values, bool(known)
        self._known = (*box_order(self.system), *known)
        self._facts = {(): Facts(self._known)}
        self._found: dict[tuple[tuple[sp.Basic, ...], int], _Found] = {}
        unsolved = [k for k, top in enumerate(constant.formulas) if top is None or known]
        self._may_search = sum(node_count(row) for k in unsolved for row in self._rows(k)) <= _MOST_NODES

    def _rows(self, k: int) -> Sequence[sp.Expr]:
        place = self.constant.places[k]
        i = place.index if isinstance(place, Face) else place
        return [self.system.drift[i]] if self.constant.name == "D" else self.system.noise_sizes[i]

    @cached_property
    def whole(self) -> Formula | None:
        """That of the constant itself."""
        return self._over(range(len(self.constant.places)))

    def completed(self, enclosed: Bound, per_place: Sequence[tuple[float, float]]) -> Bound:
        """A bound that has its numbers, with its formulas added."""
        by_face = {}
        for k, (face, (lower, upper)) in enumerate(zip(self.system.faces, per_place, strict=False)):
            key = face.state.name, "low" if face.side > 0 else "high"
            by_face[key] = self._with(Bound(None, lower, upper, str(face)), self._over([k]))
        return replace(self._with(enclosed, self.whole), by_face=by_face)

    def _with(self, numbers: Bound, formula: Formula | None) -> Bound:
        if numbers.lower == math.inf:
            return replace(numbers, expr=sp.oo)
        if not self.system.parameters and numbers.upper < math.inf and not (formula and formula.is_exact):
            formula = Formula(sp.Float(numbers.upper), is_exact=False)
        if formula is None or (numbers.expr is not None and not formula.is_exact):
            return numbers
        value = user_formula(self.system, formula.value)
        if not formula.is_exact or formula.requires != sp.true:
            requires = self.system.unsettled(formula.requires)
            return replace(numbers, bound=value, is_exact=formula.is_exact, requires=requires)
        return replace(numbers, expr=value)

    def _over(self, places: Sequence[int]) -> Formula | None:
        """The largest over some of the constant's places."""
        general = [self.constant.formulas[k] for k in places]
        plain = None
        if INFINITE in general or None not in general:
            top = join([top for top in general if top is not None] or [Supremum(sp.S.Zero)])
            plain = Formula(tidied(top.expression(self._if_unbounded)))
        if not self._may_search or not places or (plain and not self._has_facts):
            return plain
        first = self._under((), places)
        signs = self._signs(places)
        if first and first.is_exact and (plain or not signs or not first.value.has(sp.Piecewise)):
            return first._replace(is_solved=first.is_solved or plain is not None)
        if plain:
            return plain
        signed = self._under(signs, places) if signs else None
        if signed and signed.is_exact:
            return signed
        found = [first, self._by_exponents(signs, places), signed]
        return min(filter(None, found), key=lambda each: (not each.is_exact, node_count(each.value)), default=None)

    @property
    def _if_unbounded(self) -> sp.Expr:
        return sp.oo if self.system.faces else sp.S.Zero

    def _signs(self, places: Sequence[int]) -> tuple[sp.Basic, ...]:
        """That each parameter is positive, unless its value or the facts say otherwise."""
        rows, facts = [row for k in places for row in self._rows(k)], self._facts[()]
        bounds = [bound for i in self.system.moving_bounds for bound in self.system.bounds[i]]
        free = [p for p in self.system.parameters_in(*rows, *bounds) if facts.settled(p > 0).is_Relational]
        return tuple(p < 0 if self.values.get(p, 0) < 0 or facts.sign(p) == -1 else p > 0 for p in free)

    def _by_exponents(self, signs: tuple[sp.Basic, ...], places: Sequence[int]) -> Formula | None:
        """x^n has another slope at 0 on each side of n = 1."""
        powers = {power for k in places for row in self._rows(k) for power in row.atoms(sp.Pow)}
        exponents = self.system.parameters_in(*(p.exp for p in powers if p.base.free_symbols & self.system.variables))
        found = []
        for extra in dict.fromkeys(self._sides_of_one(exponents)) if exponents else ():
            if (formula := self._under((*signs, *extra), places)) and formula.is_exact:
                found.append(formula)
        if len(found) == 2 and found[0].value == found[1].value:
            shared = set.intersection(*(set(sp.And.make_args(each.requires)) for each in found))
            sides = [sp.And(*(set(sp.And.make_args(each.requires)) - shared)) for each in found]
            return found[0]._replace(requires=sp.And(*shared, sp.Or(*sides)))
        return min(found, key=lambda each: each.value == sp.oo, default=None)

    def _sides_of_one(self, exponents: Sequence[sp.Symbol]) -> Iterator[tuple[sp.Basic, ...]]:
        for side in (2, sp.S.Half):
            values = {n: self.values.get(n, side) for n in exponents}
            yield tuple(n > 1 if value > 1 else n < 1 if value < 1 else sp.Eq(n, 1) for n, value in values.items())

    def _under(self, extra: tuple[sp.Basic, ...], places: Sequence[int]) -> Formula | None:
        """The formula under the known facts and these."""
        if extra not in self._facts:
            self._facts[extra] = Facts([*self._known, *extra])
        if (facts := self._facts[extra]).contradicted is not None:
            return None
        for k in places:
            if (extra, k) not in self._found:
                self._found[extra, k] = self._search(facts, k)
        found = [self._found[extra, k] for k in places]
        found = [each for each in found if each.top == INFINITE][:1] or found
        top = _joined([each.top for each in found])
        if not top.exact and top.finite == sp.false:
            return None
        shown = top.expression(self._if_unbounded) if top.exact else top.value
        value = tidied(facts.back(shown), lambda expr: facts.sign(expr) == 1)
        used = value.free_symbols.union(*(facts.back(s).free_symbols for each in found for s in each.symbols))
        needs = [self._relaxed(fact, top, value, places) for fact in extra if fact.free_symbols & used]
        needs = [need for need in needs if not (need.rhs == 0 and any(other == (need.lhs > 1) for other in needs))]
        requires = self._facts[()].settled(sp.And(*needs, sp.true if top.exact else facts.back(top.finite)))
        return Formula(value, top.exact, requires, top.exact and all(each.is_solved for each in found))

    def _relaxed(self, fact: sp.Rel, top: Supremum, value: sp.Expr, places: Sequence[int]) -> sp.Rel:
        """A finite supremum of what is linear in p is continuous in p, so its formula holds at p = 0 too."""
        p, rows = fact.lhs, [row for k in places for row in self._rows(k)]
        fragile = [part for part, _ in fragile_parts(value)] + [*value.atoms(sp.Piecewise)]
        fragile += [bound for i in self.system.moving_bounds for bound in self.system.bounds[i]] + [*self._known]
        is_steady = top.finite == sp.true and all(is_affine(row, p) for row in rows)
        if fact.rhs != 0 or not is_steady or any(part.has(p) for part in fragile):
            return fact
        return p >= 0 if isinstance(fact, sp.Gt) else p <= 0

    def _search(self, facts: Facts, k: int) -> _Found:
        frame, place = Frame(self.system, facts.forward), self.constant.places[k]
        try:
            problem, rows = self.constant.problem(frame, place), [frame.view(row) for row in self._rows(k)]
        except ModelError:  # under these facts the model has no real value
            return _Found(INFINITE.loosened(), False, frozenset())
        held = [expr for expr, _ in problem.pieces] or rows
        held += [part for row in rows for part, _ in fragile_parts(row)]
        symbols = frozenset(s for expr in held for s in expr.free_symbols) - self.system.variables
        if (top := problem.closed_form()) is not None:
            return _Found(top, True, symbols)
        if isinstance(place, Face) and self.constant.limits is None:
            top = self._by_chords(frame, place, rows, problem)
        else:
            top = _by_pieces(problem)
        return _Found(top, all(_has_easy_slope(expr, set(region)) for expr, region in problem.pieces), symbols)

    def _by_chords(self, frame: Frame, model_face: Face, rows: Sequence[sp.Expr], problem: Problem) -> Supremum:
        face = frame.face(model_face)
        x, region = face.state, frame.region(face.state, *rows)
        rows = [row / frame.unit(x) for row in rows]
        top = _by_pieces(problem) if len(rows) > 1 else INFINITE.loosened()
        values = [limit_at(row, x, face.bound, face.side, region) for row in rows]
        if self.constant.name == "D" and problem.pieces:
            top = steepest_chord(-rows[0], face, region)
        elif not top.exact and problem.pieces and all(value is not None and is_zero(value) for value in values):
            sizes = [_joined([steepest_chord(side * row, face, region) for side in (1, -1)]) for row in rows]
            whole = Supremum(sp.sqrt(sum(size.value**2 for size in sizes)), sp.And(*(s.finite for s in sizes)), False)
            top = sizes[0] if len(sizes) == 1 else whole
        return top if top.exact or top.finite != sp.false else _by_pieces(problem)


def _by_pieces(problem: Problem) -> Supremum:
    if problem.known is not None or not problem.pieces:
        return problem.known or INFINITE.loosened()
    top = _joined([parametric_form(*piece).loosened(not problem.is_tied(piece)) for piece in problem.pieces])
    return Supremum(sp.sqrt(top.value), top.finite, top.exact) if problem.root else top


def _joined(parts: list[Supremum]) -> Supremum:
    """A mere bound costs nothing if another part is at least as large."""
    parts = [replace(part, value=largest(_options(part.value))) for part in parts]
    sure = [part for part in parts if part.exact]
    options = [option for part in sure if part.finite == sp.true for option in sp.Max.make_args(part.value)]

    def is_covered(part: Supremum) -> bool:
        bounds = sp.Max.make_args(part.value)
        return part.finite == sp.true and all(any(is_at_least(a, b) for a in options) for b in bounds)

    return join([*sure, *(part for part in parts if not part.exact and not is_covered(part))])


def _options(value: sp.Expr) -> list[sp.Expr]:
    """Those of a maximum, with what is added to it or scales it taken inside, so that they can be compared."""
    if isinstance(value, sp.Max):
        return [option for arg in value.args for option in _options(arg)]
    holders = [arg for arg in value.args if arg.has(sp.Max)] if value.is_Add or value.is_Mul else []
    rest = value.func(*(arg for arg in value.args if arg not in holders)) if len(holders) == 1 else None
    if rest is None or not (value.is_Add or rest.is_nonnegative):
        return [value]
    return [value.func(rest, option) for option in _options(holders[0])]


def _has_easy_slope(expr: sp.Expr, variables: set[sp.Symbol]) -> bool:
    """Whether the critical points are roots of quadratics. With numbers put in, `solve` then finds them exactly."""
    held = in_order(expr.free_symbols & variables)
    if len(held) != 1 or not expr.is_rational_function(x := held[0]):
        return False
    turning = (base for base, n in factors(derivative(expr, x)).items() if n > 0)
    return all(base.is_polynomial(x) and sp.degree(base, x) <= 2 for base in turning)
