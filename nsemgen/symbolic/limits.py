"""One-sided limits, by arithmetic on leading terms. It gives up where sympy's `limit` might never return."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from nsemgen.symbolic.algebra import factored, has_signed_symbol, is_zero, power, rebuild, substitute
from nsemgen.symbolic.calculus import derivative, unwrapped
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.functions import Filled, Logistic, plain
from nsemgen.symbolic.table import HeldReading, Table

EPSILON = sp.Dummy("epsilon", positive=True)
_MOST_STEPS, _MOST_DERIVATIVES = 1500, 4
_AT_INFINITY = {  # the limits at −∞ and at +∞
    sp.tanh: (-1, 1),
    sp.erf: (-1, 1),
    sp.atan: (-sp.pi / 2, sp.pi / 2),
}


class Leading(NamedTuple):
    """coefficient · ε^order · (−log ε)^logs. An infinite order is faster than any power."""

    coefficient: sp.Expr
    order: sp.Expr = sp.S.Zero
    logs: sp.Expr = sp.S.Zero

    @property
    def rank(self) -> tuple[sp.Expr, sp.Expr]:
        """A key by which the larger of two terms sorts first."""
        return self.order, -self.logs

    @property
    def diverges(self) -> bool:
        """Whether the term grows without bound, wherever its coefficient is not zero."""
        return bool(self.rank < (0, 0))

    @property
    def limit(self) -> sp.Expr:
        """The limit of a term that does not diverge."""
        return self.coefficient if self.rank == (0, 0) else sp.S.Zero


_ZERO = Leading(sp.S.Zero, sp.oo)


class _UnknownError(Exception):
    pass


def towards(point: sp.Expr, side: int) -> sp.Expr:
    """A path to `point` as ε falls to 0: from above if `side` is 1, and from below if it is −1."""
    return -side / EPSILON if point.is_infinite else point + side * EPSILON


def leading(expr: sp.Expr, path: Mapping[sp.Symbol, sp.Expr]) -> Leading | None:
    """The leading term of `expr` along a path in `EPSILON`, or None if it was not found.

    A coefficient that holds other symbols is right wherever it is finite and not zero.
    """
    along = substitute(expr, path)
    try:
        term = None if along is None else _Expander().lead(along)
        return term if term is not None and term.diverges in (True, False) else None  # an order may be a formula
    except (
        _UnknownError,
        TypeError,
        ValueError,
    ):  # sympy raises these when it meets a value that is not real
        return None


def value_at(expr: sp.Expr, x: sp.Symbol, point: sp.Expr, side: int) -> sp.Expr | None:
    """The value at x = point, or else the finite limit from one side; None if there is neither."""
    direct = None if point.is_infinite else substitute(expr, {x: point})
    if direct is not None:
        return direct
    term = leading(expr, {x: towards(point, side)})
    return None if term is None or term.diverges else term.limit


class _Expander:
    def __init__(self) -> None:
        self.steps = self.derivatives = 0

    def lead(self, expr: sp.Expr) -> Leading:
        self.steps += 1
        if self.steps > _MOST_STEPS:
            raise _UnknownError
        if EPSILON not in expr.free_symbols:
            return _ZERO if expr == 0 else Leading(expr)
        if expr == EPSILON:
            return Leading(sp.S.One, sp.S.One)
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul:
            return self._product([self.lead(arg) for arg in expr.args])
        if expr.is_Pow:
            return self._power(*expr.args)
        if isinstance(expr, sp.exp):
            return self._exp(expr.args[0])
        if isinstance(expr, sp.log):
            return self._log(expr.args[0])
        resolved = self._branch(expr)
        return self._continuous(expr) if resolved is None else self.lead(resolved)

    def _sign(self, expr: sp.Expr) -> int:
        coefficient = self.lead(expr).coefficient
        if coefficient == 0:
            return 0
        if coefficient.is_positive or coefficient.is_negative:
            return 1 if coefficient.is_positive else -1
        raise _UnknownError

    def _sum(self, expr: sp.Expr) -> Leading:
        parts = [self.lead(arg) for arg in expr.args]
        first = min(parts, key=lambda part: part.rank)
        tied = [part.coefficient for part in parts if part.order == first.order and part.logs == first.logs]
        if first.order.is_infinite and sum(part.order == first.order for part in parts) > 1:
            raise _UnknownError
        total = sp.Add(*tied)
        if not is_zero(total):
            return first._replace(coefficient=total)
        if not first.diverges:
            return self._vanishing(expr)
        combined = factored(expr)
        if combined.is_Add:
            raise _UnknownError
        return self.lead(combined)

    def _vanishing(self, expr: sp.Expr) -> Leading:
        """For an expression that tends to 0: integrate the leading term of its derivative."""
        if is_zero(expr):
            return _ZERO
        if self.derivatives == _MOST_DERIVATIVES:
            raise _UnknownError
        self.derivatives += 1
        slope = self.lead(derivative(expr, EPSILON))
        self.derivatives -= 1
        if slope.order == sp.oo:
            return slope
        if slope.order <= -1:
            raise _UnknownError
        return Leading(slope.coefficient / (slope.order + 1), slope.order + 1, slope.logs)

    def _product(self, parts: list[Leading]) -> Leading:
        if _ZERO in parts:
            return _ZERO
        order = sp.Add(*(part.order for part in parts))
        if order is sp.nan:
            raise _UnknownError
        return Leading(sp.Mul(*(part.coefficient for part in parts)), order, sp.Add(*(p.logs for p in parts)))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Leading:
        if EPSILON in exponent.free_symbols:
            return self._exp(exponent * sp.log(base))
        term, exponent = self.lead(base), unwrapped(exponent)
        coefficient = power(term.coefficient, exponent)
        is_ordered = term.rank == (0, 0) or exponent.is_Rational or has_signed_symbol(exponent)
        if coefficient.has(sp.zoo, sp.nan, sp.I) or not is_ordered:
            raise _UnknownError
        return Leading(coefficient, term.order * exponent, term.logs * exponent)

    def _exp(self, argument: sp.Expr) -> Leading:
        term = self.lead(argument)
        if not term.diverges:
            return Leading(rebuild(sp.exp(EPSILON), [term.limit]))
        if term.order == 0:
            raise _UnknownError
        return Leading(sp.S.One, -self._sign(argument) * sp.oo)

    def _log(self, argument: sp.Expr) -> Leading:
        term = self.lead(argument)
        if term.order.is_infinite or (term.order == 0 and term.logs != 0) or term.coefficient.is_negative:
            raise _UnknownError
        if term.order != 0:
            return Leading(-term.order, sp.S.Zero, sp.S.One)
        return self.lead(argument - 1) if is_zero(term.coefficient - 1) else Leading(sp.log(term.coefficient))

    def _branch(self, expr: sp.Expr) -> sp.Expr | None:
        """The branch that a function with corners or jumps takes for small ε; None for other functions."""
        u = expr.args[0]
        if isinstance(expr, sp.Piecewise):
            tests = [rel for _, test in expr.args for rel in test.atoms(sp.Rel) if rel.has(EPSILON)]
            settled = substitute(expr, {rel: rel.func(self._sign(rel.lhs - rel.rhs), 0) for rel in tests})
            if settled is None or settled == expr:
                raise _UnknownError
            return settled
        if isinstance(expr, sp.sign | sp.Heaviside):
            return expr.func(self._sign(u), *expr.args[1:])
        if isinstance(expr, sp.floor | sp.ceiling):
            term = self.lead(u)
            if term.diverges or not term.limit.is_Rational:
                raise _UnknownError
            return expr.func(term.limit + sp.Rational(self._sign(u - term.limit), 2 * term.limit.q))
        if isinstance(expr, HeldReading):
            return self._piece(*expr.args)
        if isinstance(expr, sp.Mod):
            return u - expr.args[1] * sp.floor(u / expr.args[1])
        if isinstance(expr, sp.tan):
            return sp.sin(u) / sp.cos(u)
        if isinstance(expr, sp.atan2):
            raise _UnknownError
        if isinstance(expr, sp.Max | sp.Min):
            rest = expr.func(*expr.args[1:])
            try:
                return u if (self._sign(u - rest) > 0) == isinstance(expr, sp.Max) else rest
            except _UnknownError:
                return None
        return None

    def _piece(self, table: Table, u: sp.Expr) -> sp.Expr:
        for end, side in ((exact(table.times[0]), -1), (exact(table.times[-1]), 1)):
            if self._sign(u - end) == side:
                return HeldReading(table, end)
        if not (limit := self.lead(u).limit).is_Rational:
            raise _UnknownError
        k = int(table.piece_at(float(limit)))
        k += k < table.last_piece and self._sign(u - exact(table.times[k + 1])) >= 0
        return table.piece(k - (self._sign(u - exact(table.times[k])) < 0), u)

    def _continuous(self, expr: sp.Expr) -> Leading:
        parts = [self.lead(arg) for arg in expr.args]
        if isinstance(expr, sp.Abs):
            return parts[0]._replace(coefficient=abs(parts[0].coefficient))
        if any(part.diverges for part in parts):
            if expr.func in _AT_INFINITY:
                return Leading(sp.S(_AT_INFINITY[expr.func][self._sign(expr.args[0]) > 0]))
            if isinstance(expr, sp.sinh | sp.cosh):
                return self.lead(expr.rewrite(sp.exp, deep=False))
            if isinstance(expr, Logistic | Filled):
                return self.lead(plain(expr))
            raise _UnknownError
        value = rebuild(expr, [part.limit for part in parts])
        if value.has(sp.zoo, sp.oo, -sp.oo, sp.nan, sp.I):
            raise _UnknownError
        return self._vanishing(expr) if value == 0 else Leading(value)
