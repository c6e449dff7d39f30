import numpy as np
import pytest
import sympy as sp

import nsemgen as ng
from tests import models
from tests.helpers import assert_mean
from tests.models import scalar

x, t, level = sp.symbols("x t level")


@pytest.mark.parametrize(("scheme", "stop"), [("fitted", (x >= 1) | (x <= -1)), ("em", abs(x) >= 1)])
def test_passage_counts_crossings_between_grid_points(scheme, stop):
    solver = ng.compile(scalar("0.5 dt + dW"), scheme, stop=stop)
    solution = solver.solve(0, (0, 30), h=0.01, paths=100_000, seed=1, save_at=[30])
    assert set(solution["x"].ravel()) == {-1, 1}
    assert_mean(solution["x"] == 1, 0.73106)
    assert_mean(solution.stop_time, 0.92423, bias=0.002)  # a time within a step is known to a fifth of h
    summary = solver.solve(0, (0, 30), h=0.01, paths=100_000, seed=1, keep="stats").stopped
    assert summary == pytest.approx((1, solution.stop_time.mean(), solution.stop_time.var(ddof=1)))


def test_a_stopped_path_is_frozen_and_a_free_one_is_untouched():
    sde, settings = scalar("dW"), {"h": 0.25, "paths": 500, "seed": 2, "save_at": np.linspace(0, 2, 21)}
    free = ng.compile(sde).solve(0, (0, 2), **settings)["x"]
    run = ng.compile(sde, stop=x >= level, observe={"clock": t}).solve(0, (0, 2), params={level: 1}, **settings)
    after = run.t >= run.stop_time[:, None]
    assert 0.2 < run.stopped.share == np.isfinite(run.stop_time).mean() < 0.8
    assert (run["x"][after] == 1).all()
    assert np.array_equal(run["x"][~after], np.minimum(free, 1)[~after])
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
