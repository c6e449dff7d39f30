"""Substituting, expanding and factoring, each with a cap on its work.

sympy's own `expand`, `factor` and `simplify` can run for ever on innocent input. These give up instead,
and return an equal but less tidy expression.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache, lru_cache
from typing import TypeVar

import sympy as sp

from nsemgen.symbolic.functions import Exponent

T = TypeVar("T")

_MOST_PRODUCTS = 3000
_LARGEST_LOGARITHM, DEEPEST_NUMBER = 10_000, 20
_MOST_FACTORED_TERMS, _MOST_FACTORED_DEGREE, _MOST_GENERATORS = 120, 16, 8
MOST_ORDER = 100
_MOST_COMPARED = 60  # parts; sympy takes long to find that it cannot order larger arguments of Max
_NOT_REAL = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I)


@lru_cache(maxsize=65536)
def symbols_in(expr: sp.Basic) -> frozenset[sp.Symbol]:
    """`free_symbols`, which sympy works out anew each time, for an expression that binds none."""
    return frozenset([expr]) if expr.is_Symbol else frozenset().union(*map(symbols_in, expr.args))


def has_signed_symbol(expr: sp.Basic) -> bool:
    """Whether a symbol is known not to be negative. A model's own never are: only those that stand for facts."""
    return any(symbol.is_nonnegative for symbol in symbols_in(expr))


def in_order(symbols: Iterable[sp.Symbol]) -> list[sp.Symbol]:
    """Symbols in an order that is the same in every process."""
    return sorted(symbols, key=lambda symbol: (symbol.name, getattr(symbol, "dummy_index", 0)))


@lru_cache(maxsize=16384)
def node_count(expr: sp.Basic) -> int:
    """The size of an expression written out."""
    return 1 + sum(map(node_count, expr.args))


def _guarded(exponent: sp.Expr) -> sp.Expr:
    coefficient, rest = exponent.as_coeff_Mul()
    awkward = coefficient.is_Rational and (coefficient.q > 24 or abs(coefficient.p) > 256)
    return Exponent(coefficient) * rest if awkward else exponent


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base**exponent, without ever building a huge integer."""
    return sp.Pow(base, _guarded(exponent) if exponent.is_Rational else exponent)


@lru_cache(maxsize=4096)
def _depth(expr: sp.Basic) -> int:
    return 1 + max(map(_depth, expr.args), default=0)


def _check_number(node: sp.Basic, args: list[sp.Basic]) -> None:
    """To find a number's sign sympy evaluates it, in time that grows with its size and doubles with its depth."""
    if max(map(_depth, args)) > DEEPEST_NUMBER:
        raise ValueError(f"a number is nested past the limit of {DEEPEST_NUMBER} levels")
    if isinstance(node, sp.besseli | sp.besselj | sp.polygamma) and abs(args[0]) > MOST_ORDER:
        raise ValueError(f"the order of {node.func} is past the limit of {MOST_ORDER}")
    if isinstance(node, sp.gamma | sp.besseli) and abs(args[-1]) > _LARGEST_LOGARITHM:
        raise ValueError("a number is far past the limit of double precision")
    if node.is_Pow or isinstance(node, sp.exp | sp.sinh | sp.cosh):
        size = args[0].evalf(5) if isinstance(node, sp.exp) else abs(args[0].evalf(5))
        logarithm = args[1].evalf(5) * sp.log(size) if node.is_Pow else size
        if logarithm.is_Float and logarithm > _LARGEST_LOGARITHM:
            raise ValueError("a number is far past the limit of double precision")


def rebuild(node: sp.Basic, args: list[sp.Basic]) -> sp.Basic:
    """A node like `node` with other arguments. Raises ValueError for a number that sympy could not work with."""
    if not (node.is_Add or node.is_Mul) and all(arg.is_number for arg in args):
        _check_number(node, args)
    if node.is_Pow:
        return power(*args)
    if isinstance(node, sp.exp) and args[0].has(sp.log):  # sympy turns exp(c log u) into u**c
        return sp.exp(sp.Add(*(_guarded(t) if t.has(sp.log) else t for t in sp.Add.make_args(args[0]))))
    if isinstance(node, sp.gamma | sp.loggamma | sp.polygamma) and args[-1].is_Rational and args[-1] > 0:
        return node.func(*args[:-1], _guarded(args[-1]))  # sympy would multiply out a factorial
    if isinstance(node, sp.Max | sp.Min) and sum(map(node_count, args)) > _MOST_COMPARED:
        return node.func(*args, evaluate=False)
    return node.func(*args)


