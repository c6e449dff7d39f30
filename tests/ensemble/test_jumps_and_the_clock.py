"""Exact jumps beside events at known times, and at rates that hold the time."""

import numpy as np
import pytest
import sympy as sp
from scipy import integrate

import nsemgen as ng
from nsemgen import Event, Jump
from nsemgen.symbolic.envelope import envelope
from tests.helpers import assert_mean, assert_variance

x, n, t, a = sp.symbols("x n t a")
RATES = [
    5 * (1 + a * sp.cos(2 * sp.pi * t)),
    sp.exp(2 * sp.sin(7 * t) - t) * t**2,
    sp.Piecewise((9, sp.Mod(t, 1) < 0.25), (1, True)) * (1 + t),
    sp.Piecewise((3000, (t > 1.2001) & (t < 1.2011)), (0, True)),
    20 / (1 + sp.exp(3 - 2 * t)) + sp.Max(sp.sin(5 * t), 0),
]


@pytest.mark.parametrize("rate", RATES)
def test_a_rate_that_holds_the_time_gives_poissons_law_at_any_step(rate):
    sde = ng.SDE(n, 0, 0, jumps=[Jump(rate, {n: 1})], time=t, params={a: 0.9} if rate.has(a) else {})
    solution = ng.compile(sde).solve(0, (0, 2.6), h=2, paths=20_000, seed=1, save_at=[2.6])
    mean = integrate.quad(sp.lambdify(t, rate.subs(a, 0.9)), 0, 2.6, points=[0.25, 1, 1.2001, 1.2011, 1.25, 2, 2.25])[0]
    assert solution.method == "exact jumps"
    assert_mean(solution[n][:, -1], mean)
    assert_variance(solution[n][:, -1], mean)


@pytest.mark.parametrize(
    "expr", [RATES[0], RATES[1], sp.Max(sp.sin(5 * t), 0), a * (t - 1) ** 2 * sp.tanh(t - 2), abs(sp.cos(t**3))]
)
def test_an_envelope_holds_every_value_of_its_interval(expr):
    start, width = sp.symbols("start width")
    rng = np.random.default_rng(1)
    point = rng.uniform(0, 3, 500), 10 ** rng.uniform(-3, 0.5, 500), rng.normal(size=500)
    low, high = (
        np.vectorize(sp.lambdify((start, width, a), bound, "math"), [float])(*point)
        for bound in envelope(expr, t, (start, start + width))
    )
    values = np.vectorize(sp.lambdify((t, a), expr, "math"), [float])(point[0] + rng.random(500) * point[1], point[2])
    assert (low <= values + 1e-12).all() and (values <= high + 1e-12).all()


@pytest.mark.parametrize("daily", [sp.Eq(sp.Mod(t, 1), 0), t >= n + 1, sp.floor(t) > n, sp.Eq(t, n + 1)])
def test_a_daily_dose_beside_deaths_stays_exact(daily):
    dose = Event(daily, {x: x + 10, n: n + 1})
    sde = ng.SDE([x, n], [0, 0], 0, jumps=[Jump(x / 2, {x: -1})], events=[dose], time=t, domain={x: (0, None)})
    solution = ng.compile(sde).solve([0, 0], (0, 7.5), h=3.3, paths=20_000, seed=2, save_at=[3, 7.5])
    alive = np.exp(-(7.5 - np.arange(1, 8)) / 2)
    assert solution.method == "exact jumps" and (solution[n] == [3, 7]).all()
    assert_mean(solution[x][:, -1], 10 * alive.sum())
    assert_variance(solution[x][:, -1], 10 * (alive * (1 - alive)).sum())


def test_a_run_that_would_take_minutes_says_so_at_its_start():
    sir = ng.SDE.from_reactions("S + I -> 2 I, 0.5/1e8\nI -> R, 0.2")
    with pytest.raises(ng.NsemgenWarning, match=r"about 1\.8e\+11 jumps, and takes minutes.*tau_leap"):
        ng.compile(sir).solve({"S": 1e8, "I": 3, "R": 0}, (0, 200), paths=1000)
