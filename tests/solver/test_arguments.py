import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from nsemgen.codegen import loading
from nsemgen.compiler import generate
from tests import models
from tests.models import POSITIVE, UNIT, scalar


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": -1}, "outside the box: x = -1"),
        ({"x0": np.nan}, "finite"),
        ({"x0": [1, 2]}, "needs 1 value"),
        ({"x0": {"y": 1}}, "'y'"),
        ({"x0": "1"}, "number"),
        ({"h": 0}, "above 0"),
        ({"h": 1e-300}, "too small"),
        ({"t_span": (1, 0)}, "forward"),
        ({"t_span": 5}, "pair"),
        ({"paths": 0}, "paths"),
        ({"paths": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"keep": "stat"}, "Did you mean 'stats'"),
        ({"save_at": [2]}, "outside t_span"),
        ({"save_at": [1, 0.5]}, "rising"),
        ({"dW": np.zeros((3, 9, 1))}, r"\(paths, 10, 1\)"),
        ({"params": {"sigam": 1}}, "Did you mean 'sigma'"),
        ({"params": {"sigma": [1, 2, 3]}, "paths": 2}, "disagree"),
        ({"params": {"theta": -1}}, "theta = -1.*drift of x is -1"),
        ({"params": {"theta": [1, 0.5, -0.25]}}, "theta = -0.25"),
    ],
)
def test_mistakes_are_named_before_any_compiling(change, message, monkeypatch):
    monkeypatch.setattr(loading, "machine", lambda source: pytest.fail("it compiled"))
    with pytest.raises(ng.ModelError, match=message):
        generate(models.cir()).solve(**({"x0": 1, "t_span": (0, 1), "h": 0.1} | change))


def test_a_missing_value_is_named_with_the_nearest_known_name():
    solver = generate(scalar("rate*x dt + rat dW", rate=1))
    with pytest.raises(ng.ModelError, match="No value for the parameter 'rat'.*Did you mean 'rate'"):
        solver.solve(1, (0, 1), h=0.1)


def test_a_start_where_the_drift_is_infinite_is_refused():
    with pytest.raises(ng.ModelError, match="drift of x is infinite"):
        generate(scalar("(1/x - x) dt + x dW", POSITIVE)).solve(0, (0, 1), h=0.1)


def test_verdicts_at_compile_time():
    with pytest.raises(ng.NotInvariantError, match="must vanish") as caught:
        ng.compile(scalar("dW", POSITIVE))
    assert caught.value.certificate.witness == {"x": 0}
    with pytest.warns(ng.NsemgenWarning, match="not known whether"):
        generate(scalar("dt/(4x) + dW", POSITIVE))


def test_values_that_pass_only_in_exact_arithmetic_are_accepted():
    solver = ng.compile(scalar("(a - 3*b - x) dt + x dW", POSITIVE))
    assert solver.solve(0, (0, 1), h=0.5, params={"a": 0.3, "b": 0.1}).x.max() == 0


@pytest.mark.parametrize("drift", ["-k*x", "-2*x/(k + x)", "(sin(k*x) - 2*k*x)"], ids=["formula", "exact", "search"])
def test_alpha_follows_the_parameters_of_each_path(drift):
    sde, rates = scalar(f"{drift} dt", UNIT), [0.5, 2.0, 0.5, 3.0]
    together = ng.compile(sde, "nsem").solve(1, (0, 4), h=4, params={"k": rates})["x"][:, 1]
    for rate, result in zip(rates, together, strict=True):
        alpha, f = ng.analyze(sde, {"k": rate}).D.upper, float(sde.drift[0].subs({"k": rate, "x": 1}))
        assert result == pytest.approx(1 - f * np.expm1(-4 * alpha) / alpha, abs=1e-12)


def test_each_path_may_have_its_own_start_values_and_box():
    solver = ng.compile(scalar("x*(1 - x/K)*(2 + sin(w*t)) dt + x*(1 - x/K) dW", (0, "K")))
    starts, tops, speeds = np.linspace(0.1, 0.9, 300), np.linspace(1, 5, 300), np.linspace(0, 3, 300)
    together = solver.solve({"x": starts}, (0, 1), h=0.05, seed=1, params={"K": tops, "w": speeds})
    for p in (0, 17, 299):
        alone = solver.solve(starts[p], (0, 1), h=0.05, seed=1, paths=300, params={"K": tops[p], "w": speeds[p]})
        assert np.array_equal(alone.x[p], together.x[p])
    with pytest.raises(ng.ModelError, match=r"not in \[0, 1\]"):
        solver.solve(2, (0, 1), h=0.1, params={"K": [3, 1], "w": 0})


def test_a_sweep_runs_every_combination():
    solver, settings = ng.compile(models.cir()), {"h": 0.1, "paths": 200, "seed": 1}
    data = solver.sweep({"kappa": [1, 2], sp.Symbol("theta"): [0.5, 1, 2]}, 1, (0, 1), **settings)
    assert data["mean"].dims == ("kappa", "theta", "time", "state")
    one = solver.solve(1, (0, 1), params={"kappa": 2, "theta": 0.5}, **settings)
    np.testing.assert_allclose(data["var"].sel(kappa=2, theta=0.5), one.var(), atol=1e-15)
    with pytest.raises(ng.NotInvariantError):
        solver.sweep({"theta": [1, -1]}, 1, (0, 1), **settings)
