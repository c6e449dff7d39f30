"""Facts about the parameters, as a change of symbols: a < 1 makes a = 1 − u, for a new symbol u that is positive.

All that reasons about signs then uses the facts without knowing of them. The new symbols cover every value that the
facts allow, and may cover more, so a fact that is too hard to use does no harm.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from nsemgen.analysis.proof.signs import sign_of
from nsemgen.analysis.proof.supremum import nonpositive
from nsemgen.errors import ModelError, suggestion
from nsemgen.model import declarations
from nsemgen.model.system import System
from nsemgen.reading.keywords import read_formula
from nsemgen.symbolic.algebra import factors, in_order, product_of, substitute
from nsemgen.symbolic.calculus import derivative, root_of_affine
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.display import text

_MOST_FACTS = 200


class Facts:
    """`forward` gives each parameter in the new symbols, and `back` undoes that."""

    def __init__(self, relations: Iterable[sp.Basic] = ()) -> None:
        self.forward: dict[sp.Symbol, sp.Expr] = {}
        self.contradicted: sp.Basic | None = None
        self._inverses: list[dict[sp.Expr, sp.Expr]] = []
        for relation in sorted(relations, key=lambda relation: len(relation.free_symbols)):
            settled = self.settled(relation)
            if settled == sp.false:
                self.contradicted = relation
            elif settled != sp.true and not isinstance(relation, sp.Ne):
                self._use(relation)

    def back(self, expr: sp.Basic) -> sp.Basic:
        """In the model's own parameters."""
        for inverse in reversed(self._inverses):
            expr = expr.xreplace(inverse)
        return expr

    def sign(self, expr: sp.Expr) -> int | None:
        """As `sign_of`, for a formula in the parameters."""
        moved = substitute(expr, self.forward)
        return None if moved is None else sign_of(moved, {})

    def example(self) -> dict[sp.Symbol, sp.Expr]:
        """Ordinary values that the new symbols allow."""
        symbols = in_order({s for expr in self.forward.values() for s in expr.free_symbols})
        values = {s: sp.Rational(k + 2, 2 * k + 5) for k, s in enumerate(symbols)}
        own = {s: value for s, value in values.items() if not s.is_nonnegative}
        return own | {p: expr.xreplace(values) for p, expr in self.forward.items()}

    def settled(self, test: sp.Basic) -> sp.Basic:
        """A condition, less the comparisons that the facts decide."""
        return test.xreplace({relation: self._decided(relation) for relation in test.atoms(sp.Rel)})

    def reduced(self, relation: sp.Rel) -> sp.Basic:
        """A weak inequality, less the factors that are known to be positive."""
        parts = factors(relation.lts - relation.gts)
        kept = {base: n for base, n in parts.items() if base.is_number or self._decided(base > 0) != sp.true}
        return relation if kept == parts else nonpositive(product_of(kept))

    def _decided(self, relation: sp.Rel) -> sp.Basic:
        gap = substitute(relation.lhs - relation.rhs, self.forward) if relation.is_Relational else None
        if gap is None or (sign := sign_of(gap, {})) is None:
            return relation
        is_strict = all(base.is_nonzero for base in factors(gap))
        outcomes = {relation.func(value, 0) for value in ([sign] if is_strict else [sign, 0])}
        return outcomes.pop() if len(outcomes) == 1 else relation

    def _use(self, relation: sp.Rel) -> None:
        is_equation, is_strict = isinstance(relation, sp.Eq), isinstance(relation, sp.Gt | sp.Lt)
        whole = substitute(relation.lhs - relation.rhs if is_equation else relation.gts - relation.lts, self.forward)
        if whole is None:
            return
        parts = factors(whole)
        sign = sp.Mul(*((-1) ** abs(n) for base, n in parts.items() if base.is_negative))
        gap = sign * product_of({base: n for base, n in parts.items() if not (base.is_positive or base.is_negative)})
        u = sp.Dummy("u", positive=True) if is_strict else sp.Dummy("u", nonnegative=True)
        upper_bounds = []
        for s in in_order(gap.free_symbols):
            root, slope = root_of_affine(gap, s), derivative(gap, s)
            if root is None or not (slope.is_positive or slope.is_negative):
                continue
            side, loses_nothing = 1 if slope.is_positive else -1, not s.is_nonnegative or root.is_nonnegative
            if is_equation and loses_nothing:
                return self._replace(s, root, {})
            if not s.is_nonnegative or (side > 0 and loses_nothing):
                return self._replace(s, root + side * u, {u: side * (s - root)})
            if side < 0 and root.is_positive and not is_equation:
                upper_bounds.append((s, root))
        for s, root in upper_bounds[:1]:
            u = sp.Dummy("u", positive=True) if s.is_positive else sp.Dummy("u", nonnegative=True)
            if is_strict:
                self._replace(s, root * u / (1 + u), {u: s / (root - s)})
            else:
                self._replace(s, root * sp.Min(u, 1), {sp.Min(u, 1): s / root, u: s / root})
        return None

    def _replace(self, symbol: sp.Symbol, value: sp.Expr, inverse: dict[sp.Expr, sp.Expr]) -> None:
        self.forward = {p: expr.xreplace({symbol: value}) for p, expr in self.forward.items()}
        if not symbol.is_nonnegative:
            self.forward[symbol] = value
        self._inverses.append(inverse)


