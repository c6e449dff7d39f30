"""Leaps against exact jumps and against other leaps; and what the clock costs exact jumps."""

import statistics
import sys
from functools import partial

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks import leap_peers
from benchmarks.measure import CORES, describe_machine, in_turns, print_targets, ratio, typical

S, E, I, R, C, t, N = sp.symbols("S E I R C t N")
PATHS, BIAS = 100_000, 0.01
GENE = "off -> on, 0.5\non -> off, 0.5\non -> on + M, 20\nM -> 0, 1\nM -> M + P, 1000\nP -> 0, 0.1"


def sir(contact=0.5, events=()):
    jumps = [ng.Jump(contact * S * I / N, {S: -1, I: 1}), ng.Jump(0.2 * I, {I: -1, R: 1})]
    box = dict.fromkeys((S, I, R), (0, None))
    return ng.SDE([S, I, R], [0] * 3, 0, domain=box, jumps=jumps, events=events, params={N: 1e4}, time=t)


def outbreak(solver, size=1e4, end=20, paths=PATHS, h="auto"):
    start = [0.9995 * size, 0.0005 * size, 0]
    return solver.solve(np.round(start), (0, end), h=h, paths=paths, seed=1, save_at=[end], params={N: size})[I][:, -1]


def sizes():
    solver = ng.compile(sir(), "tau_leap")
    times = in_turns({size: partial(outbreak, solver, size) for size in (1e4, 1e9)})
    return [("a population of 10⁹ over one of 10⁴", ratio(times[1e9], times[1e4]), "at most", 1.5)]


def peers():
    """Each peer gets the cheapest setting whose mean is right, with the benefit of one standard error.

    GillesPy2 is still 6% low at a tolerance of 0.001, so it is timed at 0.01, in its favour.
    """
    truth, ours = outbreak(ng.compile(sir()), paths=10**6).mean(), partial(outbreak, ng.compile(sir(), "tau_leap"))

    def best(name, run, settings):
        for setting in settings:
            bias, error = (found := run(setting)).mean() / truth - 1, found.std() / len(found) ** 0.5 / truth
            if abs(bias) < BIAS + error:
                break
        print(f"{name} at {setting:g}: a bias of {bias:.2%} ± {error:.2%}")
        return partial(run, setting)

    few = PATHS // 100
    runs = {
        "ours": ours,
        "hand": best("By hand", partial(leap_peers.sir_by_hand, PATHS), [round(40 * 2 ** (k / 2)) for k in range(12)]),
        "GillesPy2": best("GillesPy2", partial(leap_peers.sir_by_gillespy, few), (0.03, 0.01)),
    }
    times = in_turns(runs, rounds=3)
    scaled = [each * PATHS / few / CORES for each in times["GillesPy2"]]  # it is credited with every core
    print(f"Ours takes {typical(times['ours']):.3g} s.")
    return [
        ("our bias", abs(ours().mean() / truth - 1), "at most", BIAS),
        ("an Euler-multinomial loop over ours", ratio(times["hand"], times["ours"]), "at least", 5),
        ("GillesPy2's leaps over ours", ratio(scaled, times["ours"]), "at least", 5),
    ]


def gene():
    sde, start = ng.SDE.from_reactions(GENE), {"off": 0, "on": 1, "M": 10, "P": 1e5}
    paths = {"matched": 256, "tau_leap": 256 * 50}
    solve = {scheme: partial(ng.compile(sde, scheme).solve, start, (0, 100), save_at=[100], seed=1) for scheme in paths}
    times = in_turns({scheme: partial(solve[scheme], paths=count) for scheme, count in paths.items()}, rounds=3)
    each = ratio([50 * time for time in times["matched"]], times["tau_leap"])
    return [("exact jumps over leaps, on one gene", each, "at least", 50)]


def filtering():
    """Five years of weekly cases. The peer takes the fewest steps that bring it within 0.5 of our log-likelihood."""
    size, beta, season, dispersion, particles, start = 10**6, 0.4, 0.15, 50, 2000, [620_000, 2500, 3500, 374_000, 0]
    contact = beta * (1 + season * sp.cos(2 * sp.pi * t / 364))
    rates = (contact * S * (I + 5) / size, E / 3, I / 4, R / 400)
    changes = ({S: -1, E: 1}, {E: -1, I: 1, C: 1}, {I: -1, R: 1}, {R: -1, S: 1})
    states = [S, E, I, R, C]
    sde = ng.SDE(
        states, [0] * 5, 0, domain=dict.fromkeys(states, (0, None)), jumps=[*map(ng.Jump, rates, changes)], time=t
    )
    days = 7.0 * np.arange(261)
    mean = 0.5 * np.diff(ng.compile(sde).solve(start, (0, days[-1]), seed=1, save_at=days)[C][0]) + 1
    cases = np.random.default_rng(1).negative_binomial(dispersion, dispersion / (dispersion + mean))
    given = {"times": "day", "t0": 0, "x0": start, "accumulate": "C", "particles": particles, "scheme": "tau_leap"}
    like = ng.likelihood(
        sde, {"day": days[1:], "cases": cases}, {"cases": f"negative_binomial(C/2 + 1, {dispersion})"}, **given
    )
    ours = [like(seed=seed) for seed in range(8)]
    for steps in (7, 14, 28, 56, 112, 224):
        peer = partial(leap_peers.seir_filter_by_hand, cases, start, particles, steps, size, beta, season, dispersion)
        gap = statistics.mean(peer() for _ in range(2)) - statistics.mean(ours)
        if abs(gap) < 0.5 + statistics.stdev(ours):
            break
    times = in_turns({"ours": partial(like, seed=1), "peer": peer}, rounds=3, warm=("ours", "peer"))
    print(f"By hand, {steps} steps a week are {gap:.2g} off. Ours takes {typical(times['ours']):.3g} s.")
    return [("a numba particle filter over ours", ratio(times["peer"], times["ours"]), "at least", 3)]


def clock():
    """The event brings one case a day, and the season leaves the mean rate as it is."""
    models = {
        "plain": sir(),
        "daily": sir(events=[ng.Event(sp.Eq(sp.Mod(t, 1), 0), {I: I + 1})]),
        "seasonal": sir(0.5 * (1 + 0.3 * sp.cos(2 * sp.pi * t / 30))),
    }
    times = in_turns(
        {name: partial(outbreak, ng.compile(sde), end=100, paths=4000, h=None) for name, sde in models.items()}
    )
    return [
        ("exact jumps with a daily event, over without", ratio(times["daily"], times["plain"]), "at most", 1.5),
        ("with a seasonal rate", ratio(times["seasonal"], times["plain"]), "at most", 3),
    ]


def main():
    describe_machine()
    parts = {part.__name__: part for part in (sizes, peers, gene, filtering, clock)}
    print_targets([row for name in sys.argv[1:] or parts for row in parts[name]()])


if __name__ == "__main__":
    main()
