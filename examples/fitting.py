"""Fit an epidemic of exact jumps to the boys in bed at an English school in 1978. data/README.md credits the data."""

from pathlib import Path

from matplotlib import pyplot

import nsemgen as ng


def main(paths=4000, picture="fitting.png"):
    sde = ng.SDE.from_reactions("S + I -> 2 I, beta/763 \n I -> 0, gamma")
    data = Path(__file__).parent / "data" / "influenza.csv"
    settings = {"times": "day", "x0": {"S": 762, "I": 1}, "t0": 0, "seed": 1, "particles": paths}
    fit = ng.fit(sde, data, {"in_bed": "poisson(I)"}, {"beta": 1, "gamma": 1}, **settings)
    print(ng.analyze(fit.sde), fit, sep="\n\n")
    print(f"One boy infects {fit.params['beta'] / fit.params['gamma']:.1f} others at first.")
    assert abs(fit.params["beta"] - 1.845) < fit.stderr["beta"] / 2  # the maximum by the master equation
    fit.plot()
    pyplot.savefig(picture)


if __name__ == "__main__":
    main()
