"""Formulas as a person would write them: r*(1 - 2*x), and r*Max(a, 1 - a)."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from nsemgen.symbolic.algebra import expanded, factors, node_count, product_of

_MOST_NODES, _MOST_OPTIONS = 400, 8  # a longer formula is not read by eye


def tidied(expr: sp.Basic, is_nonnegative: Callable[[sp.Expr], bool] = lambda expr: False) -> sp.Basic:
    """An equal formula that is no longer. A factor that `is_nonnegative` may come out of a maximum."""

    def visit(node: sp.Basic) -> sp.Basic:
        if not node.args:
            return node
        args = [visit(arg) for arg in node.args]
        if isinstance(node, sp.Max):
            return _maximum(args, is_nonnegative)
        if isinstance(node, sp.And):
            return sp.And(*(test for test in args if not any(_is_stronger(other, test) for other in args)))
        node = node if tuple(args) == node.args else node.func(*args)
        node = _sizes_for_parts(node) if node.is_Add else node
        if not (node.is_Add or node.is_Mul) or node.has(sp.Piecewise):
            return node
        forms = [_in_factors(node), node, expanded(node)]
        if any(not power.exp.is_number for power in node.atoms(sp.Pow)):
            forms.append(_powers_together(forms[0]))
        return min(forms, key=_length)

    return visit(expr) if node_count(expr) <= _MOST_NODES else expr


def _is_stronger(a: sp.Basic, b: sp.Basic) -> bool:
    """As d > 1 is than d > 1/3."""
    is_alike = isinstance(a, sp.Gt | sp.Ge | sp.Lt | sp.Le) and a.func == b.func and a.lhs == b.lhs and a != b
    return bool(is_alike and a.rhs.is_Number and b.rhs.is_Number and a.func(a.rhs, b.rhs))


def _sizes_for_parts(total: sp.Expr) -> sp.Expr:
    """Max(0, a) + Max(0, −a) is |a|."""
    parts = {term.args[1]: term for term in total.args if isinstance(term, sp.Max) and term.args[:-1] == (0,)}
    for a in (a for a in parts if -a in parts and not a.could_extract_minus_sign()):
        total += abs(a) - parts[a] - parts[-a]
    return total


def _length(expr: sp.Expr) -> int:
    """A minus sign costs less than a symbol."""
    return sum(1 if node == -1 else 3 for node in sp.preorder_traversal(expr) if not node.args)


def _in_factors(expr: sp.Expr) -> sp.Expr:
    """With a minus sign taken into a difference, where there is one."""
    powers = factors(expr)
    if powers.get(sp.S.NegativeOne, 0) % 2 or any(base.is_Number and base < 0 and n % 2 for base, n in powers.items()):
        for base, n in powers.items():
            if base.is_Add and n % 2 and any(term.could_extract_minus_sign() for term in base.args):
                return -product_of({other: k for other, k in powers.items() if other != base}) * (-base) ** n
    return product_of(powers)


def _powers_together(expr: sp.Expr) -> sp.Expr:
    exponents: dict[sp.Expr, sp.Expr] = {}
    for base, n in (part.as_base_exp() for part in sp.Mul.make_args(expr)):
        exponents[base] = exponents.get(base, sp.S.Zero) + n
    return sp.Mul(*(base ** _in_factors(n) for base, n in exponents.items()))


def _maximum(options: list[sp.Expr], is_nonnegative: Callable[[sp.Expr], bool]) -> sp.Expr:
    """With the terms and the factors that all its options share taken out."""
    shared, factor = sp.S.Zero, sp.S.One
    if len(options) <= _MOST_OPTIONS and not any(option.has(sp.Piecewise) for option in options):
        shared = sp.Add(*set.intersection(*(set(sp.Add.make_args(option)) for option in options)))
        options = [option - shared for option in options]
        parts = [factors(option) for option in options if option != 0]
        common = {
            base: min((part.get(base, 0) for part in parts), key=abs)
            for base in (parts[0] if parts else ())
            if not base.is_number and len({part.get(base, 0) > 0 for part in parts}) == 1 and is_nonnegative(base)
        }
        if (factor := product_of(common)) != 1:
            options = [tidied(_in_factors(option / factor)) for option in options]
    for option in [option for option in options if option != 0 and not option.could_extract_minus_sign()]:
        if -option in options:
            options = [*(other for other in options if other not in (option, -option, 0)), abs(option)]
    return shared + factor * sp.Max(*options, evaluate=False)
