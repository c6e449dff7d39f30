import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from matplotlib import pyplot
from scipy import integrate, optimize, stats

import nsemgen as ng
from benchmarks.likelihoods import DATA, NILE, NILE_KEYS, POSITIVE, equations, stationary_loglik
from nsemgen.cli import main
from nsemgen.studies.fitting.gaussian import MomentFilter
from tests.helpers import ROOT

VASICEK = equations("dr = kappa*(theta - r) dt + sigma dW")


def test_the_nile_at_given_values():
    like = ng.likelihood(*NILE, **NILE_KEYS)
    assert (like.method, like.exact, like.parameters) == ("kalman", True, ("sigma", "tau"))
    assert like({"sigma": 40, "tau": 120}) == pytest.approx(-638.980934, abs=1e-6)
    assert pickle.loads(pickle.dumps(like))([40, 120]) == like({sp.Symbol("sigma"): 40.0, "tau": 120})
    assert like([40, -1]) == like([np.nan, 1]) == -np.inf
    assert "tau >= 0" in like.explain([40, -1])
    trace = like._method.trace(like._values([40, 120]), 0)
    assert (trace.means[28, 0], trace.deviations[28, 0]) == pytest.approx((1031.57, 63.77), abs=0.01)


@pytest.mark.parametrize("start", [(40, 120), (1, 1), (1e4, 1e-4), (1e-4, 1e5)])
def test_the_nile_from_any_start(start):
    fit = ng.fit(*NILE, dict(zip(("sigma", "tau"), start, strict=True)), **NILE_KEYS)
    assert fit.loglik == pytest.approx(-638.952287, abs=1e-5)
    assert fit.params == pytest.approx({"sigma": 37.983, "tau": 123.025}, abs=0.02)
    assert fit.stderr == pytest.approx({"sigma": 16.73, "tau": 12.83}, rel=0.002)
    assert (fit.converged, fit.exact, fit.loglik_error, fit.t[28]) == (True, True, 0, 1899)


def test_what_a_fit_gives(tmp_path, capsys):
    like, fit = ng.likelihood(*NILE, **NILE_KEYS), ng.fit(*NILE, {"tau": 50, "sigma": 50}, **NILE_KEYS)
    for end in fit.interval("sigma", 0.9):
        profile = optimize.minimize_scalar(lambda tau, end=end: -like([end, tau]), bounds=(50, 200))
        assert 2 * (fit.loglik + profile.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)
    assert fit.cov[0, 0] == pytest.approx(12.83**2, rel=0.01)
    assert fit.sde.params == {sp.Symbol("sigma"): fit.params["sigma"]}
    assert fit.residuals["flow"].std() == pytest.approx(1, abs=0.05)
    assert len(fit.plot()) == 3
    pyplot.close("all")
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).std("x"), fit.std("x"))
    words = ["fit", str(ROOT / "examples" / "nile.toml"), str(NILE[1]), "--json", "--plot", str(tmp_path / "a.png")]
    assert main(words) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["version"], (tmp_path / "a.png").exists()) == (1, True)
    assert record["params"] == pytest.approx(json.loads(fit.to_json())["params"], rel=1e-3)


def test_a_rate_that_is_observed_exactly():
    fit = ng.fit(VASICEK, DATA / "tbill.csv", {"rate": "r"}, {"kappa": 1, "theta": 0, "sigma": 1}, times="t")
    assert fit.loglik == pytest.approx(-256.520464, abs=1e-5)
    assert list(fit.params.values()) == pytest.approx([0.17274, 5.0212, 1.76041], rel=1e-3)
    assert list(fit.stderr.values()) == pytest.approx([0.0911, 1.443, 0.0898], rel=0.002)


