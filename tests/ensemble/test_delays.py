"""Delays, against the method of steps, exact moments, and plain NumPy loops."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, stats

import nsemgen as ng
from nsemgen.cli import main
from tests.helpers import assert_mean
from tests.reading.sbml_builder import Builder

equations, PLUS = ng.SDE.from_equations, {"x": (0, None)}
x, y, t, tau = sp.symbols("x y t tau")
GROWTH = equations("dx = x(t - tau) dt", params={"tau": 1})
BLOWFLIES = "dx = (P*x(t - tau)*exp(-x(t - tau)) - d*x) dt + s*x dW"
FLIES = equations(BLOWFLIES, domain=PLUS, params={"P": 8, "d": 1, "s": 0.3, "tau": 2})


def growth(time, delay):
    """By the method of steps, from the history 1."""
    return sum((time - (k - 1) * delay) ** k / math.factorial(k) for k in range(int(time / delay) + 2) if k < 150)


def by_steps(f, history, delay, end):
    """scipy's solver, one delay at a time."""
    pieces = [history]
    for k in range(math.ceil(end / delay)):
        last, span = pieces[-1], (k * delay, (k + 1) * delay)
        rate = lambda time, now, last=last: f(now, np.ravel(last(time - delay)))  # noqa: E731
        start = np.ravel(last(span[0]))
        pieces.append(integrate.solve_ivp(rate, span, start, "Radau", dense_output=True, rtol=1e-9, atol=1e-12).sol)
    return pieces[-1](end)


def test_the_method_of_steps_and_the_second_order():
    solver = ng.compile(GROWTH)
    solution = solver.solve(1, (0, 3), save_at=[2, 3])
    assert solution.x[0, :, 0] == pytest.approx([3.5, 37 / 6], rel=1e-4) and solution.verified
    assert len(solver.solve(1, (0, 3.3)).t) == 101 and solver.solve(1, (0, 3.3)).h == pytest.approx(0.033)
    errors = [solver.solve(1, (0, 5), h=h, verify=False).x[0, -1, 0] - growth(5, 1) for h in (0.1, 0.05)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02) and solver.weak_order == 2
    coarse = solver.solve(1, (0, 3), h=3, verify=False)  # taken in three parts
    assert coarse.t.tolist() == [0, 3] and coarse.x[0, -1, 0] == pytest.approx(6.25)


def test_a_history_with_a_jump_a_formula_and_a_table():
    solver = ng.compile(GROWTH)
    assert solver.solve(1, (0, 2), history={"x": 0}).x[0, -1, 0] == pytest.approx(2)
    for history in ("1 + t", 1 + t, ng.table("past", [-1, 0], [0, 1]), ([-2, 0], [-1, 1])):
        assert solver.solve(None, (0, 1), history={"x": history}).x[0, -1, 0] == pytest.approx(1.5)


def test_a_thin_pulse_in_the_history_is_met():
    solver, keywords = ng.compile(GROWTH), {"history": "where(-0.51 < t < -0.5, 100, 0)", "save_at": [1]}
    assert solver.solve(0, (0, 50), **keywords).x[0, 0, 0] == pytest.approx(1, rel=0.02)
    with pytest.warns(ng.NsemgenWarning, match="history changes"):
        solver.solve(0, (0, 2), h=0.1, **keywords)


def test_a_delay_may_differ_by_path_be_swept_or_be_zero():
    solver, delays = ng.compile(GROWTH), np.array([0, 0.3, 2**0.5, 7])
    truth = [math.e**2, *(growth(2, delay) for delay in delays[1:])]
    assert solver.solve(1, (0, 2), params={tau: delays}).x[:, -1, 0] == pytest.approx(truth, rel=0.01)
    assert solver.sweep({"tau": delays}, 1, (0, 2))["mean"].values[:, -1, 0] == pytest.approx(truth, rel=0.01)
    assert ng.compile(ng.SDE(x, ng.delayed(x, 0), 0)).solve(1, (0, 1)).x[0, -1, 0] == pytest.approx(math.e)


