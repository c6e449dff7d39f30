"""From a file of weekly cases to a picture of the next twelve weeks."""

from pathlib import Path

from matplotlib import pyplot

import nsemgen as ng

REACTIONS = """
S => E, beta*(1 + a*cos(2*pi*t/52))*S*I/100000   # the time is in weeks
E -> I + C, 1.5                                  # C counts the new cases
I -> R, 1
R -> S, 0.04
"""
PRIORS = {"beta": "lognormal(0.5, 0.5)", "a": "beta(2, 6)", "reported": "beta(2, 2)"}
START = {"S": 62_000, "E": 900, "I": 1300, "R": 35_800}


def main(paths=1000):
    seir, cases = ng.SDE.from_reactions(REACTIONS), Path(__file__).parent / "data" / "weekly_cases.csv"
    measure = {"cases": "negative_binomial(reported*C, 50)"}
    keywords = {"times": "week", "x0": START, "t0": 0, "accumulate": ["C"], "scheme": "tau_leap"}
    posterior = ng.posterior(seir, cases, measure, PRIORS, draws=600, seed=1, **keywords)
    print(posterior)
    for name, truth in {"beta": 1.6, "a": 0.2, "reported": 0.3}.items():  # the data were simulated with these
        assert abs(posterior.params[name] - truth) < 4 * posterior.stderr[name]
    posterior.forecast(range(41, 53), paths=paths, seed=1).plot("cases").set(xlabel="week")
    pyplot.savefig("forecast.png", dpi=110)


if __name__ == "__main__":
    main()