@pytest.mark.parametrize("fast", [1.0, 1e8])
def test_a_stiff_pair_with_gaps_replicates_and_uneven_times(fast):
    sde = equations("dx = (1 - x + y) dt + dW1; dy = -k*y dt + sqrt(2*k) dW2", params={"k": fast})
    generator = np.random.default_rng(2)
    times, seen = np.sort(generator.uniform(50, 60, 12).round(0)), generator.normal(1, 1, (12, 2))
    seen[[2, 5, 5, 9], [0, 0, 1, 1]] = np.nan
    data = {"t": times[::-1], "a": seen[::-1, 0], "b": seen[::-1, 1]}
    like = ng.likelihood(sde, data, {"a": "normal(x, s)", "b": "normal(2*x - y, 0.5)"}, times="t", x0=[0, 0], t0=0)
    model = np.array([[-1, 1], [0, -fast]]), np.diag([1, (2 * fast) ** 0.5]), np.array([1, 0])
    truth = stationary_loglik(*model, times, seen, np.array([[1, 0], [2, -1]]), [0.3, 0.5])
    assert like({"s": 0.3}) == pytest.approx(truth, abs=1e-6)


def test_logs_make_it_linear_in_groups_and_under_sympy_laws():
    from sympy import stats as laws

    generator = np.random.default_rng(3)
    data = pd.DataFrame({"t": np.tile([0.0, 1, 3, 4], 3), "unit": np.repeat(["b", "a", "c"], 4)})
    data["y"] = 1e-9 * generator.lognormal(0, 0.5, 12)
    sde = equations("dx = mu*x dt + sigma*x dW", domain={"x": POSITIVE}, params={"mu": 0.1, "sigma": 0.4})
    logs, gaps = np.log(data.y.to_numpy()).reshape(3, 4), np.array([1, 2, 1])
    exact = ng.likelihood(sde, data.sample(frac=1, random_state=1), {"Y": "x"}, times="t", group="unit")
    truth = stats.norm(0.02 * gaps, 0.4 * gaps**0.5).logpdf(np.diff(logs)).sum() - logs[:, 1:].sum()
    assert (exact.method, exact()) == ("kalman", pytest.approx(truth, abs=1e-9))
    measure = {"y": sp.Symbol("x") * laws.LogNormal("e", 0, sp.Symbol("tau"))}
    noisy = ng.likelihood(sde, data, measure, times="t", group="unit", x0="lognormal(log(1e-9), 1)")
    t = data.t.to_numpy()[:4]
    joint = stats.multivariate_normal(np.log(1e-9) + 0.02 * t, 1 + 0.16 * np.minimum.outer(t, t) + 0.09 * np.eye(4))
    assert (noisy.method, noisy({"tau": 0.3})) == ("kalman", pytest.approx(joint.logpdf(logs).sum() - logs.sum()))


def test_a_forcing_and_a_noise_that_change_in_time():
    sde = equations("dx = (sin(3*t) + where(t > 1.3, 2, 0) - x) dt + (1 + t/2) dW")
    times, x = np.array([0, 0.5, 2, 2.1, 5]), np.array([0.3, 1, 2, 1.7, -1])
    truth = 0
    for a, b, first, last in zip(times, times[1:], x, x[1:], strict=False):
        push = integrate.quad(lambda s, b=b: np.exp(s - b) * (np.sin(3 * s) + 2 * (s > 1.3)), a, b, points=[1.3])[0]
        variance = integrate.quad(lambda s, b=b: np.exp(2 * (s - b)) * (1 + s / 2) ** 2, a, b)[0]
        truth += stats.norm(first * np.exp(a - b) + push, variance**0.5).logpdf(last)
    like = ng.likelihood(sde, {"t": times, "x": x}, {"x": "x"}, times="t")
    assert (like.method, like()) == ("kalman", pytest.approx(truth, abs=1e-6))


def test_a_badly_scaled_fit_has_the_errors_of_the_closed_form():
    times, generator = np.arange(201) * 1e-6, np.random.default_rng(4)
    x = 300 + np.cumsum(generator.normal(2e-5, 1e-5, 201))
    fit = ng.fit(equations("dx = mu dt + sigma dW"), {"t": times, "x": x}, {"x": "x"}, {"mu": 0, "sigma": 1}, times="t")
    sigma = np.diff(x).std() * 1e3
    assert fit.params == pytest.approx({"mu": np.diff(x).mean() * 1e6, "sigma": sigma}, rel=1e-5)
    assert fit.stderr == pytest.approx({"mu": sigma / times[-1] ** 0.5, "sigma": sigma / 20}, rel=1e-3)