def declared_signs(system: System) -> list[sp.Basic]:
    """What the parameters' symbols were declared to be."""
    return [sign for p in system.parameters for sign in declarations.sign_of_declaration(system.originals[p], p)]


def box_order(system: System) -> list[sp.Basic]:
    """A state's range is never empty."""
    pairs = (system.bounds[i] for i in system.moving_bounds)
    return [order for low, high in pairs if not (high - low).is_infinite and (order := high > low).is_Relational]


def read_assumptions(system: System, assume: Any, values: Mapping[sp.Symbol, sp.Expr]) -> tuple[sp.Basic, ...]:
    """The user's facts, as comparisons in the system's symbols. They must agree with each other and with the values."""
    given = [] if assume is None else assume if isinstance(assume, list | tuple | set | frozenset) else [assume]
    names, found = {p.name: p for p in system.parameters}, []
    if len(given) > _MOST_FACTS:
        raise ModelError(f"assume has {len(given)} facts, which is past the limit of {_MOST_FACTS}.")
    for item in given:
        fact: Any = read_formula(item, "assume", names, (), system.time.name) if isinstance(item, str) else item
        if fact is True or fact is sp.true:  # sympy has settled it from a declaration
            continue
        if fact is False or fact is sp.false:
            raise ModelError(
                "A fact in assume is false as it stands, or by the signs that its symbols were declared with."
            )
        parts: Any = sp.And.make_args(fact) if isinstance(fact, sp.Basic) else [None]
        if not all(isinstance(part, sp.Rel) for part in parts):
            raise ModelError(f"assume takes comparisons of parameters, such as a < 1, not {item!r:.80}.")
        for name in (symbol.name for symbol in fact.free_symbols if symbol.name not in names):
            raise ModelError(f"assume speaks of {name}, which is not a parameter. {suggestion(name, names)}")
        own = {s: names[s.name] for s in fact.free_symbols} | {n: exact(float(n)) for n in fact.atoms(sp.Float)}
        found += [part.xreplace(own) for part in parts]
    for fact in found:
        if substitute(fact, values) == sp.false:
            used = ", ".join(f"{p} = {text(values[p])}" for p in in_order(fact.free_symbols & values.keys()))
            raise ModelError(f"assume says that {text(fact)}, which is false{f' with {used}' * bool(used)}.")
    found = [fact for fact in found if fact != sp.true]
    if found and (fact := Facts([*box_order(system), *declared_signs(system), *found]).contradicted) is not None:
        raise ModelError(f"In assume, {text(fact)} contradicts the other facts, the declared signs or the domain.")
    return tuple(found)
