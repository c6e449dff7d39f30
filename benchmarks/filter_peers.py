"""Particle filters for the influenza series in what a user would pick instead. Each gives `run(seed)` for a step.

The Langevin equation is stepped by Euler-Maruyama and clipped at 0, as is usual.
"""

import math

import numba
import numpy as np

from benchmarks.likelihoods import DATA
from benchmarks.peers import load_jax

IN_BED = np.loadtxt(DATA / "influenza.csv", delimiter=",", skiprows=1)[:, 1]
BETA, GAMMA, BOYS, PARTICLES = 1.8, 0.48, 763, 10_000


def _euler(xp):
    def step(S, I, h, first, second):
        caught, cured = BETA / BOYS * S * I * h, GAMMA * I * h
        caught, cured = caught + xp.sqrt(caught) * first, cured + xp.sqrt(cured) * second
        return xp.maximum(S - caught, 0.0), xp.maximum(I + caught - cured, 0.0)

    return step


_numba_step = numba.njit(_euler(np), inline="always", fastmath=True)


@numba.njit(fastmath=True)
def _langevin_day(S, I, steps):
    for _ in range(steps):
        S, I = _numba_step(S, I, 1 / steps, np.random.standard_normal(), np.random.standard_normal())
    return S, I


@numba.njit(fastmath=True)
def _jumping_day(S, I, steps):
    t = 0.0
    while I > 0:
        caught = BETA / BOYS * S * I
        total = caught + GAMMA * I
        t += np.random.standard_exponential() / total
        if t > 1:
            break
        S, I = (S - 1, I + 1) if np.random.random() * total < caught else (S, I - 1)
    return S, I


def _numba_filter(day, steps):
    @numba.njit(parallel=True)
    def run(steps):
        S, I, weights, total = np.full(PARTICLES, BOYS - 1.0), np.ones(PARTICLES), np.empty(PARTICLES), 0.0
        for y in IN_BED:
            constant = math.lgamma(y + 1)
            for p in numba.prange(PARTICLES):
                S[p], I[p] = day(S[p], I[p], steps)
                weights[p] = math.exp(y * math.log(I[p] + 1e-300) - I[p] - constant)
            sums, chosen, k, offset = np.cumsum(weights), np.empty(PARTICLES, np.int64), 0, np.random.random()
            for p in range(PARTICLES):
                while k < PARTICLES - 1 and sums[k] < (p + offset) / PARTICLES * sums[-1]:
                    k += 1
                chosen[p] = k
            S, I, total = S[chosen], I[chosen], total + math.log(sums[-1] / PARTICLES)
        return total

    return lambda seed: run(steps)


def numba_langevin(steps):
    return _numba_filter(_langevin_day, steps)


def numba_jumps():
    return _numba_filter(_jumping_day, 0)


def with_particles(steps):
    import particles

    step, generator = _euler(np), np.random.default_rng(0)

    class Influenza(particles.FeynmanKac):
        def M0(self, count):
            return self.M(0, np.tile([BOYS - 1.0, 1.0], (count, 1)))

        def M(self, t, before):
            S, I = before.T
            for _ in range(steps):
                S, I = step(S, I, 1 / steps, *generator.standard_normal((2, len(S))))
            return np.column_stack([S, I])

        def logG(self, t, before, now):
            return IN_BED[t] * np.log(now[:, 1] + 1e-300) - now[:, 1] - math.lgamma(IN_BED[t] + 1)

    def run(seed):
        smc = particles.SMC(fk=Influenza(len(IN_BED)), N=PARTICLES, collect="off")
        smc.run()
        return smc.logLt

    return run


def with_pypomp(steps):
    jax, jnp = load_jax()
    import pandas
    import pypomp
    from pypomp import types

    step = _euler(jnp)

    def start(theta_: types.ParamDict, key: types.RNGKey, covars: types.CovarDict, t0: types.InitialTimeFloat):
        return {"S": BOYS - 1.0, "I": 1.0}

    def move(
        X_: types.StateDict,
        theta_: types.ParamDict,
        key: types.RNGKey,
        covars: types.CovarDict,
        t: types.TimeFloat,
        dt: types.StepSizeFloat,
    ):
        return dict(zip("SI", step(X_["S"], X_["I"], dt, *jax.random.normal(key, (2,))), strict=True))

    def weigh(
        Y_: types.ObservationDict,
        X_: types.StateDict,
        theta_: types.ParamDict,
        covars: types.CovarDict,
        t: types.TimeFloat,
    ):
        return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], X_["I"] + 1e-300)

    model = pypomp.Pomp(
        ys=pandas.DataFrame({"in_bed": IN_BED}, index=1.0 + np.arange(len(IN_BED))),
        theta=pypomp.PompParameters({"beta": BETA}),
        statenames=["S", "I"],
        t0=0.0,
        rinit=start,
        rproc=move,
        dmeas=weigh,
        nstep=steps,
    )

    def run(seed):
        model.pfilter(PARTICLES, key=jax.random.key(seed))
        return float(model.results()["logLik"].iloc[0])

    return run
