"""The paper's scheme on the standard nonlinear models, where D is infinite."""

import runpy

import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from tests.helpers import ROOT, allow_warnings, assert_mean, increments
from tests.models import POSITIVE, positive, scalar


def test_the_logistic_equation_falls_to_one_and_never_below():
    x = ng.compile(scalar("x*(1 - x) dt", POSITIVE), "nsem").solve(50, (0, 40), h=1)["x"][0]
    assert (np.diff(x) <= 0).all()
    assert 1 <= x[-1] < 1 + 1e-9


@pytest.mark.parametrize(("drift", "x0", "end", "mean"), [("x*(1 - x)", 50, 20, 0.98), ("-x*log(x)", 3, 10, 0.990)])
def test_no_path_leaves_and_the_mean_is_right(drift, x0, end, mean):
    run = ng.compile(scalar(f"{drift} dt + x/5 dW", POSITIVE), "nsem").solve(x0, (0, end), h=0.05, paths=10_000, seed=1)
    assert run.exits == 0
    assert_mean(run["x"][:, -1], mean, bias=0.002)


@allow_warnings
def test_the_epidemic_keeps_its_total():
    sde = ng.SDE.from_file(ROOT / "examples" / "sir.toml")
    run = ng.compile(sde, "nsem").solve([0.99, 0.01, 0], (0, 100), h=0.5, paths=1000, seed=1)
    assert np.abs(run.x.sum(axis=2) - 1).max() < 1e-12


def test_one_alpha_serves_all_states_and_is_the_one_shown(tmp_path):
    solver = ng.compile(positive("dx = x*(1 - x - y) dt + x/4 dW; dy = y*(2x - 3) dt"), "nsem")
    starts, dW = np.random.default_rng(0).uniform(0, 3, (50, 2)), increments(50, 1, 1, 0.3)
    x, y = starts.T
    alpha = np.max([0 * x, 2 * x + y - 1, x + y - 1, 3 - 2 * x], axis=0)
    phi = -np.expm1(-0.3 * alpha) / alpha
    expected = np.c_[x + x * (1 - x - y) * phi + x / 4 * dW[:, 0, 0], y + y * (2 * x - 3) * phi]
    np.testing.assert_allclose(solver.solve(starts, (0, 0.3), h=0.3, dW=dW).x[:, 1], expected, rtol=1e-13)
    assert solver.denominator["x"] == solver.denominator["y"]
    assert float(solver.denominator[0].subs({"x": x[0], "y": y[0], "h": 0.3})) == pytest.approx(phi[0])
    assert "alpha follows the state" in str(solver)
    solver.export(tmp_path / "solver.py")
    assert runpy.run_path(tmp_path / "solver.py")["VALUES"] == (np.inf,)


def test_alpha_is_d_for_the_paths_whose_parameters_make_that_finite():
    solver = ng.compile(scalar("(x - k*x^2) dt", POSITIVE, k=0), "nsem")
    ends = solver.solve(2, (0, 1), h=1, params={"k": [0, 1]})["x"][:, 1]
    assert ends == pytest.approx([2 * np.e, 2 + 2 * np.expm1(-3) / 3])


def test_the_users_own_denominator_follows_the_state_too():
    u = sp.Symbol("u")
    solver = ng.compile(scalar("x*(1 - x) dt", POSITIVE), "nsem", denominator=sp.Lambda(u, 1 / (1 + u)))
    assert solver.solve(3, (0, 1), h=1)["x"][0, 1] == pytest.approx(3 - 6 / (1 + 5))
