import numpy as np
import pytest
import sympy as sp
from scipy import stats

import nsemgen as ng
from tests import models
from tests.helpers import assert_mean, assert_variance
from tests.models import scalar

x, y, t, level = sp.symbols("x y t level")


@pytest.mark.thinned(2)
@pytest.mark.parametrize(("scheme", "stop"), [("fitted", (x >= 1) | (x <= -1)), ("em", abs(x) >= 1)])
def test_passage_counts_crossings_between_grid_points(scheme, stop):
    solver = ng.compile(scalar("0.5 dt + dW"), scheme, stop=stop)
    solution = solver.solve(0, (0, 30), h=0.01, paths=100_000, seed=1, save_at=[30])
    assert set(solution["x"].ravel()) == {-1, 1}
    assert_mean(solution["x"] == 1, 0.73106)
    assert_mean(solution.stop_time, 0.92423)
    summary = solver.solve(0, (0, 30), h=0.01, paths=100_000, seed=1, keep="stats").stopped
    assert summary == pytest.approx((1, solution.stop_time.mean(), solution.stop_time.var(ddof=1)))


def test_a_stopped_path_is_frozen_and_a_free_one_is_untouched():
    sde, settings = scalar("dW"), {"h": 0.25, "paths": 500, "seed": 2, "save_at": np.linspace(0, 2, 21)}
    free = ng.compile(sde).solve(0, (0, 2), **settings)["x"]
    run = ng.compile(sde, stop=x >= level, observe={"clock": t}).solve(0, (0, 2), params={level: 1}, **settings)
    after = run.t >= run.stop_time[:, None]
    assert 0.2 < run.stopped.share == np.isfinite(run.stop_time).mean() < 0.8
    assert (run["x"][after] == 1).all()
    untouched = (run["x"] == free) | after
    assert untouched[:, ::5].all()
    assert untouched.mean() > 0.998  # between grid points, all but the few that graze the barrier unseen
    assert run["x"][~after].max() < 1
    assert run["clock"][:, -1] == pytest.approx(np.fmin(run.stop_time, 2))


def test_any_condition_stops_between_grid_points_and_at_the_start():
    solver = ng.compile(scalar("dt"), "em", stop=x**2 + t > 2.5)
    run = solver.solve([[0], [2]], (0, 3), h=0.5)
    assert run.stop_time == pytest.approx([(11**0.5 - 1) / 2, 0], abs=1e-6)
    assert run["x"][:, -1] == pytest.approx([(11**0.5 - 1) / 2, 2], abs=1e-6)


def test_a_block_whose_paths_have_stopped_does_no_more_work():
    # These 10^12 steps would take hours.
    run = ng.compile(scalar("dt"), "em", stop=x >= 1).solve(0, (0, 1e11), h=0.1, paths=20, save_at=[1e11])
    assert run.stop_time == pytest.approx(np.ones(20))


def test_stopping_keeps_a_conservation_law():
    run = ng.compile(models.sir(), stop=sp.Symbol("I") >= 0.3).solve(
        [0.99, 0.01, 0], (0, 40), h=0.25, paths=2000, seed=1
    )
    assert run.stopped.share > 0.9
    assert np.abs(run.x.sum(axis=2) - 1).max() < 1e-12


def test_a_face_that_cannot_be_reached_stops_nothing():
    run = ng.compile(models.decay(), stop=x <= 0).solve(1, (0, 5), h=0.5, paths=20_000, seed=1, keep="stats")
    assert run.stopped.share == 0


@pytest.mark.parametrize("scheme", ["matched", "em"])
def test_a_saved_value_is_on_the_barrier_exactly_from_the_stop_time_on(scheme):
    solver = ng.compile(scalar("dW"), scheme, stop=x >= 1)
    run = solver.solve(0, (0, 2), h=0.25, paths=40_000, seed=1, save_at=np.arange(41) * 0.05)
    assert np.array_equal(run["x"] == 1, run.t >= run.stop_time[:, None])
    assert run["x"].max() == 1
    for k in (3, 12, 28):  # a stopped Brownian motion is a martingale
        assert_mean(run["x"][:, k], 0)
    assert np.array_equal(
        solver.solve(0, (0, 2), h=0.25, paths=40_000, seed=1).stop_time, run.stop_time, equal_nan=True
    )