def test_intervals_cover_the_truth():
    generator, covered = np.random.default_rng(5), 0
    for _ in range(60):
        data = {"t": np.arange(30.0), "x": np.cumsum(generator.normal(0, 2, 30))}
        fit = ng.fit(NILE[0], data, {"x": "x"}, {"sigma": 1}, times="t")
        low, high = fit.interval("sigma", 0.8)
        covered += low < 2 < high
    assert abs(covered - 48) < 3 * (60 * 0.16) ** 0.5


@pytest.mark.parametrize(
    ("text", "names"), [("dx = a*b dW", "a, b"), ("dx = (a + b) dt + 38 dW", "a, b"), ("dx = a dW; dy = b dW2", "b")]
)
def test_flat_parameters_are_named(text, names):
    sde = equations(text)
    x0 = {"x": "normal(1000, 200)"} | {"y": 0} if "dy" in text else NILE_KEYS["x0"]
    with pytest.warns(ng.NsemgenWarning, match=f"flat in {names}:"):
        fit = ng.fit(sde, *NILE[1:], {"a": 3, "b": 5, "tau": 100}, times="year", x0=x0)
    assert fit.stderr["b"] == np.inf
    assert 9 < fit.stderr["tau"] < 13


def test_an_edge_is_named_and_has_an_interval():
    data = {"t": np.arange(40.0), "y": np.sin(np.arange(40) / 4)}
    with pytest.warns(ng.NsemgenWarning, match="edge of what is valid, at tau"):
        fit = ng.fit(NILE[0], data, {"y": "normal(x, tau)"}, {"sigma": 1, "tau": 1}, times="t", x0="normal(0, 1)")
    assert fit.params["sigma"] == pytest.approx(np.sqrt(np.mean(np.diff(data["y"]) ** 2)), rel=1e-3)
    low, high = fit.interval("tau")
    assert (np.isnan(fit.stderr["tau"]), low) == (True, 0)
    assert 0.01 < high < 0.1


def test_a_model_that_cannot_follow_the_data_is_told():
    with pytest.warns(ng.NsemgenWarning, match="flow is 1\\d times as far from its predictions"):
        ng.fit(equations("dx = a dt"), NILE[1], {"flow": "normal(x, 10)"}, {"a": 1}, times="year", x0=1000)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    found, score = [], MomentFilter.score

    def interrupted(*arguments):
        if len(found) == 40:
            raise KeyboardInterrupt
        found.append(score(*arguments))
        return found[-1]

    monkeypatch.setattr(MomentFilter, "score", interrupted)
    with pytest.warns(ng.NsemgenWarning, match="interrupted"):
        fit = ng.fit(*NILE, {"sigma": 1, "tau": 1}, **NILE_KEYS)
    assert (fit.converged, fit.loglik) == (False, max(each.value for each in found[10:]))
    assert fit.loglik > found[0].value
    assert "not converged" in str(fit)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measure": {"flow": "nromal(x, tau)"}}, "Did you mean 'normal'"),
        ({"measure": {"flow": "normal(x)"}}, r"normal\(mean, deviation\)"),
        ({"measure": {"flw": "normal(x, tau)"}}, "no column 'flw'. Did you mean 'flow'"),
        ({"x0": None}, "x0 has no value for 'x'"),
        ({"t0": 1900}, "t0 = 1900 comes after line 2"),
        ({"start": {"sigma": 1}}, "No value for the parameter 'tau'"),
        ({"start": {"sigma": 1, "tau": -1}}, "not valid at the start"),
        ({"params": {"tau": 3}}, "in start and in params"),
        ({"method": "density"}, "cannot serve: it needs one state, and one column"),
        ({"measure": {"flow": "x"}, "x0": 5, "start": {"sigma": 1}}, "flow = 1120 in line 2 .* cannot be"),
    ],
)
def test_mistakes_are_named(changes, message):
    arguments = {"measure": NILE[2], "start": {"sigma": 1, "tau": 1}} | NILE_KEYS | changes
    with pytest.raises(ng.ModelError, match=message):
        ng.fit(*NILE[:2], **arguments)
