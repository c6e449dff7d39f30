"""Enclose the range of an expression over a box."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce

import sympy as sp
from mpmath import libmp
from mpmath.libmp import finf, fninf, fone, fzero, libmpi

from nsemgen.analysis.proof import intervals as iv
from nsemgen.analysis.proof import special
from nsemgen.analysis.proof.intervals import HALF_LINE, ONE, UNIT_BALL, WHOLE_LINE, ZERO, Interval, UndefinedError
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.functions import Expm1Over, Exponent, Filled, Logistic, OverExpm1, U
from nsemgen.symbolic.table import HeldReading, Reading

End = Fraction | float  # a float only for ±∞
Region = Mapping[sp.Symbol, tuple[End, End]]

PRECISION = 64
_WIDENING_BITS = 43  # about 1e-13
_SERIES_TERMS, _MOST_RECURRENCES = 24, 8
_TWO = libmp.from_int(2)
# Increasing or decreasing functions: mpmath's function, the domain, and the limits at −∞ and +∞.
_MONOTONE = {
    sp.sinh: (libmp.mpf_sinh, WHOLE_LINE, WHOLE_LINE),
    sp.tanh: (libmp.mpf_tanh, WHOLE_LINE, UNIT_BALL),
    sp.erf: (libmp.mpf_erf, WHOLE_LINE, UNIT_BALL),
    sp.erfc: (libmp.mpf_erfc, WHOLE_LINE, (_TWO, fzero)),
    sp.asinh: (libmp.mpf_asinh, WHOLE_LINE, WHOLE_LINE),
    sp.asin: (libmp.mpf_asin, UNIT_BALL, WHOLE_LINE),
    sp.acos: (libmp.mpf_acos, UNIT_BALL, (finf, fzero)),
    sp.acosh: (libmp.mpf_acosh, (fone, finf), HALF_LINE),
    sp.atanh: (libmp.mpf_atanh, UNIT_BALL, WHOLE_LINE),
}
_MONOTONE_FILLED = {(OverExpm1, 0): (finf, fzero), (OverExpm1, 1): (libmp.fnone, fzero)}


class Span(sp.Function):
    """`Span(low, high)`: an unknown number between two others."""

    is_real = True
    is_number = False


class MeanSlope(sp.Function):
    """`MeanSlope(quotient, slope, x, a)`: a difference quotient from a to x, which is also a mean of `slope`.

    The quotient is 0/0 at x = a. There the slope bounds it.
    """

    is_number = False


def fraction(number: sp.Expr) -> End:
    """A sympy rational, or ±∞, as the end of a region."""
    return float(number) if number.is_infinite else Fraction(int(number.p), int(number.q))


class Enclosure:
    """Interval values over one box. A symbol that the box leaves out may be any real number.

    `continuous` turns False once an expression may have a jump or a pole in the box, and `defined` once
    it may leave a function's domain; the result then holds wherever there is a value. With `widens`, every
    number that is not whole may be off by rounding.
    """

    def __init__(self, region: Region, precision: int = PRECISION, widens: bool = False) -> None:
        self.precision, self.widens = precision, widens
        self.continuous = self.defined = True
        self.work = 0
        self._box = {x: (self._number(low)[0], self._number(high)[1]) for x, (low, high) in region.items()}
        self._known: dict[sp.Basic, Interval] = dict(self._box)

    def of(self, expr: sp.Expr) -> Interval:
        """An interval that holds every value of `expr`."""
        found = self._known.get(expr)
        if found is None:
            self.work += 1 + len(expr.args)
            found = self._compute(expr)
            self._known[expr] = found = WHOLE_LINE if libmp.fnan in found else found
        return found

    def _number(self, number: End) -> Interval:
        interval = iv.around(number, self.precision)
        is_widened = self.widens and isinstance(number, Fraction) and number.denominator > 1
        return iv.widened(interval, _WIDENING_BITS, self.precision) if is_widened else interval

    def _elsewhere(self, expr: sp.Expr, x: sp.Symbol, interval: Interval, precision: int) -> Interval:
        other = Enclosure({}, precision)
        other._box = self._box | {x: interval}
        other._known = dict(other._box)
        try:
            return other.of(expr)
        finally:
            self.work += other.work
            self.continuous &= other.continuous
            self.defined &= other.defined

    def _compute(self, expr: sp.Expr) -> Interval:
        precision = self.precision
        if expr.is_Rational:
            return self._number(fraction(expr))
        if expr.is_Add or expr.is_Mul:
            combine = libmpi.mpi_add if expr.is_Add else libmpi.mpi_mul
            result = reduce(lambda a, b: combine(a, b, precision), map(self.of, expr.args))
            return self._tamed_log(expr, result) if expr.is_Mul and (fninf in result or finf in result) else result
        if expr.is_Symbol:
            return HALF_LINE if expr.is_nonnegative else WHOLE_LINE
        if expr.is_Pow:
            return self._power(self.of(expr.base), expr.exp.args[0] if isinstance(expr.exp, Exponent) else expr.exp)
        if isinstance(expr, sp.NumberSymbol):
            return iv.widened((expr._as_mpf_val(precision + 20),) * 2, precision, precision)
        if isinstance(expr, sp.Piecewise):
            return self._piecewise(expr)
        if isinstance(expr, MeanSlope):
            return self._mean_slope(*expr.args)
        if isinstance(expr, Reading):
            return self._reading(expr)
        if not expr.args:
            raise UndefinedError
        return self._call(expr, self.of(expr.args[0]))

    def _tamed_log(self, product: sp.Expr, result: Interval) -> Interval:
        """u log(c u^k) is not 0 · ∞ at u = 0: up to u = 1/e, u log(u) falls steadily from 0."""
        for call in (factor for factor in product.args if isinstance(factor, sp.log)):
            for part in sp.Mul.make_args(call.args[0]):
                u, k = part.as_base_exp()
                if (
                    u in product.args
                    and k.is_Rational
                    and self.of(u)[0] == fzero
                    and iv.as_floats(self.of(u))[1] < 0.36
                ):
                    top = (self.of(u)[1],) * 2
                    if top == ZERO:
                        return result
                    dip = libmpi.mpi_mul(top, iv.log(top, self.precision), self.precision)[0], fzero
                    stand_in = sp.Dummy()
                    tame = sp.Mul(*(f for f in product.args if f not in (u, call)))
                    tame *= u * sp.log(call.args[0] / part) + k * stand_in
                    return self._elsewhere(tame, stand_in, dip, self.precision)
        return result

    def _within(self, u: Interval, domain: Interval) -> Interval:
        inside = iv.overlap(u, domain)
        if inside != u:
            self.defined = self.continuous = False
        if inside is None:
            raise UndefinedError
        return inside

    def _inverse(self, u: Interval) -> Interval:
        low, high = iv.signs(u)
        if low == high == 0:
            raise UndefinedError
        self.continuous &= low == high
        return libmpi.mpi_div(ONE, u, self.precision)

    def _log(self, u: Interval) -> Interval:
        u = self._within(u, HALF_LINE)
        if u == ZERO:
            raise UndefinedError
        self.continuous &= u[0] != fzero
        return iv.log(u, self.precision)

    def _power(self, base: Interval, exponent: sp.Expr) -> Interval:
        if exponent.is_Integer and abs(exponent) < 2**40:
            result = libmpi.mpi_pow_int(base, abs(int(exponent)), self.precision)
            return self._inverse(result) if exponent < 0 else result
        base = self._within(base, HALF_LINE)
        if exponent.is_Rational and exponent.q == 2:
            return self._power(libmpi.mpi_sqrt(base, self.precision), sp.Integer(exponent.p))
        power = self.of(exponent)
        is_positive = iv.signs(power)[0] > 0
        if base == ZERO:
            if iv.signs(power)[1] < 0:
                raise UndefinedError
            return ZERO if is_positive else (fzero, fone)
        self.continuous &= is_positive or base[0] != fzero
        return iv.exp(libmpi.mpi_mul(power, iv.log(base, self.precision), self.precision), self.precision)

    def _call(self, expr: sp.Expr, u: Interval) -> Interval:
        kind, precision = expr.func, self.precision
        if kind is sp.exp:
            return iv.exp(u, precision)
        if kind is sp.log:
            return self._log(u)
        if kind is sp.Abs:
            return libmpi.mpi_abs(u, precision)
        if kind is sp.atan:
            return iv.widened(libmpi.mpi_atan(u, precision + 20), precision, precision)
        if kind is sp.cosh:
            return iv.monotone(iv.through(libmp.mpf_cosh, precision), libmpi.mpi_abs(u), (fone, finf))
        if kind in (sp.cos, sp.sin, sp.tan):
            cosine, sine = iv.cos_sin(u, precision)
            if kind is sp.tan:
                return libmpi.mpi_mul(sine, self._inverse(cosine), precision)
            return cosine if kind is sp.cos else sine
        if kind in _MONOTONE:
            function, domain, limits = _MONOTONE[kind]
            result = iv.monotone(iv.through(function, precision), self._within(u, domain), limits)
            self.continuous &= kind is not sp.atanh or not {fninf, finf} & set(result)
            return result
        if kind is Logistic:
            return libmpi.mpi_div(ONE, libmpi.mpi_add(ONE, iv.exp(libmpi.mpi_neg(u), precision), precision), precision)
        if isinstance(expr, Filled):
            order = int(expr.args[1])
            ends = HALF_LINE if kind is Expm1Over else _MONOTONE_FILLED.get((kind, order))
            if ends is None:
                return self._filled(kind, order, u)
            return iv.monotone(lambda point: self._filled(kind, order, point), u, ends)
        if kind in (sp.Max, sp.Min):
            pick = iv.greatest if kind is sp.Max else iv.least
            return reduce(lambda a, b: (pick(a[0], b[0]), pick(a[1], b[1])), map(self.of, expr.args))
        if kind in (Exponent, Span):
            return iv.hull(map(self.of, expr.args))
        if kind in (sp.gamma, sp.loggamma, sp.polygamma):
            return self._gamma(expr, self.of(expr.args[-1]))
        if kind in (sp.besseli, sp.besselj):
            return self._bessel(expr, u, self.of(expr.args[1]))
        if kind is sp.LambertW:
            branch = int(sum(expr.args[1:]))
            self.continuous &= not branch or iv.signs(u)[1] < 0
            domain = self.of(-sp.exp(-1))[0], fzero if branch else finf
            return special.lambert_w(self._within(u, domain), branch, precision)
        return self._jumping(expr, u)

    def _gamma(self, expr: sp.Expr, u: Interval) -> Interval:
        """Below 0, among the poles, nothing is claimed."""
        if u == ZERO:
            raise UndefinedError
        self.continuous &= iv.signs(u)[0] > 0
        if iv.signs(u)[0] < 0:
            self.defined = False
            return WHOLE_LINE
        if isinstance(expr, sp.polygamma):
            return special.polygamma(int(expr.args[0]), u, self.precision)
        logarithm = special.log_gamma(u, self.precision)
        return iv.exp(logarithm, self.precision) if isinstance(expr, sp.gamma) else logarithm

    def _bessel(self, expr: sp.Expr, order: Interval, u: Interval) -> Interval:
        function, n = special.bessel_i if isinstance(expr, sp.besseli) else special.bessel_j, expr.args[0]
        if n.is_Integer:  # it is odd or even, as n is
            sides = (iv.overlap(u, HALF_LINE), 1), (iv.overlap(libmpi.mpi_neg(u), HALF_LINE), (-1) ** (n % 2))
            found = ((function(order, side, self.precision), sign) for side, sign in sides if side)
            return iv.hull(part if sign > 0 else libmpi.mpi_neg(part) for part, sign in found)
        u = self._within(u, HALF_LINE)
        if iv.signs(order)[0] >= 0:
            self.continuous &= iv.signs(order)[0] > 0 or iv.signs(u)[0] > 0
            return function(order, u, self.precision)
        if iv.as_floats(order)[0] < -_MOST_RECURRENCES:
            self.continuous = False
            return WHOLE_LINE
        above, further = (expr.func(n + k, expr.args[1], evaluate=False) for k in (1, 2))
        return self.of(2 * (n + 1) / expr.args[1] * above + (further if isinstance(expr, sp.besseli) else -further))

    def _jumping(self, expr: sp.Expr, u: Interval) -> Interval:
        kind, precision = expr.func, self.precision
        if kind in (sp.sign, sp.Heaviside):
            values = (sp.S.NegativeOne, sp.S.Zero, sp.S.One) if kind is sp.sign else (sp.S.Zero, expr.args[1], sp.S.One)
            low, high = iv.signs(u)
            self.continuous &= low == high
            return iv.hull(map(self.of, values[low + 1 : high + 2]))
        if kind in (sp.floor, sp.ceiling):
            rounding = libmp.mpf_floor if kind is sp.floor else libmp.mpf_ceil
            self.continuous &= rounding(u[0]) == rounding(u[1])
            return rounding(u[0]), rounding(u[1])
        if kind is sp.Mod:
            modulus = self.of(expr.args[1])
            turns = self.of(sp.floor(expr.args[0] / expr.args[1], evaluate=False))
            direct = libmpi.mpi_sub(u, libmpi.mpi_mul(modulus, turns, precision), precision)
            return iv.overlap(direct, iv.hull([ZERO, modulus])) or WHOLE_LINE
        if kind is sp.atan2 and iv.signs(self.of(expr.args[1]))[0] > 0:
            return self.of(sp.atan(expr.args[0] / expr.args[1], evaluate=False))
        self.continuous = False
        if kind is sp.atan2:
            return libmpi.mpi_mul(self.of(sp.pi), UNIT_BALL, precision)
        self.defined = False
        return WHOLE_LINE

    def _filled(self, function: type[Filled], order: int, u: Interval) -> Interval:
        """The series, with a bound on its tail, near 0; the formula elsewhere."""
        precision, radius = self.precision + 64, libmp.from_man_exp(1, -10 if u[0] == u[1] else -2)
        parts = []
        if near := iv.overlap(u, (libmp.mpf_neg(radius), radius)):
            tail = 2 * (_SERIES_TERMS + order) ** order
            total = libmp.from_int(-tail), libmp.from_int(tail)
            for coefficient in reversed(function.series_terms(order, _SERIES_TERMS)):
                term = iv.around(fraction(coefficient), precision)
                total = libmpi.mpi_add(libmpi.mpi_mul(total, near, precision), term, precision)
            self.work += 2 * _SERIES_TERMS
            parts.append(total)
        for side in ((fninf, libmp.mpf_neg(radius)), (radius, finf)):
            if far := iv.overlap(u, side):
                parts.append(self._elsewhere(function.closed_form(order), U, far, precision))
        return iv.hull(parts)

    def _holds(self, test: sp.Basic) -> bool | None:
        """Whether a condition is true all over the box, false all over it, or perhaps neither."""
        if test in (sp.true, sp.false):
            return bool(test)
        if test.is_Relational:
            low, high = iv.signs(libmpi.mpi_sub(self.of(test.lhs), self.of(test.rhs), self.precision))
            outcomes = {bool(test.func(sign, 0)) for sign in range(low, high + 1)}
            return outcomes.pop() if len(outcomes) == 1 else None
        if not isinstance(test, sp.And | sp.Or):
            return self._holds(test.to_nnf(simplify=False))
        decisive, results = isinstance(test, sp.Or), [self._holds(arg) for arg in test.args]
        return decisive if decisive in results else None if None in results else not decisive

    def _piecewise(self, expr: sp.Piecewise) -> Interval:
        parts = []
        for value, test in expr.args:
            holds = self._holds(test)
            if holds is False:
                continue
            self.continuous &= bool(holds)
            try:
                parts.append(self.of(value))
            except UndefinedError:
                self.defined = False
            if holds:
                break
        else:
            self.defined = False
        return iv.hull(parts)

    def _mean_slope(self, quotient: sp.Expr, slope: sp.Expr, x: sp.Symbol, a: sp.Expr) -> Interval:
        try:
            direct = self.of(quotient)
        except UndefinedError:
            direct = WHOLE_LINE
        continuous, defined = self.continuous, self.defined
        try:
            mean = self._elsewhere(slope, x, iv.hull([self.of(x), self.of(a)]), self.precision)
        except UndefinedError:
            mean = WHOLE_LINE
        self.continuous, self.defined = continuous, defined
        return iv.overlap(direct, mean) or direct

    def _reading(self, reading: Reading) -> Interval:
        table, is_held = reading.args[0], isinstance(reading, HeldReading)

        def between(low: float, high: float) -> Interval:
            return self._number(fraction(exact(low)))[0], self._number(fraction(exact(high)))[1]

        covered, asked = between(table.times[0], table.times[-1]), self.of(reading.args[1])
        time = iv.overlap(asked, covered)
        if time is None and not is_held:
            raise UndefinedError
        if time is None:
            return self.of(HeldReading(table, sp.oo if libmp.mpf_gt(asked[0], covered[1]) else -sp.oo))
        low, high = iv.as_floats(time)
        # A knot stands for a decimal that may differ from its float by a few units in the last place.
        first, final = table.piece_at([low - 8 * math.ulp(low), high + 8 * math.ulp(high)]).tolist()
        self.continuous &= is_held and (table.is_continuous or (first == final and time == asked))
        lows, highs = table.ranges
        passed = slice(first + 1, final)
        parts = [between(lows[passed].min(), highs[passed].max())] if first + 1 < final else []
        for k in {first, final}:
            whole = between(lows[k], highs[k])
            parts.append(iv.overlap(self._elsewhere(table.piece(k, U), U, time, self.precision), whole) or whole)
        return iv.hull(parts)


def enclose(expr: sp.Expr, region: Region, precision: int = PRECISION) -> tuple[float, float]:
    """Floats between which every value of `expr` lies; all floats, if it has no value."""
    try:
        return iv.as_floats(Enclosure(region, precision).of(expr))
    except UndefinedError:
        return -math.inf, math.inf
