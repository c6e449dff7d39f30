import contextlib

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import nsemgen as ng

x, a, b, t, sigma = sp.symbols("x a b t σ")
read = ng.SDE.from_equations


@pytest.mark.parametrize(
    ("text", "drift", "noise"),
    [
        ("dx = x^2 dt + x**2 dW", x**2, x**2),
        ("dx = x² dt + x⁻¹ dW", x**2, 1 / x),
        ("dx = −a·x dt + a×x dW", -a * x, a * x),
        ("dx = 2x dt + σ√x dW", 2 * x, sigma * sp.sqrt(x)),
        ("dx = 1E-3 dt + ln(x) dW", sp.Rational(1, 1000), sp.log(x)),
        ("dx = a*dt + dW", a, 1),
        ("dx = dt*a + x dw", a, x),
        ("dx_t = x_t dt + b x_t dW_t", x, b * x),
        ("dx = (a\n  - x) dt  # pull\n\n  + x dW", a - x, x),
        ("dx = a dt + \\\r\n x dW", a, x),
        ("dx = x(1 - x) dt + x/2 dW", x * (1 - x), x / 2),
        ("dx = dt/x - x^2 dt + x (a dt + b dW)", 1 / x - x**2 + a * x, b * x),
        ("dx = -x^2 dt + 2^-x^2 dW", -(x**2), 2 ** -(x**2)),
        ("dx = rate dt + dW; rate = half*x; half = 1/2", x / 2, 1),
        ("dx = e^(-t) dt + sin(2 pi t)|x| dW", sp.exp(-t), sp.sin(2 * sp.pi * t) * abs(x)),
        (
            "dx = where(0 < x <= 1, a, b) dt + max(x, 0) dW",
            sp.Piecewise((a, (x > 0) & (x <= 1)), (b, True)),
            sp.Max(x, 0),
        ),
        ("\ufeffdx = Piecewise((a, x < 1), (b, True)) dt + dW", sp.Piecewise((a, x < 1), (b, True)), 1),
        ("delta = 2\ndx = delta dt + lambda*I*E dW", 2, sp.Mul(*sp.symbols("lambda I E"))),
    ],
)
def test_text_means_what_a_mathematician_means(text, drift, noise):
    sde = read(text)
    assert (sde.state, sde.drift[0], sde.diffusion[0]) == ((x,), drift, noise)


def test_channels_are_ordered_by_number_or_else_by_appearance():
    assert read("dx = dW10 + a dW2\ndy = dW_2").channels == ("dW2", "dW10")
    assert read("dx = dW_v + dW1\ndy = dW_v").diffusion.tolist() == [[1, 1], [1, 0]]


def test_states_are_told_from_shorthands_that_start_with_d():
    sde = read("d1 = 2; dose = 3; dprey = 0; dx2 = 0; dx = (dose*prey - d1*x) dt")
    assert [state.name for state in sde.state] == ["prey", "x2", "x"]
    assert sde.parameters == ()


def test_an_ode_and_a_stratonovich_circle():
    assert read("dx/dt = -x").drift[0] == -x
    assert read("dx = x ∘ dW").calculus == "stratonovich"


def test_bounds_and_values_may_be_text():
    for top in (float("inf"), "inf", "oo", "∞", None):
        sde = read("dx = a dt", domain={"x": ("0", top)}, params={"a": "1e-3"})
        assert (sde.domain[x], sde.params[a]) == ((0, sp.oo), 1e-3)


BOMB = "a0 = x + 1\n" + "".join(f"a{k + 1} = sin(a{k})*cos(a{k})\n" for k in range(60)) + "dx = a60 dt"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dx = 0,5 dt", "Line 1.*decimal with a point"),
        ("dx = max(x, 0,5) dt", "decimal with a point"),
        ("dx = a(1 - x) dt", r"not a known function.*a\*\("),
        ("dx = sqr(x) dt", "Did you mean 'sqrt'"),
        ("dx = 1/2x dt", "above or below"),
        ("dx = √2x dW", "inside or outside"),
        ("dx = σx dW", "one name or a product"),
        ("dx = x(t) dt", "at time t"),
        ("dy = 0\ndx = a - x dt", "Line 2.*neither dt nor dW"),
        ("dx = x dW**2", "cannot be squared"),
        ("dx = x dt x dW", "has two"),
        ("dx = dt\n\ndx = dW", "Line 3.*defined twice; see line 1"),
        ("a = b\nb = a\ndx = a dt", "defined by itself"),
        ("dx = dt\ndy = x dx", "change of a state"),
        ("dx = (x dt", "Expected '\\)'"),
        ("dx = 1/0 dt", "division by zero"),
        ("", "no equation"),
        ('dx = __import__("os") dt', "no meaning"),
        ("dx = x.__class__ dt", "no attributes"),
        ("dx = 9**9**9 dt", "limit of 1000"),
        ("dx = exp(exp(exp(9))) dt", "limit"),
        ("dx = 1e999999999 dt", "limit"),
        pytest.param("dx = " + "(" * 100_000, "limit of 40", id="brackets"),
        pytest.param("dx = " + "x^" * 1000 + "x dt", "limit of 40", id="tower"),
        pytest.param("dx = " + "x + " * 10**6, "limit of 1,000,000", id="length"),
        pytest.param("".join(f"dx{k} = dt\n" for k in range(1001)), "limit of 1000", id="states"),
        pytest.param(BOMB, "limit", id="doubling"),
    ],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(ng.ModelError, match=message):
        read(text)


def test_an_error_shows_the_line_and_points_at_the_place():
    with pytest.raises(ng.ModelError) as caught:
        read("dx = x dt + $ dW")
    line, pointer = str(caught.value).splitlines()[-2:]
    assert line[pointer.index("^")] == "$"


PIECES = (
    "dx dy = = dt dW dW2 x y a t e 2 0 .5 1e3 + - * / ^ ( ) ( ) , √ ² | < sqrt( exp( log( max( where( floor( ; \n #"
)
fragments = st.lists(st.sampled_from([*PIECES.split(" "), " "]), max_size=20).map("".join)
formulas = st.recursive(
    st.sampled_from(["x", "a", "t", "0", "1", "-1", "0.5", "999", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "floor", "asin", "tan", "cot"]), inner
        )
        | st.builds("{}({}, {})".format, st.sampled_from(["max", "mod", "atan2", "heaviside"]), inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=800)
@given(st.text(max_size=40) | fragments | fragments.map("dx = ".__add__) | formulas.map("dx = {} dt".format))
def test_any_text_gives_a_model_or_a_model_error(text):
    with contextlib.suppress(ng.ModelError):
        assert str(read(text)).startswith("d")
