import pytest
import sympy as sp

from nsemgen.symbolic.decimals import read_float
from nsemgen.symbolic.limits import leading, towards, value_at

x = sp.Symbol("x", real=True)


@pytest.mark.parametrize(
    "expr",
    [
        x * sp.log(x),
        sp.sin(x) / x,
        1 / x - 1 / sp.sin(x),
        (sp.exp(x) - 1 - x) / x**2,
        sp.exp(-1 / x) / x**5,
        sp.sqrt(x) / sp.sqrt(x + x**2),
        sp.atan(1 / x),
        sp.log(1 + 3 * x) / sp.tanh(x),
    ],
    ids=str,
)
def test_finite_limits_agree_with_sympy(expr):
    assert value_at(expr, x, sp.S.Zero, 1) == sp.limit(expr, x, 0, "+")


@pytest.mark.parametrize(("expr", "sign"), [(1 / x - x, 1), (sp.log(x), -1), (-sp.exp(1 / x), -1)])
def test_divergence_has_the_right_sign(expr, sign):
    term = leading(expr, {x: towards(sp.S.Zero, 1)})
    assert term.diverges
    assert sp.sign(term.coefficient) == sign


def test_no_limit_is_claimed_where_there_is_none():
    assert value_at(sp.sin(1 / x), x, sp.S.Zero, 1) is None


@pytest.mark.parametrize(
    ("value", "meant"), [(0.7, "7/10"), (1 / 0.7, "10/7"), (0.1 + 0.2, "3/10"), (1e-10, "1e-10"), (0.03 / 0.7, "3/70")]
)
def test_a_float_stands_for_what_was_typed(value, meant):
    assert read_float(value) == (sp.Rational(meant), True)


def test_a_long_float_keeps_its_digits():
    number, simple = read_float(0.12345678901234566)
    assert float(number) == 0.12345678901234566
    assert not simple
