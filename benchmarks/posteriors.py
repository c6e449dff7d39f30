"""Posteriors against emcee and a particle sampler by hand; their calibration; and the memory of smoothing."""

import math
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from arviz_stats.base import array_stats

import nsemgen as ng
from benchmarks import likelihoods as known
from benchmarks.measure import CORES, describe_machine, print_table, print_targets, ratio

NILE_PRIORS = {"sigma": "lognormal(log(30), 1)", "tau": "lognormal(log(100), 1)"}
FLU_PRIORS = {"beta": "lognormal(0, 1)", "gamma": "lognormal(-1, 1)"}
ROUNDS = 3


def speed(sample, seed):
    """The effective draws of the worst parameter, for each second. `sample` gives (parameters, chains, draws)."""
    before = time.perf_counter()
    draws = sample(seed)
    return min(array_stats.ess(each) for each in draws) / (time.perf_counter() - before)


def side_by_side(ours, theirs):
    """Our time has the search for a start and the warm-up in it. Neither side's has any compiling."""
    speeds = [[speed(sample, seed) for sample in (ours, theirs)] for seed in range(ROUNDS)]
    print(f"Effective draws each second: ours {np.median(speeds, 0)[0]:.0f}, theirs {np.median(speeds, 0)[1]:.0f}.")
    return ratio(*np.transpose(speeds))


def drawing(*arguments, **keywords):
    def sample(seed, draws=2000):
        return [*ng.posterior(*arguments, seed=seed, draws=draws, **keywords).draws.values()]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ng.NsemgenWarning)
        sample(0, draws=10)
    return sample


def nile():
    import emcee
    from statsmodels.tsa.api import UnobservedComponents

    flow = np.loadtxt(known.NILE[1], delimiter=",", skiprows=1)[:, 1]
    model, centre = UnobservedComponents(flow, "llevel", loglikelihood_burn=0), np.log([100, 30])
    model.initialize_known([1000.0], [[200.0**2]])

    def theirs(seed):
        sampler = emcee.EnsembleSampler(16, 2, lambda u: model.loglike(np.exp(2 * u)) - ((u - centre) ** 2).sum() / 2)
        sampler.run_mcmc(np.log([124, 38]) + np.random.default_rng(seed).normal(0, [0.1, 0.35], (16, 2)), 1500)
        return np.exp(sampler.get_chain().T)

    found = side_by_side(drawing(*known.NILE, NILE_PRIORS, **known.NILE_KEYS), theirs)
    return [("the Nile: effective draws each second, over emcee's", found, "at least", 5)]


@numba.njit(fastmath=True)
def _flu_loglik(beta, gamma, in_bed, particles):
    S, I, weights, total = np.full(particles, 762.0), np.ones(particles), np.empty(particles), 0.0
    for y in in_bed:
        for p in range(particles):
            s, i, t = S[p], I[p], 0.0
            while i > 0:
                caught = beta / 763 * s * i
                rate = caught + gamma * i
                if (t := t + np.random.standard_exponential() / rate) > 1:
                    break
                s, i = (s - 1, i + 1) if np.random.random() * rate < caught else (s, i - 1)
            S[p], I[p], weights[p] = s, i, math.exp(y * math.log(i + 1e-300) - i - math.lgamma(y + 1)) + 1e-300
        sums = np.cumsum(weights)
        chosen = np.searchsorted(sums[:-1], (np.arange(particles) + np.random.random()) / particles * sums[-1])
        S, I, total = S[chosen], I[chosen], total + math.log(sums[-1] / particles)
    return total


@numba.njit(nogil=True)
def _flu_chain(seed, u, root, in_bed, particles, count):
    np.random.seed(seed)
    found, height = np.empty((2, count)), -np.inf
    for k in range(count):
        v = u + root @ np.random.standard_normal(2)
        there = _flu_loglik(math.exp(v[0]), math.exp(v[1]), in_bed, particles) - (v[0] ** 2 + (v[1] + 1) ** 2) / 2
        if there - height > math.log(np.random.random()):
            u, height = v, there
        found[:, k] = np.exp(u)
    return found


