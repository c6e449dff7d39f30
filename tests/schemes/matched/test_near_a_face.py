"""The whole law next to a face that paths reach, however close to it one looks."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import quad

import nsemgen as ng
from nsemgen.kernels.slow_paths.one_face import root_factor_one
from nsemgen.kernels.slow_paths.skewed_fit import fit_skewed_one
from tests.helpers import assert_mean
from tests.models import POSITIVE, UNIT, scalar

PATHS, LEVELS = 50_000, np.linspace(0.1, 0.9, 17)
NORMALS = np.linspace(-9, 9, 36_001)
WEIGHTS = stats.norm.pdf(NORMALS) * (NORMALS[1] - NORMALS[0])


@pytest.mark.thinned(4)
@pytest.mark.parametrize("inflow", [0, 0.01, 0.5, 1])
@pytest.mark.parametrize("spread", [1.0001, 1.5, 6, 300])
def test_the_landing_law_rises_and_has_its_two_moments(spread, inflow):
    factors = np.array([root_factor_one(spread, inflow, z) for z in NORMALS])
    assert factors[0] >= 0 and (np.diff(factors) >= 0).all()
    assert [WEIGHTS @ factors, WEIGHTS @ factors**2] == pytest.approx([1, 1 + spread**2], rel=1e-5)
    capped = np.array([fit_skewed_one(1 / spread, 12 * spread, 0.0, inflow, z) for z in NORMALS])
    assert -1.000001 / spread < capped.min() and capped.max() < 12 * spread
    assert abs(WEIGHTS @ capped) < 1e-5 and WEIGHTS @ capped**2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("inflow", [0, 1e-300, 1])
def test_the_landing_law_is_finite_at_any_spread(inflow):
    assert np.isfinite([root_factor_one(s, inflow, z) for s in (1 + 1e-15, 1e99, np.inf) for z in (-40, 0, 40)]).all()


@pytest.mark.thinned(4)
@pytest.mark.parametrize(
    ("equation", "box", "law"),
    [
        ("(0.04 - x) dt + 0.6*sqrt(x) dW", POSITIVE, stats.gamma(0.04 / 0.18, scale=0.18)),
        ("0.5*(0.04 - x) dt + sqrt(x) dW", POSITIVE, stats.gamma(0.04)),
        ("(0.1 - 0.3*x) dt + sqrt(x*(1 - x)) dW", UNIT, stats.beta(0.2, 0.4)),
        ("(0.05 - 0.2*x) dt + 2*sqrt(x*(1 - x)) dW", UNIT, stats.beta(0.025, 0.075)),
    ],
)
def test_every_quantile_of_a_stationary_law(equation, box, law):
    run = ng.compile(scalar(equation, box)).solve(0.04, (0, 25), paths=PATHS, seed=1, save_at=[25])
    points = np.clip(law.ppf(LEVELS), 1e-12, law.support()[1] - 1e-12)
    found = np.searchsorted(np.sort(run["x"][:, -1]), points) / PATHS
    assert np.abs(found - law.cdf(points)).max() < 0.005 + 3 * 0.5 / PATHS**0.5
    assert run.substeps <= 32


def test_an_upper_face_with_an_inflow_that_a_parameter_sets():
    sde = ng.SDE.from_equations("dx = (-x - a) dt + sqrt(-2*x) dW", domain={"x": (None, 0)}, params={"a": 0.3})
    settings = {"h": 1 / 16, "paths": PATHS, "seed": 1, "verify": False}
    solver = ng.compile(sde)
    ends = -solver.solve(-1, (0, 12), save_at=[12], **settings)["x"][:, -1]
    assert stats.kstest(ends, stats.gamma(0.3).cdf).statistic < 0.005 + 3 * 0.5 / PATHS**0.5
    extinct = solver.solve(-1, (0, 1), save_at=[1], params={"a": 0}, **settings)["x"][:, -1] == 0
    assert extinct.mean() == pytest.approx(np.exp(-1 / np.expm1(1)), abs=0.005 + 3 * 0.5 / PATHS**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["stop", "absorb"])
def test_the_chance_to_touch_a_face_against_an_inflow(rule):
    """For CIR it is an incomplete gamma function, until Feller's condition makes it 0."""
    keywords = {"boundary": {"x": "absorb"}} if rule == "absorb" else {}
    sde = ng.SDE.from_equations("dx = (a - x) dt + 0.6*sqrt(x) dW", domain={"x": POSITIVE}, **keywords)
    solver = ng.compile(sde, stop=sde.state[0] <= 0 if rule == "stop" else None)
    for a in (0, 0.04, 0.12, 0.15, 0.2):
        run = solver.solve(0.2, (0, 1), h=0.02, paths=PATHS, seed=1, save_at=[1], params={"a": a}, verify=False)
        touched = (run["x"][:, -1] == 0).mean()
        if a < 0.18:
            truth = special.gammaincc(1 - a / 0.18, 0.2 / (0.18 * np.expm1(1)))
            assert touched == pytest.approx(truth, abs=0.005 + 3 * (truth * (1 - truth) / PATHS) ** 0.5)
        else:
            assert touched == 0


@pytest.mark.slow
def test_the_time_to_lose_an_allele_in_spite_of_mutation():
    sde = scalar("(0.1 - 0.7*x) dt + sqrt(x*(1 - x)) dW", UNIT)
    times = ng.compile(sde, stop=sde.state[0] <= 0).solve(0.3, (0, 30), paths=20_000, seed=1, save_at=[30]).stop_time
    speed = stats.beta(0.2, 1.2)  # the mean time is an integral of the scale density times the speed measure above
    truth = quad(lambda x: 2 * speed.sf(x) / (x * (1 - x) * speed.pdf(x)), 0, 0.3)[0]
    assert_mean(times, truth, bias=0.02 * truth)


def test_a_minimum_is_on_a_face_only_if_that_can_be_reached():
    sde = scalar("(a - x) dt + 0.6*sqrt(x) dW", POSITIVE)
    solver = ng.compile(sde, observe={"low": ng.minimum(sde.state[0])})
    settings = {"h": 0.01, "paths": 5000, "seed": 1, "save_at": [1], "verify": False}
    reached, kept_off = (solver.solve(0.2, (0, 1), params={"a": a}, **settings)["low"] for a in (0.04, 0.2))
    assert kept_off.min() > 0
    assert_mean(reached.ravel() == 0, special.gammaincc(1 - 0.04 / 0.18, 0.2 / (0.18 * np.expm1(1))), bias=0.01)
