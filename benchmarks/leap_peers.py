"""Leaps as users take them today: the Euler-multinomial step of pomp and odin, by hand in numba; and GillesPy2's."""

import math
import os
import sys
from functools import cache

import numba
import numpy as np


@numba.njit(fastmath=True)
def _leaving(count, rate, h):
    return np.random.binomial(count, -math.expm1(-rate * h)) if count > 0 else 0


@numba.njit(parallel=True, fastmath=True)
def sir_by_hand(paths, steps):
    """The cases at the time 20."""
    found, h = np.empty(paths), 20 / steps
    for p in numba.prange(paths):
        S, I = 9995, 5
        for _ in range(steps):
            infected, removed = _leaving(S, 0.5 * I / 1e4, h), _leaving(I, 0.2, h)
            S, I = S - infected, I + infected - removed
        found[p] = I
    return found


@cache
def _gillespy_solver():
    import gillespy2

    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]  # for its compiler's scons
    model = gillespy2.Model()
    counts = {"S": 9995, "I": 5, "R": 0}
    model.add_species([gillespy2.Species(name=x, initial_value=n, mode="discrete") for x, n in counts.items()])
    for k, (used, made, constant) in enumerate([({"S": 1, "I": 1}, {"I": 2}, 0.5e-4), ({"I": 1}, {"R": 1}, 0.2)]):
        model.add_parameter(gillespy2.Parameter(name=f"k{k}", expression=constant))
        model.add_reaction(gillespy2.Reaction(name=f"r{k}", rate=f"k{k}", reactants=used, products=made))
    model.timespan(np.array([0.0, 20.0]))
    return gillespy2.TauLeapingCSolver(model=model)


def sir_by_gillespy(paths, tolerance):
    """The same, on one core."""
    found = _gillespy_solver().run(number_of_trajectories=paths, tau_tol=tolerance, seed=1)
    return np.array([path["I"][-1] for path in found])


@numba.njit(parallel=True, fastmath=True)
def _seir_week(cloud, week, steps, size, beta, season):
    h = 7 / steps
    contact = beta * (1 + season * np.cos(2 * math.pi * (7 * week + h * (np.arange(steps) + 0.5)) / 364))
    for p in numba.prange(len(cloud)):
        S, E, I, R, C = cloud[p, 0], cloud[p, 1], cloud[p, 2], cloud[p, 3], 0
        for k in range(steps):
            exposed, ill = _leaving(S, contact[k] * (I + 5) / size, h), _leaving(E, 1 / 3, h)
            removed, waned = _leaving(I, 1 / 4, h), _leaving(R, 1 / 400, h)
            S, E, I, R, C = S + waned - exposed, E + exposed - ill, I + ill - removed, R + removed - waned, C + ill
        cloud[p, 0], cloud[p, 1], cloud[p, 2], cloud[p, 3], cloud[p, 4] = S, E, I, R, C


def seir_filter_by_hand(cases, start, particles, steps, size, beta, season, dispersion):
    """The log-likelihood of weekly cases, half of which are reported, with negative binomial errors."""
    cloud, total, rng = np.tile(np.array(start, np.int64), (particles, 1)), 0.0, np.random.default_rng()
    for week, seen in enumerate(cases):
        _seir_week(cloud, week, steps, size, beta, season)
        mean = 0.5 * cloud[:, 4] + 1
        logs = seen * np.log(mean / (mean + dispersion)) - dispersion * np.log1p(mean / dispersion)
        weights = np.exp(logs - logs.max()).cumsum()
        total += logs.max() + math.log(weights[-1] / particles)
        total += math.lgamma(seen + dispersion) - math.lgamma(dispersion) - math.lgamma(seen + 1)
        cloud = cloud[np.searchsorted(weights, (np.arange(particles) + rng.random()) / particles * weights[-1])]
    return total