@pytest.mark.parametrize("scheme", ["matched", "em"])
def test_the_time_within_a_step_has_its_true_law(scheme):
    run = ng.compile(scalar("dW"), scheme, stop=x >= 1).solve(0, (0, 1), h=1, paths=200_000, seed=1)
    for time in (0.1, 0.3, 0.5, 0.77, 1):
        assert_mean(run.stop_time <= time, 2 * stats.norm.sf(time**-0.5))


@pytest.mark.thinned(6)
@pytest.mark.parametrize(
    ("text", "stop", "h", "mean", "allowed"),
    [
        ("dx = -5x dt + dW", x >= 0.8, 0.5, 5.754, 0.03),
        ("dx = dt + dW", x**2 >= 1, 0.05, np.tanh(1), 0.02),
        ("dx = dW", x**2 >= 1, 4, 1, 0.02),
        ("dx = dW1; dy = dW2", x**2 + y**2 >= 1, 0.25, 0.5, 0.02),
        ("dx = dt + dW1; dy = -dt + dW2", sp.exp(x - y) >= sp.E, 0.5, 0.5, 0.02),
        ("dx = dt + dW", (x >= 1) & (t >= -1), 0.5, 1, 0.02),
        ("dx = dW", x >= 1 - t, 0.5, 1, 0.02),
        ("dx = dW1; dy = dW2", sp.Max(abs(x), abs(y)) >= 1, 0.5, 0.58937, 0.02),
    ],
)
def test_mean_passage_times(text, stop, h, mean, allowed):
    sde = models.free(text)
    run = ng.compile(sde, stop=stop).solve([0] * len(sde.state), (0, 100), h=h, paths=20_000, seed=1, save_at=[100])
    assert_mean(run.stop_time, mean, errors=2, bias=allowed * mean)
    if stop.is_Relational:
        gap = sp.lambdify([sde.state, t], stop.lhs - stop.rhs)(run.x[:, -1].T, run.stop_time)
        assert np.abs(gap).max() < 1e-5


@pytest.mark.slow
def test_fixation_under_square_root_noise():
    solver = ng.compile(scalar("x*(1 - x) dt + sqrt(x*(1 - x))/2 dW", (0, 1)), stop=(x <= 0) | (x >= 1))
    run = solver.solve(0.1, (0, 100), h=0.1, paths=50_000, seed=1, save_at=[100])
    assert set(run["x"].ravel()) == {0, 1}
    assert_mean(run["x"], 0.5509)
    assert_mean(run.stop_time, 3.065, errors=2, bias=0.02 * 3.065)


def test_a_face_that_the_drift_keeps_paths_from_stops_nothing():
    solver = ng.compile(scalar("(0.6 - x) dt + sqrt(x) dW", (0, None)), stop=x <= 0)
    assert solver.solve(0.1, (0, 2), h=0.25, paths=5000, seed=1, keep="stats").stopped.share == 0


def test_a_condition_on_the_time_alone():
    run = ng.compile(scalar("dW"), stop=t >= 0.55).solve(0, (0, 1), h=0.25, paths=50_000, seed=1)
    assert run.stop_time == pytest.approx(0.55, abs=1e-14)
    assert_variance(run["x"][:, -1], 0.55, bias=0.001)


def test_a_fixed_step_that_misstates_a_passage_warns():
    with pytest.warns(ng.NsemgenWarning, match="misstates"):
        ng.compile(scalar("-5x dt + dW"), "fitted", stop=x >= 0.8).solve(0, (0, 20), h=0.5, paths=10, seed=1)