def influenza():
    """The peer runs a chain on each core. It is handed the posterior's covariance, and its best number of particles."""
    ours, in_bed = drawing(*known.influenza(), FLU_PRIORS, **known.FLU_KEYS), known.influenza()[1]
    in_bed, logs = np.loadtxt(in_bed, delimiter=",", skiprows=1)[:, 1].copy(), np.log(ours(0)).reshape(2, -1)
    start, root = logs.mean(axis=1), np.linalg.cholesky(np.cov(logs)) * 2.38 / 2**0.5

    def theirs(particles, count=4000):
        def sample(seed):
            with ThreadPoolExecutor(CORES) as pool:
                chains = pool.map(lambda k: _flu_chain(4 * seed + k, start, root, in_bed, particles, count), range(4))
                return np.stack([*chains], axis=1)

        return sample

    theirs(8, 10)(0)
    best = max((32, 64, 128), key=lambda particles: speed(theirs(particles), 9))
    print(f"By hand, {best} particles are best.")
    return [("influenza: the same, over a numba sampler's", side_by_side(ours, theirs(best)), "at least", 2)]


def _level(generator):
    """A noisy Ornstein-Uhlenbeck process, by its exact law."""
    truth = dict(zip(("k", "s", "tau"), np.exp(generator.normal([-1, 0, -1], 0.5)), strict=True))
    decay, x = math.exp(-truth["k"]), [0.0]
    for _ in range(43):
        x.append(decay * x[-1] + truth["s"] * math.sqrt((1 - decay**2) / (2 * truth["k"])) * generator.normal())
    y = np.array(x[1:]) + truth["tau"] * generator.normal(size=43)
    priors = {"k": "lognormal(-1, 0.5)", "s": "lognormal(0, 0.5)", "tau": "lognormal(-1, 0.5)"}
    return known.equations("dx = -k*x dt + s dW"), "normal(x, tau)", priors, {"x": 0}, truth, y


def _population(generator):
    """Immigration and death, by its exact law, with half of the population counted."""
    truth = {"a": generator.gamma(8, 1.5), "d": math.exp(generator.normal(-1, 0.4))}
    alive, x = math.exp(-truth["d"]), [5]
    for _ in range(13):
        x.append(generator.binomial(x[-1], alive) + generator.poisson(truth["a"] / truth["d"] * (1 - alive)))
    priors, sde = {"a": "gamma(8, 1.5)", "d": "lognormal(-1, 0.4)"}, ng.SDE.from_reactions("0 -> X, a\nX -> 0, d")
    return sde, "poisson(X/2)", priors, {"X": 5}, truth, generator.poisson(np.array(x[1:]) / 2)


def calibration(series=200):
    """The last three rows are held back, and the last is forecast. A count's ties are broken at random."""
    rows, targets = [], []
    for make, draws in ((_level, 500), (_population, 150)):
        covered, generator = {}, np.random.default_rng(1)
        for seed in range(series):
            sde, law, priors, x0, truth, y = make(generator)
            data = {"t": np.arange(1, len(y) - 2), "y": y[:-3]}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ng.NsemgenWarning)  # these chains are short
                found = ng.posterior(sde, data, {"y": law}, priors, times="t", x0=x0, t0=0, seed=seed, draws=draws)
            future = found.forecast([len(y)], paths=400, seed=seed)["y"][:, 0]
            levels = {name: (found.draws[name] < value).mean() for name, value in truth.items()}
            levels["the forecast"] = (future < y[-1]).mean() + generator.random() * (future == y[-1]).mean()
            for name, level in levels.items():
                covered[name] = covered.get(name, 0) + (0.05 < level < 0.95) / series
        rows += [(found.method, name, f"{share:.1%}") for name, share in covered.items()]
        targets += [(f'"{found.method}": the least share', min(covered.values()), "at least", 0.85)]
        targets += [(f'"{found.method}": the greatest share', max(covered.values()), "at most", 0.95)]
    print_table(("method", "90% intervals of", "that cover"), rows)
    return targets


def memory():
    peaks = []
    for rows in (10**4, 10**5):
        generator = np.random.default_rng(1)
        data = {"t": np.arange(rows), "y": generator.normal(size=rows).cumsum() + generator.normal(size=rows)}
        fit = ng.fit(known.NILE[0], data, {"y": "normal(x, 1)"}, {"sigma": 1}, times="t", x0={"x": "normal(0, 5)"})
        fit.smooth(paths=2)
        tracemalloc.start()
        fit.smooth(paths=200, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return [("the memory of smoothing: 10⁵ rows over 10⁴", peaks[1] / peaks[0], "at most", 11)]


def main(names):
    describe_machine()
    parts = {part.__name__: part for part in (nile, influenza, calibration, memory)}
    for name in names or parts:
        print_targets(parts[name]())


if __name__ == "__main__":
    main(sys.argv[1:])
