import math
from functools import cache

import mpmath
import numba
import numpy as np
import pytest
import sympy as sp
from scipy.special import ndtr

import nsemgen as ng
from nsemgen.kernels.abi.launch import address
from nsemgen.kernels.abi.primitives import floats_at
from nsemgen.kernels.math import vector as vm

RANDOM = np.random.default_rng(5)
SPECIAL = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, -5e-324, 1e-310, 1.0, -1.0, 710, -746, 1.7e308, -1e308])


@cache
def vectorised(name):
    if name in ("sin", "cos"):
        on_row = getattr(vm, f"{name}_row")
        run = numba.njit(lambda source, target, count: on_row(floats_at(source), floats_at(target), count))

        def apply(x):
            result = np.empty_like(x)
            run(address(x), address(result), len(x))
            return result

        return apply
    function = getattr(vm, name)

    @numba.njit(error_model="numpy")
    def loop(x):
        result = np.empty_like(x)
        for i in range(len(x)):
            result[i] = function(x[i])
        return result

    return loop


def spread(low, high, count=600):
    """Numbers of both signs, even on a log scale."""
    return 10 ** RANDOM.uniform(low, high, count) * RANDOM.choice([-1, 1], count)


def worst_ulps(results, truths):
    return max(float(abs(mpmath.mpf(r) - t) / math.ulp(float(t))) for r, t in zip(results, truths, strict=True))


EXPONENTS = np.r_[RANDOM.uniform(-745, 709.78, 1000), RANDOM.uniform(-2, 2, 2000), spread(-320, 0), 709.78, -745.1]
ANGLES = np.r_[RANDOM.uniform(-10, 10, 2000), spread(-320, 300), spread(0, 9), np.pi / 2 * np.arange(1, 400) ** 3]
ARGUMENTS = {
    "exp": EXPONENTS,
    "expm1": EXPONENTS,
    "log": np.r_[np.abs(spread(-323, 308)), RANDOM.uniform(0.5, 2, 2000), 1 + spread(-15, -1)],
    "log1p": np.r_[spread(-320, -0.01), np.abs(spread(0, 308))],
    "sin": ANGLES,
    "cos": ANGLES,
    "tanh": EXPONENTS,
    "cosh": EXPONENTS[EXPONENTS > -710],
    "sinh": EXPONENTS[EXPONENTS > -710],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_within_four_ulp_of_mpmath(name):
    x = ARGUMENTS[name]
    with mpmath.workdps(40):
        assert worst_ulps(vectorised(name)(x), [getattr(mpmath, name)(v) for v in x]) <= 4


@pytest.mark.parametrize("name", ARGUMENTS)
def test_special_values(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(SPECIAL)
    result = vectorised(name)(SPECIAL)
    np.testing.assert_allclose(result, expected, rtol=1e-15, atol=0)
    if name in ("expm1", "sin", "tanh"):
        assert np.signbit(result[:2]).tolist() == [False, True]


def test_power():
    power = numba.njit(lambda x, y: vm.power(x, y))
    bases, exponents = np.abs(spread(-60, 60)), RANDOM.uniform(-5, 5, 600)
    with mpmath.workdps(40):
        truths = [mpmath.mpf(x) ** y for x, y in zip(bases, exponents, strict=True)]
        assert worst_ulps(map(power, bases, exponents), truths) <= 4
    for x in (0.0, 1.0, -2.0, 0.5, np.inf, np.nan):
        for y in (0.0, 3.0, -2.0, 0.5, -0.5, np.nan):
            with np.errstate(all="ignore"):
                np.testing.assert_allclose(power(x, y), np.power(x, y), rtol=1e-15)


def test_the_fast_denominator_is_exact_to_rounding_on_both_sides_of_its_series():
    x, rate = sp.symbols("x rate")
    rates = np.r_[0, spread(-20, 2.5), RANDOM.uniform(-0.6, 0.6, 500)]
    solver = ng.compile(ng.SDE(x, 1 - rate * x, 0), "fitted", fast=True)
    found = solver.solve(0, (0, 1), h=1, params={rate: rates}).x[:, -1, 0]
    with mpmath.workdps(40):
        assert worst_ulps(found, [-mpmath.expm1(-u) / u if u else mpmath.mpf(1) for u in rates]) <= 4


def test_the_cheap_bound_on_the_normal_tail_holds():
    z = np.linspace(0, 6, 10_001)
    assert (vectorised("least_normal_tail")(z) <= ndtr(-z)).all()
