import json
import math
import os
import signal
import sys
import threading

import numpy as np
import pytest
import sympy as sp
from scipy import stats

import nsemgen as ng
from nsemgen.cli import main
from nsemgen.model.sde import system_of
from nsemgen.studies.estimating import search
from nsemgen.studies.estimating.combining import Way, cheapest_counts, weights_of
from nsemgen.studies.estimating.control_variates import known_means
from nsemgen.studies.estimating.sobol import POINTS, sobol_increments
from tests.helpers import ROOT, allow_warnings
from tests.studies import known_means as known
from tests.studies.known_means import BROWNIAN, CALL, GBM, Case, S, x

SURE = 0.9999  # so that a true value outside the stated error is a fault, and not bad luck


def assert_covers(found, truth):
    assert found.converged
    assert abs(found.value - truth) <= found.error, (found, truth)


def test_a_call_and_a_digital_with_their_derivatives():
    quantities = {"call": CALL, "digital": S > 100}
    found = ng.estimate(GBM, quantities, 100, (0, 1), wrt=[S, "sigma"], confidence=SURE, seed=1)
    for name, price in (("call", known.call), ("digital", known.digital)):
        assert_covers(found[name], price())
        assert found[name].error <= 0.01 * found[name].value
        slopes = {"S": price(100.001) - price(99.999), "sigma": price(sigma=0.201) - price(sigma=0.199)}
        for key, slope in slopes.items():
            assert (
                abs(found[name].gradient[key] - slope / 0.002)
                <= found[name].gradient_error[key]
                <= 0.1 * abs(found[name].gradient[key])
            )


@pytest.mark.thinned(2)
@pytest.mark.parametrize(
    "case",
    [
        known.BOND,
        Case(GBM, "exp(-r)*max(exp(integral(log(S))) - 100, 0)", 100, 1, known.geometric_asian()),
        known.COVERAGE["discontinuous: a down-and-out call"],
        Case(BROWNIAN, ng.maximum(x), 0, 1, 0.79788, 0.004),
        known.COVERAGE["by Sobol points: a call to 0.01%"],
    ],
    ids=["bond", "Asian", "barrier", "maximum", "Sobol"],
)
def test_closed_forms(case):
    found = case.estimate(confidence=SURE)
    assert_covers(found, case.truth)
    assert found.error <= case.rtol * found.value
    assert found.paths < 10**7  # plain paths would need 3·10⁹ for the last


@pytest.mark.slow
def test_the_heston_call_to_a_cent():
    sde = ng.SDE.from_equations(
        "dv = 0.5*(0.04 - v) dt + sqrt(v) dW_v \n dS = S*sqrt(v) dW_S",
        domain={"v": (0, None), "S": (0, None)},
        correlation=-0.9,
    )
    found = ng.estimate(sde, sp.Max(S - 100, 0), [0.04, 100], (0, 10), rtol=0, atol=0.01, seed=1)
    assert found.converged
    assert abs(found.value - 13.08467) <= found.error + 2 * found.stderr
    assert found.error <= 0.01


@pytest.mark.parametrize("name", list(known.COVERAGE)[:3])
@pytest.mark.thinned(3)
def test_the_stated_error_covers_the_truth(name):
    case, seeds = known.COVERAGE[name], 30
    found = [case.estimate(seed=seed, rtol=3 * case.rtol, threads=1) for seed in range(seeds)]
    assert sum(abs(each.value - case.truth) > each.error for each in found) <= stats.binom(seeds, 0.05).ppf(0.999)
    assert all(each.converged for each in found)


def test_a_rare_event_is_never_zero_for_sure():
    with pytest.warns(ng.NsemgenWarning, match="too few paths tell.*condition almost never holds.*max_seconds"):
        never = ng.estimate(BROWNIAN, x > 9, 0, (0, 1), rtol=0.1, max_seconds=0.1, seed=1)
    assert (never.value, never.converged) == (0, False)
    assert never.error > 0
    with pytest.warns(ng.NsemgenWarning, match="did not converge"):
        rare = ng.estimate(BROWNIAN, x > 4.5, 0, (0, 1), rtol=0.01, max_seconds=1, confidence=SURE, seed=1)
    assert abs(rare.value - 3.3977e-6) <= rare.error


