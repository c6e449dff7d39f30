from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy import special
from scipy.integrate import quad, solve_ivp

import nsemgen as ng
from nsemgen.analysis.proof.enclosure import enclose
from tests.helpers import assert_mean, exported

x, y, k = sp.symbols("x y k")
POSITIVE = (0, None)
FORMULAS = [
    sp.gamma(x), sp.loggamma(x), sp.digamma(x), sp.polygamma(2, x), sp.besseli(0, x), sp.besseli(3, x - 2),
    sp.besseli(sp.Rational(-1, 3), x), sp.besselj(1, x - 2), sp.besselj(sp.Rational(5, 2), x),
    sp.besselj(sp.Rational(-1, 2), x), sp.LambertW(x - sp.Rational(1, 3)), sp.LambertW(-x / 20, -1),
]  # fmt: skip


def true_values(formula, points):
    function = sp.lambdify(x, formula, "mpmath")
    with mpmath.workdps(30):
        return np.array([float(mpmath.re(function(mpmath.mpf(point)))) for point in points])


def test_kernels_agree_with_mpmath():
    points = np.linspace(0.05, 7, 300)
    outputs = {f"y{n}": formula for n, formula in enumerate(FORMULAS)}
    solution = ng.compile(ng.SDE(x, 0, 0), "em", observe=outputs).solve(points[:, None], (0, 1), h=1)
    for name, formula in outputs.items():
        np.testing.assert_allclose(solution[name][:, 0], true_values(formula, points), rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_enclosures_hold_and_shrink(formula):
    chance = np.random.default_rng(1)
    for low, width in zip(chance.uniform(0.01, 3.5, 25), 10 ** chance.uniform(-7, 0.5, 25), strict=True):
        values = true_values(formula, np.linspace(low, low + width, 9))
        found = enclose(formula, {x: (Fraction(low), Fraction(low + width))})
        assert found[0] <= values.min() <= values.max() <= found[1]
        assert width > 1e-5 or found[1] - found[0] < 1e-2 * (1 + abs(values).max())


def test_a_value_that_is_not_real_is_nan_and_reported():
    solver = ng.compile(ng.SDE(x, 0, 0), observe={"w": sp.LambertW(x), "g": sp.loggamma(x)})
    with pytest.warns(ng.NsemgenWarning, match="not finite"):
        solution = solver.solve(-1.5, (0, 1), h=1)
    assert np.isnan([solution["w"], solution["g"]]).all()


@pytest.mark.slow
def test_a_coupled_model_follows_scipy(tmp_path):
    sde = ng.SDE.from_equations(
        "dx = (gamma(k) - 20*lambertw(x)) dt; dy = (besseli(k, x) - y*digamma(2 + y)) dt",
        domain={"x": POSITIVE, "y": POSITIVE},
        params={"k": 1.5},
    )
    solver = ng.compile(sde)
    assert solver.certificate.verdict == "invariant"
    assert "invariant" in str(solver.certificate)
    solution = solver.solve([3, 0], (0, 2), h=0.1, params={"k": [1.5, 4]})
    for path, value in zip(solution.x, (1.5, 4), strict=True):

        def drift(_, u, k=value):
            return special.gamma(k) - 20 * special.lambertw(u[0]).real, special.iv(k, u[0]) - u[1] * special.psi(
                2 + u[1]
            )

        expected = solve_ivp(drift, (0, 2), [3, 0], t_eval=solution.t, rtol=1e-9, atol=1e-12).y.T
        np.testing.assert_allclose(path[-1], expected[-1], rtol=0.02)
    module = exported(solver, tmp_path)
    assert "scipy" in module["__doc__"]
    assert np.array_equal(module["solve"]([3, 0], (0, 2), 0.1)[1][0], solution.x[0])


@pytest.mark.slow
def test_a_noisy_model_reaches_its_stationary_law_on_any_number_of_threads():
    solver = ng.compile(ng.SDE(x, sp.besseli(1, x) / sp.besseli(0, x) - x + 1, 1))
    one, many = (solver.solve(1, (0, 8), h=0.2, paths=4000, seed=1, save_at=[8], threads=n).x for n in (1, 3))
    assert np.array_equal(one, many)
    moments = [quad(lambda u, n=n: u**n * special.i0(u) ** 2 * np.exp(2 * u - u * u), -12, 12)[0] for n in (0, 1)]
    assert_mean(one.ravel(), moments[1] / moments[0], bias=0.01)


@pytest.mark.parametrize(
    ("drift", "verdict"),
    [
        (sp.besselj(0, y) + 1, "invariant"),
        (sp.besselj(0, y), "not_invariant"),
        (sp.gamma(1 + y) - sp.Rational(88, 100), "invariant"),
        (sp.gamma(1 + y) - sp.Rational(89, 100), "not_invariant"),
        (sp.LambertW(y), "invariant"),
        (sp.digamma(1 + y), "not_invariant"),
    ],
)
def test_certificates(drift, verdict):
    certificate = ng.analyze(ng.SDE([x, y], [drift - x, 0], 0, domain={x: POSITIVE, y: POSITIVE}))
    assert certificate.verdict == verdict


@pytest.mark.parametrize("formula", [sp.besselj(x, 1), sp.polygamma(k, x), sp.LambertW(x, 1)], ids=str)
def test_what_is_not_supported_is_refused(formula):
    with pytest.raises(ng.ModelError, match=r"order|branch"):
        ng.SDE(x, formula, 0)


def test_large_arguments_are_not_multiplied_out():
    sde = ng.SDE.from_equations("dx = (loggamma(k) + digamma(1e9)) dt", domain={"x": POSITIVE}, params={"k": 1e9})
    expected = special.gammaln(1e9) + special.psi(1e9)
    assert ng.compile(sde).solve(0, (0, 1)).x[0, -1, 0] == pytest.approx(expected, rel=1e-12)
    with pytest.raises(ng.ModelError, match="limit"):
        ng.SDE.from_equations("dx = gamma(1e9) dt")
