import pickle

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from tests import models

x, y, a, t = sp.symbols("x y a t")
PLANE = ([x, y], [0, 0], sp.eye(2))


def deep(levels):
    expr = x
    for _ in range(levels):
        expr = sp.sin(expr, evaluate=False)
    return expr


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (([x, y], [0, 0], [x, y]), {}, r"ambiguous.*sp.diag.*\[\[g1\], \[g2\]"),
        (([x, y], [0], sp.eye(2)), {}, "one entry for each state"),
        (([x, y], [0, 0], [[1, 0], [1]]), {}, "one row for each state"),
        (([x, x], [0, 0], sp.eye(2)), {}, "twice"),
        (("x", 0, 0), {}, "must be a sympy Symbol"),
        ((x, "-x", 0), {}, "from_equations"),
        ((x, x > 0, 0), {}, "must be a number or an expression"),
        ((x, sp.Function("u")(t), 0), {"time": t}, r"drift of x.*u\(t\)"),
        ((x, 0, sp.Integral(x, x)), {}, "diffusion of x.*Integral"),
        ((x, sp.I * x, 0), {}, "imaginary unit"),
        ((x, sp.airyai(x), 0), {}, "airyai"),
        ((x, x / 0, 0), {}, "not a finite number"),
        ((x, 10**400 * x, 0), {}, "double precision"),
        ((x, deep(150), 0), {}, "limit of 64 levels"),
        ((x, sp.Symbol("x", positive=True), 0), {}, "Two different symbols are named 'x'"),
        ((x, sp.sin(t), 0), {}, "'t'.*time=t"),
        ((x, a, 0), {"params": {"A": 1}}, "'A'.*Did you mean 'a'"),
        ((x, a, 0), {"params": {a: np.nan}}, "finite number"),
        ((x, 0, 0), {"domain": {x: (1, 1)}}, "low.*less than high"),
        ((x, 0, 0), {"domain": {x: (0, a)}, "params": {a: -1}}, "empty"),
        ((x, 0, 0), {"domain": {y: (0, 1)}}, "'y'.*not a state"),
        ((x, 0, 0), {"domain": {x: 1}}, "pair"),
        (PLANE, {"domain": {x: (0, y)}}, "only parameters"),
        ((x, 0, 0), {"calculus": "strat"}, "stratonovich"),
        (PLANE, {"correlation": [[1, 1.2], [1.2, 1]]}, "semi-definite"),
        (PLANE, {"correlation": [[1, a], [a, 1]], "params": {a: 1.2}}, "semi-definite"),
        (PLANE, {"correlation": [[1, 0.1], [0.2, 1]]}, "symmetric"),
        (PLANE, {"correlation": sp.eye(3)}, "2 × 2"),
        (PLANE, {"correlation": {("dW1", "dW3"): 0.5}}, "'dW3'"),
    ],
)
def test_bad_models_are_refused_with_their_cause(arguments, keywords, message):
    with pytest.raises(ng.ModelError, match=message):
        ng.SDE(*arguments, **keywords)


def test_forms_of_the_diffusion_and_the_domain():
    assert ng.SDE(x, 0, [x, 1]).diffusion.shape == (1, 2)
    assert ng.SDE([x, y], [0, 0], [[x], [y]]).channels == ("dW",)
    for box in ((0, None), (0, np.inf), sp.Interval(0, sp.oo), [0, sp.oo]):
        assert ng.SDE(x, 0, x, domain={"x": box}).domain[x] == (0, sp.oo)


def test_an_sde_is_immutable_pickles_and_prints():
    sde = models.heston()
    assert pickle.loads(pickle.dumps(sde)) == sde
    with pytest.raises(AttributeError):
        sde.drift = 0
    with pytest.raises(TypeError):
        sde.params[a] = 1
    assert "dS = S*sqrt(v) dW_S" in str(sde)
    assert r"S \sqrt{v}" in sde._repr_latex_()


@pytest.mark.parametrize(
    "matrix",
    [
        np.ones((3, 3)),
        np.corrcoef(np.random.default_rng(0).normal(size=(6, 4))),
        [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]],
    ],
)
def test_mixing_is_a_factor_even_of_a_singular_correlation(matrix):
    d = len(matrix)
    mixing = np.array(ng.SDE(x, 0, [1] * d, correlation=matrix).mixing, dtype=float)
    np.testing.assert_allclose(mixing @ mixing.T, matrix, atol=1e-7)


def test_square_root_noise_gets_one_channel_in_either_order():
    for sde in (models.heston(True), models.heston(False)):
        assert list(sde.mixing[sde.channels.index("dW_v"), :]) == [1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], [1, 2]), "not later"),
        (([0, 1], [1, np.nan]), "missing"),
        (([0, 1], [1]), "one length"),
        (([0, 1], [1, 2], "quartic"), "kind"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(ng.ModelError, match=message):
        ng.table("u", *arguments)
