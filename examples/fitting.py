"""Fit the volatility and the start of a CIR rate to simulated data, with scipy's optimiser and `ng.estimate`."""

import numpy as np
import sympy as sp
from matplotlib import pyplot
from scipy.optimize import least_squares

import nsemgen as ng


def main(paths=200_000, picture="fitting.png"):
    r = sp.Symbol("r")
    sde = ng.SDE.from_equations("dr = (0.1 - r) dt + sigma*sqrt(r) dW", domain={r: (0, None)}, params={"sigma": 0.4})
    print(ng.analyze(sde))
    truth, strikes = np.array([0.4, 0.3]), np.array([0.05, 0.15, 0.25])
    data = ng.compile(sde).solve(truth[1], (0, 1), paths=paths, seed=1, save_at=[1])[r]
    payoffs = np.maximum(data - strikes, 0)
    seen, noise = payoffs.mean(axis=0), payoffs.std(axis=0) / paths**0.5
    quantities = {k: sp.Max(r - k, 0) for k in strikes.tolist()}

    def estimates(guess, **keywords):
        """Only the first call compiles. One seed keeps the noise alike from call to call."""
        settings = {"params": {"sigma": guess[0]}, "rtol": 0, "atol": noise.min(), "seed": 2}
        return ng.estimate(sde, quantities, guess[1], (0, 1), **settings, **keywords).values()

    def misfit(guess):
        return ([each.value for each in estimates(guess)] - seen) / noise

    def jacobian(guess):
        slopes = [[each.gradient["sigma"], each.gradient["r"]] for each in estimates(guess, wrt=["sigma", r])]
        return slopes / noise[:, None]

    fit = least_squares(misfit, [0.6, 0.2], jacobian, bounds=(0.1, 1), max_nfev=6)
    spread = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    print(f"\nsigma and the start: {fit.x.round(4)} ± {spread.round(4)}; the data came from {truth}")
    assert (abs(fit.x - truth) < 5 * spread).all()

    figure, ax = pyplot.subplots()
    ax.errorbar(strikes, seen, 2 * noise, fmt="o", label="data")
    ax.plot(strikes, seen + fit.fun * noise, label="fit")
    ax.set(xlabel="strike", ylabel="mean payoff")
    ax.legend()
    figure.savefig(picture)


if __name__ == "__main__":
    main()
