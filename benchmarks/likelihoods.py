"""Models, data and likelihoods that owe nothing to the package's filters."""

from pathlib import Path

import numpy as np
from scipy import linalg, special, stats

import nsemgen as ng
from benchmarks.references import linear_flow

DATA = Path(__file__).parents[1] / "examples" / "data"
POSITIVE = (0, None)
equations = ng.SDE.from_equations
NILE = equations("dx = sigma dW"), DATA / "nile.csv", {"flow": "normal(x, tau)"}
NILE_KEYS = {"times": "year", "x0": {"x": "normal(1000, 200)"}}
CIR = equations("dr = kappa*(theta - r) dt + sigma*sqrt(r) dW", domain={"r": POSITIVE})
FLU_KEYS = {"times": "day", "x0": {"S": 762, "I": 1}, "t0": 0}


def influenza(law="poisson(I)", **view):
    sde = ng.SDE.from_reactions("S + I -> 2 I, beta/763 \n I -> 0, gamma", **view)
    return sde, DATA / "influenza.csv", {"in_bed": law}


def cir_series(times, kappa, theta, sigma, start, seed=1):
    generator, found = np.random.default_rng(seed), [start]
    for gap in np.diff(times):
        scale = sigma**2 * -np.expm1(-kappa * gap) / (4 * kappa)
        shift = found[-1] * np.exp(-kappa * gap) / scale
        found.append(scale * generator.noncentral_chisquare(4 * kappa * theta / sigma**2, shift))
    return np.array(found)


def cir_loglik(times, r, kappa, theta, sigma):
    """Feller's density. For a large order, Bessel's function is by Debye's expansion."""
    c = 2 * kappa / (sigma**2 * -np.expm1(-kappa * np.diff(times)))
    u, v, q = c * r[:-1] * np.exp(-kappa * np.diff(times)), c * r[1:], 2 * kappa * theta / sigma**2 - 1
    z = 2 * np.sqrt(u * v)
    root = np.hypot(q, z)
    debye = q * q / (root + z) + q * np.log(z / (q + root)) - np.log(2 * np.pi * root) / 2
    bessel = np.log(special.ive(q, z)) if q < 1000 else debye + (3 - 5 * (q / root) ** 2) / (24 * root)
    return np.sum(np.log(c) - (u**0.5 - v**0.5) ** 2 + q / 2 * np.log(v / u) + bessel)


def stationary_loglik(slopes, noise, level, times, seen, sensors, deviations):
    """Of a linear model from its stationary law, by the joint normal law of all the values at once."""
    covariance = linalg.solve_continuous_lyapunov(slopes, -noise @ noise.T)
    rows, columns = np.nonzero(~np.isnan(seen))
    joint = np.diag(np.asarray(deviations, float)[columns] ** 2)
    for a, (i, k) in enumerate(zip(rows, columns, strict=True)):
        for b, (j, l) in enumerate(zip(rows[: a + 1], columns[: a + 1], strict=True)):
            lagged = sensors[k] @ linear_flow(slopes, times[i] - times[j]) @ covariance @ sensors[l]
            joint[a, b] = joint[b, a] = joint[a, b] + lagged
    return stats.multivariate_normal(sensors[columns] @ level, joint).logpdf(seen[rows, columns])


def chain_loglik(generator, start, times, weights):
    """The forward algorithm for a chain with this generator, from the law `start` at the time 0."""
    law, total = np.asarray(start, float), 0.0
    for gap, weight in zip(np.diff(times, prepend=0), weights, strict=True):
        law = law @ linalg.expm(generator * gap) * weight
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


def diffusion_chain(nodes, drift, variance):
    """A generator on even nodes, whose ends reflect."""
    h = nodes[1] - nodes[0]
    up, down = (variance(nodes) / (2 * h * h) + sign * drift(nodes) / (2 * h) for sign in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return generator - np.diag(generator.sum(axis=1))


def assert_unbiased(like, params, truth, passes=8, slack=0.0):
    """The mean of the exponentials is within four standard errors."""
    ratios = np.exp([like(params, seed) - truth for seed in range(passes)])
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / passes**0.5 + slack
    assert ratios.std() < 0.4