@pytest.mark.parametrize("h", [None, "auto"])
def test_exact_moments(h):
    keywords = {"h": h, "paths": 40_000, "seed": 1}
    spread = ng.compile(equations("dx = -x(t - 1) dt + dW")).solve(0, (0, 25), save_at=[25], **keywords)
    assert_mean(spread["x"][:, -1] ** 2, (1 + math.sin(1)) / (2 * math.cos(1)), bias=0.03)
    square = ng.compile(equations("dx = x(t - 1)/2 dW")).solve(1, (0, 2), save_at=[2], **keywords)
    assert_mean(square["x"][:, -1] ** 2, 1.53125, bias=0.01)
    assert spread.verified and square.verified


def test_hutchinsons_cycle():
    solution = ng.compile(equations("dx = 0.85*x*(1 - x(t - 2)) dt", domain=PLUS)).solve(
        0.5, (0, 400), save_at=np.linspace(380, 400, 401)
    )
    assert (solution.x.min(), solution.x.max()) == pytest.approx((0.335, 1.942), rel=0.01)


def test_a_stiff_pair_with_two_delays_in_no_ratio():
    sde = equations("dx = 1e5*(y - x) dt\ndy = (1e5*(x - y) - x(t - 1) - 1e-9*y(t - sqrt(2))) dt")
    truth = by_steps(lambda now, then: -then / 2, lambda time: 1.0, 1, 3)[0]
    assert ng.compile(sde).solve([1, 1], (0, 3)).x[0, -1] == pytest.approx([truth] * 2, abs=0.01)


@pytest.mark.parametrize("scheme", ["em", "nsem"])
def test_fixed_schemes_are_the_plain_loop(scheme):
    h, dW = 0.25, np.random.default_rng(1).normal(0, 0.5, (5, 40, 1))
    phi, path = h if scheme == "em" else -math.expm1(-h), [np.full(5, 1 + math.sin(k * h) / 2) for k in range(-8, 1)]
    for k in range(40):
        path.append(path[-1] + (8 * path[k] * np.exp(-path[k]) - path[-1]) * phi + 0.3 * path[-1] * dW[:, k, 0])
    solution = ng.compile(FLIES, scheme).solve(1, (0, 10), h=h, dW=dW, history={"x": 1 + sp.sin(t) / 2})
    assert solution["x"] == pytest.approx(np.transpose(path[8:]), rel=1e-11)
    with pytest.raises(ng.ModelError, match="longer than the delay of 2"):
        ng.compile(FLIES, scheme).solve(1, (0, 10), h=2.5)


