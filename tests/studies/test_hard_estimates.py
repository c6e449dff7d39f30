"""Estimates whose coarse steps, wide bumps or folded formulas agree on a wrong answer."""

import math

import pytest
import sympy as sp

import nsemgen as ng
from tests.studies.known_means import BROWNIAN, PHI

x, S, t, omega = sp.symbols("x S t omega")
INSIDE = ng.integral(sp.Piecewise((1, x > 0), (0, True)))


def assert_covers(found, truth):
    assert found.converged
    assert abs(found.value - truth) <= 1.5 * found.error


@pytest.mark.parametrize(
    ("quantity", "truth"),
    [
        ("integral(where(x > 0, 1, 0)) < 0.1", 2 / math.pi * math.asin(0.1**0.5)),
        (sp.Piecewise((1, INSIDE < 0.1), (0, True)), 2 / math.pi * math.asin(0.1**0.5)),
        (ng.maximum(sp.Piecewise((x, t < 0.5), (0, True))) > 1, 2 * PHI(-(2**0.5))),
    ],
)
def test_a_branch_inside_a_functional_is_taken_along_the_path(quantity, truth):
    assert_covers(ng.estimate(BROWNIAN, quantity, 0, (0, 1), rtol=0.04, seed=1), truth)


def test_such_a_functional_prints_and_is_saved_as_it_was_written(tmp_path):
    assert str(INSIDE) == "integral(Piecewise((1, x > 0), (0, True)))"
    run = ng.compile(BROWNIAN, "em", observe={"mostly": sp.Piecewise((1, INSIDE > 0.5), (0, True))}).solve(
        0, (0, 1), h=0.1
    )
    run.save(tmp_path / "run.npz")
    assert ng.load(tmp_path / "run.npz").observe == run.observe


def test_a_bump_is_narrower_than_the_feature():
    sde = ng.SDE(S, 0, 0.05 * S, domain={S: (0, None)})
    call = ng.estimate(sde, sp.Max(S - 101, 0), 100, (0, 1 / 52), rtol=0.05, wrt=S, seed=1)
    width = 0.05 / 52**0.5
    assert abs(call.gradient["S"] - PHI(math.log(100 / 101) / width + width / 2)) <= call.gradient_error["S"] < 0.008


@pytest.mark.parametrize("noise", [0.01, 0])
def test_a_bump_is_no_whole_period(noise):
    sde = ng.SDE(x, sp.cos(omega * t) - x, noise, time=t, params={omega: 2 * math.pi})
    mean = (sp.cos(20 * omega) + omega * sp.sin(20 * omega) - sp.exp(-20)) / (1 + omega**2)
    found = ng.estimate(sde, x, 0, (0, 20), rtol=0.05, wrt=omega, seed=1)
    assert (
        abs(found.gradient["omega"] - mean.diff(omega).subs(omega, 2 * math.pi)) <= found.gradient_error["omega"] < 0.31
    )


@pytest.mark.slow
def test_levels_start_below_the_fastest_time_scale():
    assert_covers(ng.estimate(ng.SDE(x, -x, 2**0.5), ng.maximum(x) > 3.5, 0, (0, 500), rtol=0.02, seed=1), 0.7465)
    cir = ng.SDE(x, 0.04 - x, 0.6 * sp.sqrt(x), domain={x: (0, None)})
    assert_covers(ng.estimate(cir, x < 0.001, 0.04, (0, 100), rtol=0.05, seed=1), 0.3452)
