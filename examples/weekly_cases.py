"""Fit a seasonal epidemic to the new cases that were reported in each week. The data are simulated."""

import numpy as np
from matplotlib import pyplot

import nsemgen as ng

REACTIONS = """
S => E, beta*(1 + a*cos(2*pi*t/52))*S*I/N   # the time is in weeks
E -> I + C, 1.5                             # C counts the new cases
I -> R, 1
R -> S, 0.04
"""
TRUTH = {"beta": 1.6, "a": 0.2, "reported": 0.3}
START = {"S": 62_000, "E": 900, "I": 1300, "R": 35_800}


def main(paths=None, weeks=78):
    sde = ng.SDE.from_reactions(REACTIONS, params={"N": 100_000}, langevin=True)
    times, rates = np.arange(1, weeks + 1), {name: TRUTH[name] for name in ("beta", "a")}
    run = ng.compile(sde).solve(START | {"C": 0}, (0, weeks), h=0.1, params=rates, save_at=times, seed=1, verify=False)
    mean = TRUTH["reported"] * np.diff(run["C"][0], prepend=0)
    data = {"week": times, "cases": np.random.default_rng(1).negative_binomial(50, 50 / (50 + mean))}

    measure, guesses = {"cases": "negative_binomial(reported*C, 50)"}, {"beta": 2, "a": 0.1, "reported": 0.5}
    fit = ng.fit(sde, data, measure, guesses, times="week", x0=START, t0=0, accumulate=["C"], seed=1, particles=paths)
    print(fit)
    assert all(abs(fit.params[name] - value) < 4 * fit.stderr[name] for name, value in TRUTH.items())
    fit.plot()
    pyplot.savefig("weekly_cases.png")


if __name__ == "__main__":
    main()