def test_a_stiff_badly_scaled_model_with_no_noise_is_refined_alone():
    sde = ng.SDE.from_equations("dx = -x*(1 - x) dt; dy = 1000*(x/1e9 - y) dt")
    found = ng.estimate(sde, "x", [0.5, 0], (0, 1), rtol=1e-6, wrt="x")
    assert_covers(found, 1 / (1 + math.e))
    assert (found.stderr, found.paths < 30) == (0, True)
    assert abs(found.gradient["x"] - 4 * math.e / (1 + math.e) ** 2) <= found.gradient_error["x"]


def test_mean_times_until_a_stop():
    passage = ng.estimate(ng.SDE(x, -5 * x, 1), ng.integral(1), 0, (0, 100), stop=x >= 0.8, rtol=0.05, seed=1)
    assert abs(passage.value - 5.754) <= passage.error + 2 * passage.stderr
    deaths = ng.SDE.from_reactions("X -> 0, k", params={"k": 1})
    found = ng.estimate(deaths, ng.integral(1), 10, (0, 50), stop="X <= 0", wrt="k", confidence=SURE, seed=1)
    harmonic = sum(1 / k for k in range(1, 11))
    assert_covers(found, harmonic)
    assert found.bias == 0
    assert abs(found.gradient["k"] + harmonic) <= found.gradient_error["k"]
    with pytest.raises(ng.ModelError, match="is a count"):
        ng.estimate(deaths, ng.integral(1), 10, (0, 50), stop="X <= 0", wrt="X")


def test_a_jump_diffusion_that_reflects():
    sde = ng.SDE(x, 0, 1, domain={x: (0, None)}, boundary={x: "reflect"}, jumps=[ng.Jump(2, {x: 1})])
    # Itô's formula: x² gains dt + 2 (2x + 1) dt, and nothing at the face.
    found = ng.estimate(sde, x**2 - 4 * ng.integral(x), 0, (0, 1), rtol=0.04, confidence=SURE, seed=1)
    assert_covers(found, 3)


def test_a_derivative_on_a_face_is_taken_from_inside():
    found = ng.estimate(known.CIR, known.r, 0, (0, 1), wrt=known.r, rtol=0.05, confidence=SURE, seed=1)
    assert abs(found.gradient["r"] - math.exp(-known.KAPPA)) <= found.gradient_error["r"] < 0.07


def test_it_repeats_from_its_seed_on_any_threads():
    first = ng.estimate(GBM, CALL, 100, (0, 1), rtol=3e-4, threads=1)
    assert ng.estimate(GBM, CALL, 100, (0, 1), rtol=3e-4, threads=3, seed=first.seed) == first
    assert float(first) == first.value


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_gives_what_there_is(monkeypatch):
    rounds, expect = [], search.Progress.expect

    def interrupt_in_the_third_round(bar, total):
        rounds.append(expect(bar, total))
        if len(rounds) == 3:
            threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()

    monkeypatch.setattr(search.Progress, "expect", interrupt_in_the_third_round)
    with pytest.warns(ng.NsemgenWarning, match="interrupted"):
        found = ng.estimate(GBM, CALL, 100, (0, 1), rtol=1e-9, wrt=S, max_seconds=100, confidence=SURE, seed=1)
    assert not found.converged
    assert abs(found.value - known.call()) <= found.error < 1
    assert found.gradient_error == {"S": math.inf}


@pytest.mark.parametrize(
    ("quantity", "message"), [(1 / x**2, "mean looks infinite"), (sp.log(x), "infinite or NaN on some paths")]
)
def test_a_mean_that_does_not_exist(quantity, message):
    with pytest.warns(ng.NsemgenWarning, match=message):
        assert not ng.estimate(BROWNIAN, quantity, 0, (0, 1), seed=1).converged


