"""Split the term of a sum over neighbours into products of three: one node's own part, a weight, and a neighbour's."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import NamedTuple

import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.indexed.template import Template
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.display import text
from nsemgen.symbolic.indexing import Total, entries_in

_MOST_PRODUCTS, _HIGHEST_POWER = 32, 5
OWN, WEIGHT, FEATURE = range(3)


class ObstacleError(ModelError):
    """What keeps a model from being compiled as one node, as a clause."""


class Product(NamedTuple):
    """`feature` holds the neighbour's states, and `weight` no state."""

    own: sp.Expr = sp.S.One
    weight: sp.Expr = sp.S.One
    feature: sp.Expr = sp.S.One


class Separator:
    """For sums over these indices."""

    def __init__(self, template: Template, over: Collection[str]) -> None:
        self._template, self._over = template, set(over)

    def _kind(self, expr: sp.Expr) -> int | None:
        """None if it is of several kinds at once."""
        template, late = self._template, expr.atoms(delayed)
        if self._over.isdisjoint(template.free(expr)):
            return OWN
        entries = entries_in(expr.xreplace({node: sp.Symbol(node.state_name) for node in late}))
        if not any(entry.family in (*template.states, str(template.keywords["time"])) for entry in entries):
            return WEIGHT
        is_theirs = (
            set(entry.words) == self._over and not any(offset for _, offset in entry.places)
            if entry.family in template.states
            else not entry.places and entry.family not in template.axes and entry.family not in self._over
            for entry in entries
        )
        return FEATURE if all(is_theirs) and not expr.has(Total) else None

    def products(self, expr: sp.Expr) -> list[Product]:
        """Their sum is the formula."""
        if expr.is_Mul or (kind := self._kind(expr)) is None:
            found = self._of_mixed(expr)
        else:
            found = [Product(*(expr if k == kind else sp.S.One for k in range(3)))]
        if len(found) > _MOST_PRODUCTS:
            raise ObstacleError(f"{text(expr)} separates only into over {_MOST_PRODUCTS} products")
        return found

    def _of_mixed(self, expr: sp.Expr) -> list[Product]:
        if expr.is_Add:
            return [product for term in expr.args for product in self.products(term)]
        if expr.is_Mul:
            return self._multiplied(expr.args)
        if expr.is_Pow and expr.exp in range(2, _HIGHEST_POWER + 1):
            return self._multiplied([expr.base] * int(expr.exp))
        terms = sp.Add.make_args(sp.expand_mul(expr.args[0])) if isinstance(expr, sp.sin | sp.cos | sp.exp) else ()
        kinds = [self._kind(term) for term in terms]
        if len(set(kinds)) < 2 or None in kinds:
            raise ObstacleError(f"{text(expr)} does not separate into one node's part and its neighbour's")
        a, b = (
            sp.Add(*(t for t, kind in zip(terms, kinds, strict=True) if (kind == kinds[0]) == side)) for side in (1, 0)
        )
        if isinstance(expr, sp.exp):
            return self._multiplied([sp.exp(a), sp.exp(b)])
        first, second = (sp.cos(b), sp.sin(b)) if isinstance(expr, sp.sin) else (-sp.sin(b), sp.cos(b))
        return self._multiplied([sp.sin(a), first]) + self._multiplied([sp.cos(a), second])

    def _multiplied(self, factors: Collection[sp.Expr]) -> list[Product]:
        found = [Product()]
        for factor in factors:
            pairs = itertools.product(found, self.products(factor))
            merged: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = {}
            for a, b in pairs:
                key = a.weight * b.weight, a.feature * b.feature
                merged[key] = merged.get(key, 0) + a.own * b.own
            found = [Product(own, *key) for key, own in merged.items()]
            if len(found) > _MOST_PRODUCTS:
                break
        return found
