"""Reading a float as the decimal or simple fraction that was typed."""

from fractions import Fraction
from functools import lru_cache

import sympy as sp

_ROUNDING = Fraction(1, 2**50)  # what a few operations in double precision can cost
_MOST_DIGITS = 12


@lru_cache(maxsize=4096)
def read_float(value: float) -> tuple[sp.Rational, bool]:
    """The number that a finite float stands for, and whether it was recognised as a simple one.

    1.4285714285714286 is 10/7. A float that is near nothing simple keeps all its digits.
    """
    stored = Fraction(value)
    decimal = Fraction(f"{value:.{_MOST_DIGITS}g}")
    fraction = stored.limit_denominator(10**6)
    simple = abs(fraction.numerator) * fraction.denominator < 10**11
    if float(decimal) == value:
        return sp.Rational(decimal), True
    for candidate in (fraction, decimal) if simple else (decimal,):
        if abs(candidate - stored) <= _ROUNDING * abs(stored):
            return sp.Rational(candidate), True
    return sp.Rational(Fraction(repr(value))), False


def exact(value: float) -> sp.Rational:
    """The number that a finite float stands for."""
    return read_float(float(value))[0]