@pytest.mark.parametrize("scheme", ["matched", "fitted"])
def test_paths_stay_in_the_box_at_any_step(scheme):
    sde = equations("dx = (5*x(t - 3)*(1 - x) - 9*x*(1 - x(t - 4))) dt + 2*sqrt(x*(1 - x)) dW", domain={"x": (0, 1)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ng.NsemgenWarning)
        solution = ng.compile(sde, scheme).solve(0.5, (0, 60), h=3, paths=2000, seed=1, verify=False)
    assert 0 <= solution.x.min() <= solution.x.max() <= 1 and solution.exits == solution.nonfinite == 0


def test_certificates_cover_every_history():
    flies = ng.analyze(equations(BLOWFLIES, domain=PLUS))
    assert flies.verdict == "conditional" and flies.parameter_conditions == (sp.Symbol("P") >= 0)
    assert ng.analyze(FLIES).D.upper == pytest.approx(1) and r"x\left(t - \tau\right)" in FLIES.latex()
    assert ng.analyze(equations("dx = -x*x(t - 1) dt", domain={"x": (0, 3)})).D.upper == pytest.approx(3)
    assert ng.analyze(equations("dx = -x*x(t - 1) dt", domain=PLUS), within={"x": (0, 5)}).D.upper == pytest.approx(5)
    for text in ("dx = -x(t - 1) dt + x dW", "dx = -x dt + x(t - 1) dW"):
        found = ng.analyze(equations(text, domain=PLUS))
        assert found.verdict == "not_invariant" and found.witness["x"] == 0 < found.witness["x(t - 1)"]
        assert "x(t - 1)" in str(found) and "x(t - 1)" in found.to_json() and found.latex()
    assert r"t - \tau" in ng.compile(FLIES, "nsem").latex()


@pytest.mark.parametrize("scheme, split", [("fitted", 1), ("fitted", 5), ("matched", 5)])
def test_a_saved_run_goes_on_with_its_past(scheme, split, tmp_path):
    solver, keywords = ng.compile(FLIES, scheme), {"h": 0.125, "verify": False}
    whole = solver.solve(1, (0, 9), paths=300, seed=1, history={"x": sp.exp(t)}, **keywords)
    with ThreadPoolExecutor(2) as pool:
        first = solver.solve(1, (0, split), paths=300, seed=1, history="exp(t)", executor=pool, **keywords)
        first.save(tmp_path / "run.npz")
        rest = solver.solve(ng.load(tmp_path / "run.npz"), (split, 9), executor=pool, **keywords)
    assert rest.x[:, -1] == pytest.approx(whole.x[:, -1], rel=1e-12)
    with pytest.raises(ng.ModelError, match="past of this solution is too short"):
        solver.solve(first, (split, 9), params={"tau": 8}, **keywords)


def test_a_checked_run_goes_on():
    solver = ng.compile(GROWTH)
    first = solver.solve([[1], [2]], (0, 1.7))
    assert solver.solve(first, (1.7, 4)).x[:, -1, 0] == pytest.approx(np.array([1, 2]) * growth(4, 1), rel=1e-3)


def test_outputs_stops_events_and_functionals():
    sde = ng.SDE([x, y], [ng.delayed(x, 1), 0], 0, events=[ng.Event(x >= 2, {y: t})], time=t)
    observe = {"late": ng.delayed(x, 0.5), "area": ng.integral(ng.delayed(x, 1))}
    solution = ng.compile(sde, observe=observe, stop=x >= 3.5).solve([1, 0], (0, 3), save_at=[0.2, 1.234, 3])
    assert solution["late"][0] == pytest.approx([1, 1.734, 2.625], rel=0.01)
    assert (solution.stop_time[0], solution["y"][0, -1], solution["area"][0, -1]) == pytest.approx(
        (2, 1, 2.5), rel=1e-3
    )


@pytest.mark.thinned(3)
@pytest.mark.parametrize("keywords, scheme", [({}, "matched"), ({}, "tau_leap"), ({"langevin": True}, "matched")])
def test_reactions_with_a_delayed_rate(keywords, scheme):
    sde = ng.SDE.from_reactions("0 => X, 0.8*X(t - 1)\nX -> 0, 0.5", **keywords)
    solution = ng.compile(sde, scheme).solve(20, (0, 3), paths=4000, seed=1)
    assert_mean(
        solution["X"][:, -1], by_steps(lambda now, then: 0.8 * then - now / 2, lambda time: 20.0, 1, 3)[0], bias=0.1
    )


def test_an_estimate_and_its_derivative_by_the_delay():
    sde = equations("dx = x(t - tau) dt + 0.2 dW", params={"tau": 1})
    found = ng.estimate(sde, "x", 1, (0, 1.5), history={"x": 1}, rtol=0.003, wrt="tau", seed=1)
    assert found.converged and abs(found.value - 2.625) < 2 * found.error
    assert found.gradient["tau"] == pytest.approx(-0.5, rel=0.15)


def test_a_delay_is_fitted_and_forecast():
    """With no noise in the model, the likelihood is that of the exact solution."""
    times = np.arange(1, 9) / 2
    data = {"t": times, "y": [growth(time, 0.8) for time in times] + np.random.default_rng(1).normal(0, 0.2, 8)}
    keywords = {"times": "t", "t0": 0, "x0": 1, "particles": 16}
    like = ng.likelihood(GROWTH, data, {"y": "normal(x, 0.2)"}, **keywords)
    for delay in (0.8, 0.9):
        truth = stats.norm.logpdf(data["y"], [growth(time, delay) for time in times], 0.2).sum()
        assert like({"tau": delay}, seed=1) == pytest.approx(truth, abs=0.3)
    fit = ng.fit(GROWTH, data, {"y": "normal(x, 0.2)"}, {"tau": 0.6}, seed=1, **keywords)
    assert abs(fit.params["tau"] - 0.8) < 4 * fit.stderr["tau"] < 0.1
    future = fit.forecast([5], paths=20, seed=1)
    assert future["x"][:, 0] == pytest.approx([growth(5, delay) for delay in future.params["tau"]], rel=0.01)


def test_particles_resample_their_pasts():
    """Up to the time 2, x is W plus the integral of the earlier W, so the rows have a known normal law."""
    times, seen = np.array([0.5, 1, 1.5, 2]), np.array([1.2, 1.9, 2.2, 3.5])
    moments = (np.arange(4000) + 0.5) / 2000
    loads = (moments < times[:, None]) + np.maximum(times[:, None] - 1 - moments, 0)
    truth = stats.multivariate_normal(np.zeros(4), loads @ loads.T / 2000 + 0.09 * np.eye(4)).logpdf(seen)
    like = ng.likelihood(
        equations("dx = x(t - 1) dt + dW"), {"t": times, "y": seen}, {"y": "normal(x, 0.3)"}, times="t", t0=0, x0=0
    )
    assert_mean(np.array([like(seed=seed) for seed in range(8)]), truth, bias=0.05)


def test_files_latex_and_sbml(tmp_path):
    model = tmp_path / "m.toml"
    model.write_text('equations = "dX_t = X_{t-\\\\tau} dt"\nparams = {tau = 1}\nhistory = {X = "1 + t"}\n')
    assert main(["run", str(model), "--x0", "X=1", "--t-span", "0", "1", "--out", str(tmp_path / "r.npz")]) == 0
    assert ng.load(tmp_path / "r.npz")["X"][0, -1] == pytest.approx(1.5)
    file = Builder(tmp_path)
    file.species("A")
    file.add("InitialAssignment", Symbol="A", Math="2 + sin(10*time)")
    file.reaction("r", "", "A", "delay(A, 0.5)")
    solution = ng.compile(file.read(deterministic=True)).solve(None, (0, 0.5))
    assert solution["A"][0, -1] == pytest.approx(3 + (math.cos(5) - 1) / 10, rel=1e-4)


@pytest.mark.parametrize(
    "text, keywords, message",
    [
        ("dx = x(t - x) dt", {}, "depends on a state"),
        ("dx = x(t - t/2) dt", {}, "depends on the time"),
        ("dx = x(t/2) dt", {}, "delay must be constant"),
        ("dx = x(t + 1) dt", {}, "in the future"),
        ("dx = x(t - tau) dt", {"params": {"tau": -1}}, r"delay of x\(t - tau\) is -1"),
        ("dx = x(t - 2) dt", {"history": {"x": "1 + t"}}, "outside the box .* -1 at t = -2"),
        ("dx = x(t - 2) dt", {"history": {"x": ([-1, 0], [1, 1])}}, "too short: its table covers -1 to 0"),
        ("dx = x(t - 2) dt", {"history": {"x": "a*t"}}, "holds a,"),
        ("dx = x(t - 2) dt", {"history": {"y": 1}}, "'y'"),
        ("dx = x dt", {"history": {"x": 1}}, "no delay"),
        ("dx = x(t - 1e-12) dt", {}, "set it to 0"),
        ("dx = x(t - 5) dt", {"h": 1e-11, "save_at": [9], "paths": 1000}, "needs .*TB of memory"),
    ],
)
def test_bad_input(text, keywords, message):
    with pytest.raises(ng.ModelError, match=message):
        ng.compile(equations(text, domain=PLUS)).solve(1, (0, 9), **keywords)


def test_what_cannot_serve_says_so(tmp_path):
    for attempt in (lambda: ng.compile(GROWTH).step, lambda: ng.compile(GROWTH).export(tmp_path / "s.py")):
        with pytest.raises(ng.ModelError, match="delay"):
            attempt()
    with pytest.raises(ng.ModelError, match="only in a drift"):
        ng.compile(GROWTH, stop=ng.delayed(x, 1) > 2)
    with pytest.warns(ng.NsemgenWarning, match="looks like a delay"):
        assert equations("dx = q(t - 1) dt", params={"q": 2}).drift[0] == sp.Symbol("q") * (t - 1)