def test_it_gives_up_on_a_relative_error_of_zero(monkeypatch):
    monkeypatch.setattr(search, "_PATIENCE", 1e7)
    with pytest.warns(ng.NsemgenWarning, match="only atol serves.*gave up"):
        assert not ng.estimate(BROWNIAN, x, 0, (0, 1), seed=1).converged


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"quantity": sp.Symbol("Z") + S}, "Z"),
        ({"quantity": "max(S - K, 0)"}, "K"),
        ({"quantity": {}}, "empty"),
        ({"quantity": ng.at(S, 2)}, "outside t_span"),
        ({"rtol": 0}, "must be positive"),
        ({"atol": -1}, "must be positive"),
        ({"rtol": math.nan}, "rtol"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"wrt": "sigm"}, "sigma"),
        ({"x0": [[100], [90]]}, "one start"),
        ({"params": {"r": [0.1, 0.2]}}, "one value"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ng.ModelError, match=message):
        ng.estimate(GBM, **{"quantity": CALL, "x0": 100, "t_span": (0, 1)} | keywords)


@allow_warnings
def test_the_command(capsys):
    model = str(ROOT / "examples" / "cir.toml")
    assert main(["estimate", model, "x", "--wrt", "theta", "--seed", "1", "--confidence", str(SURE), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["value"] - (0.1 + 0.4 * math.exp(-5))) <= found["error"]
    assert abs(found["gradient"]["theta"] + math.expm1(-5)) <= found["gradient_error"]["theta"]
    assert main(["estimate", model, "x", "--rtol", "1e-9", "--max-seconds", "0.05"]) == 3
    assert main(["estimate", model, "y"]) == main(["estimate", model, "x", "--rtol", "0"]) == 2


@pytest.mark.parametrize(
    ("equations", "states"),
    [
        ("dv = (1 - v) dt + sqrt(v) dW1; dS = S*sqrt(v) dW2", {0, 1}),
        ("dv = v dW1; dS = S*v dW2", {0}),  # with a positive correlation, S loses mean
        ("dv = v^(3/2) dW1; dS = v dt + dW2", set()),
    ],
)
def test_only_true_martingales_are_control_variates(equations, states):
    assert set(known_means(system_of(ng.SDE.from_equations(equations)), {})) == states


def test_sobol_increments_are_those_of_brownian_motion():
    increments = sobol_increments((1, 2), 8, 2, 4.0).reshape(POINTS, -1)
    assert np.abs(np.cov(increments.T) - 0.5 * np.eye(16)).max() < 4 * 0.5 / POINTS**0.5


def test_the_best_counts_for_telescoping_levels_are_those_of_giles():
    keys, aims = [(0, Way.PLAIN), (1, Way.PAIRED), (2, Way.PAIRED)], np.array([[0.0, 0, 1]])
    variances, costs = np.array([[9, 1, 0.25]]), np.array([1.0, 4, 16])
    assert np.allclose(weights_of(keys, variances, aims), 1)
    counts = cheapest_counts(keys, variances, costs, np.zeros(3), aims, np.array([0.01]))
    assert np.allclose(counts, 1e4 * 7 * np.array([3, 0.5, 0.125]))


def test_it_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("nsemgen.ensemble.progress._QUIET_SECONDS", 0.0)
    ng.estimate(GBM, CALL, 100, (0, 1), rtol=0.003, seed=1, progress=True)
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_the_error_does_not_depend_on_the_units(size):
    usual, found = (ng.estimate(GBM, S, start, (0, 1), wrt=S, confidence=SURE, seed=1) for start in (1, size))
    assert_covers(found, size * math.exp(known.RATE))
    assert found.error / size == pytest.approx(usual.error, rel=1e-6)
    assert found.gradient_error == pytest.approx(usual.gradient_error, rel=1e-6)