def transform(expr: sp.Basic, rule: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    """Apply `rule` to each node, leaves first, and to a repeated subexpression only once."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            args = [visit(arg) for arg in node.args]
            done[node] = rule(node if tuple(args) == node.args else rebuild(node, args))
        return done[node]

    return visit(expr)


def substitute(expr: sp.Basic, values: Mapping[sp.Basic, sp.Basic]) -> sp.Basic | None:
    """Put in values. None if any part is then infinite or not real, even a part that is multiplied by 0."""

    @cache
    def visit(node: sp.Basic) -> sp.Basic:
        if node in values:
            return values[node]
        if not node.args:
            return node
        if isinstance(node, sp.Piecewise):
            pieces = []
            for value, test in node.args:
                if (holds := visit(test)) != sp.false:
                    pieces.append((visit(value), holds))
                if holds == sp.true:
                    break
            result = sp.Piecewise(*pieces) if pieces else sp.nan
        else:
            args = [visit(arg) for arg in node.args]
            if tuple(args) == node.args:
                return node
            result = rebuild(node, args)
        if result.has(*_NOT_REAL):
            raise ValueError
        return result

    try:
        return visit(expr)
    except (
        ValueError,
        TypeError,
        ZeroDivisionError,
    ):  # sympy's ways to refuse Max(I, 1), I < 1 and Mod(1, 0)
        return None


def zero_to_powers(expr: sp.Expr | None) -> sp.Expr | None:
    """`expr` with each 0**p taken as 0, as it is for a positive p."""
    return None if expr is None else substitute(expr, {p: sp.S.Zero for p in expr.atoms(sp.Pow) if p.base == 0})


def terms(expr: sp.Expr) -> list[sp.Expr]:
    """The terms of `expr` with products of sums multiplied out, as far as the cap allows."""
    budget = _MOST_PRODUCTS

    def expand(node: sp.Expr) -> tuple[sp.Expr, ...]:
        nonlocal budget
        if node.is_Add:
            return tuple(sp.Add.make_args(sp.Add(*(term for arg in node.args for term in expand(arg)))))
        if node.is_Mul and any(base.is_Add for base, _ in whole_powers(node)):
            parts = [expand(arg) for arg in node.args]
        elif node.is_Pow and node.base.is_Add and node.exp.is_Integer and 1 < node.exp <= _MOST_FACTORED_DEGREE:
            parts = [expand(node.base)] * int(node.exp)
        else:
            return (node,)
        product: tuple[sp.Expr, ...] = (sp.S.One,)
        for part in sorted(parts, key=len):
            budget -= len(product) * len(part)
            if budget < 0:
                return (node,)
            product = sp.Add.make_args(sp.Add(*(a * b for a in product for b in part)))
        return product

    return list(expand(expr))


def expanded(expr: sp.Expr) -> sp.Expr:
    """The sum of `terms`."""
    return sp.Add(*terms(expr))


def split_factor(expr: sp.Expr, variables: Collection[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """The product of the factors that are free of `variables`, and the product of the others."""
    free: list[sp.Expr] = []
    others: list[sp.Expr] = []
    for factor in sp.Mul.make_args(expr):
        (others if any(s in variables for s in factor.free_symbols) else free).append(factor)
    return sp.Mul(*free), sp.Mul(*others)


def coefficients(expr: sp.Expr, variables: Collection[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """`expr` as a sum of shapes in `variables`, each with a coefficient that is free of them."""
    found: dict[sp.Expr, sp.Expr] = {}
    for term in terms(expr):
        coefficient, shape = split_factor(term, variables)
        found[shape] = found.get(shape, sp.S.Zero) + coefficient
    return {shape: coefficient for shape, coefficient in found.items() if coefficient != 0}


def _is_arithmetic(expr: sp.Expr) -> bool:
    return bool(expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer))


def fraction_size(expr: sp.Expr) -> tuple[int, int, int, int]:
    """Bounds on the numerator's and denominator's numbers of terms, then on their degrees."""
    if not _is_arithmetic(expr):
        return 1, 1, 0 if expr.is_Rational else 1, 0
    if expr.is_Pow:
        top, bottom, top_degree, bottom_degree = fraction_size(expr.base)
        n = abs(int(expr.exp))
        top, bottom = (min(math.comb(min(k, 10**4) + n - 1, n), 10**9) for k in (top, bottom))
        if expr.exp < 0:
            return bottom, top, n * bottom_degree, n * top_degree
        return top, bottom, n * top_degree, n * bottom_degree
    a, b, p, q = fraction_size(expr.args[0])
    for c, d, r, s in map(fraction_size, expr.args[1:]):
        a, p = (a * c, p + r) if expr.is_Mul else (a * d + b * c, max(p + s, q + r))
        a, b, q = min(a, 10**9), min(b * d, 10**9), q + s
    return a, b, p, q


def whole_powers(expr: sp.Expr) -> list[tuple[sp.Expr, int]]:
    """The factors of a product as written, each with its whole exponent."""
    return [
        (factor.base, int(factor.exp)) if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
        for factor in sp.Mul.make_args(expr)
    ]


@lru_cache(maxsize=4096)
def _factors_of_sum(expr: sp.Expr) -> tuple[tuple[sp.Expr, int], ...]:
    top, bottom, *degrees = fraction_size(expr)
    if max(degrees) > _MOST_FACTORED_DEGREE or max(top, bottom) > _MOST_FACTORED_TERMS:
        return ((expr, 1),)
    masks: dict[sp.Expr, sp.Symbol] = {}

    def mask(node: sp.Expr) -> sp.Expr:
        if _is_arithmetic(node):
            return node.func(*map(mask, node.args))
        return node if node.is_Rational else masks.setdefault(node, sp.Symbol(f"g{len(masks):04}"))

    masked = mask(expr)
    product = sp.factor(masked) if len(masks) <= _MOST_GENERATORS else sp.factor_terms(masked)
    originals = {symbol: node for node, symbol in masks.items()}
    found = []
    for part, n in whole_powers(product):
        base = part.xreplace(originals)
        flip = base.is_Add and base.could_extract_minus_sign()
        found += [(sp.S.NegativeOne, n), (-base, n)] if flip else [(base, n)]
    return tuple(found)


def factors(expr: sp.Expr) -> dict[sp.Expr, int]:
    """The factors of `expr` and their exponents, taking each function call as a symbol."""
    found: dict[sp.Expr, int] = {}
    for base, n in whole_powers(expr):
        for part, k in _factors_of_sum(base) if base.is_Add else [(base, 1)]:
            found[part] = found.get(part, 0) + n * k
    return {base: n for base, n in found.items() if n}


def product_of(powers: Mapping[sp.Expr, int]) -> sp.Expr:
    """The product of what `factors` returns."""
    return sp.Mul(*(base**n for base, n in powers.items()))


def factored(expr: sp.Expr) -> sp.Expr:
    """`expr` over one denominator, and in factors."""
    return product_of(factors(expr))


@lru_cache(maxsize=16384)
def is_zero(expr: sp.Expr) -> bool:
    """Whether algebra shows `expr` to be zero. False means only that it did not."""
    if expr.is_Mul:
        return any(is_zero(factor) for factor in expr.args)
    if expr.is_Pow:
        return bool(expr.exp.is_number and expr.exp.is_positive and is_zero(expr.base))
    if isinstance(expr, sp.Abs):
        return is_zero(expr.args[0])
    if not expr.is_Add:
        return bool(expr == 0)
    total = expanded(expr)
    return bool(total == 0 or (fraction_size(total)[3] > 0 and factored(total) == 0))


def connected(items: Iterable[T], links: Callable[[T], Iterable[object]]) -> list[list[T]]:
    """Items in groups: two share a group when a chain of common `links` joins them. Order is kept."""
    members = list(items)
    leader = list(range(len(members)))

    def find(index: int) -> int:
        while leader[index] != index:
            leader[index] = index = leader[leader[index]]
        return index

    first_holder: dict[object, int] = {}
    for index, item in enumerate(members):
        for link in links(item):
            leader[find(index)] = find(first_holder.setdefault(link, index))
    groups: dict[int, list[T]] = {}
    for index, item in enumerate(members):
        groups.setdefault(find(index), []).append(item)
    return list(groups.values())
