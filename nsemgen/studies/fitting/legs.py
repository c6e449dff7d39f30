"""The density of a move with stops inside it, by the Chapman-Kolmogorov equation.

At each stop the state is integrated out by the trapezoid rule, whose nodes a linearised smoother places.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.numeric import Values, evaluate

Weigh = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from moves and their covariates to log-densities and errors
_REACH, _PER_DEVIATION, _MOST_NODES = 7.5, 1.7, 1500  # in standard deviations; with these the rule is good to 10⁻⁶


class Leg(NamedTuple):
    """A stretch of time with its covariates. At its end the state x becomes factor · x + shift."""

    since: float
    until: float
    held: np.ndarray
    factor: float = 1.0
    shift: float = 0.0


def _carried(model: Model, values: Values, leg: Leg, starts: np.ndarray) -> np.ndarray:
    """From each start: the end of the path with no noise, the variance about it, and its slope in the start."""
    from scipy.integrate import solve_ivp

    system, margin = model.system, 1e-9 * (leg.until - leg.since)
    (x,), (f,), (sizes,) = system.states, system.drift, system.noise_sizes
    formulas = f, sp.Add(*(g**2 for g in sizes)), derivative(f, x)
    point = {**values, **dict(zip(model.covariates.values(), leg.held, strict=True))}
    box = [evaluate(bound, values) for bound in system.float_bounds[0]]

    def rates(t: float, flat: np.ndarray) -> np.ndarray:
        mean, variance, slope = flat.reshape(3, -1)
        at = point | {system.time: np.clip(t, leg.since + margin, leg.until - margin), x: np.clip(mean, *box)}
        drift, noise, rate = (np.nan_to_num(evaluate(e, at) + 0 * mean, posinf=0, neginf=0) for e in formulas)
        return np.concatenate([drift, 2 * rate * variance + noise, rate * slope])

    first = np.concatenate([starts, 0 * starts, 1 + 0 * starts])
    scale = np.abs(rates(leg.since, first).reshape(3, -1)[1]).max() * (leg.until - leg.since) + 1e-300
    tolerances = np.repeat([1e-3 * math.sqrt(scale), 1e-4 * scale, 1e-4], len(starts))
    found = solve_ivp(rates, (leg.since, leg.until), first, rtol=1e-7, atol=tolerances)
    return np.asarray(found.y[:, -1].reshape(3, -1) if found.success else np.full((3, len(starts)), np.nan))


def _nodes(model: Model, values: Values, legs: Sequence[Leg], start: float, end: float) -> list[np.ndarray]:
    """For the end of each leg but the last."""
    mean, variance, forward = start, 0.0, []
    for leg in legs:
        mean, own, slope = _carried(model, values, leg, np.array([mean]))[:, 0]
        variance = slope**2 * variance + own
        forward.append((mean, variance, own, slope))
        mean, variance = leg.factor * mean + leg.shift, leg.factor**2 * variance
    mean, variance, found = end, 0.0, list[np.ndarray]()
    low, high = (evaluate(bound, values) for bound in model.system.float_bounds[0])
    for k in reversed(range(len(legs) - 1)):
        (here, spread, own, _), (there, later, following, slope) = forward[k : k + 2]
        slope *= legs[k].factor
        gain = spread * slope / later
        mean, variance = here + gain * (mean - there), spread + gain**2 * (variance - later)
        reach, narrowest = _REACH * np.sqrt(variance), (1 / own + slope**2 / following) ** -0.5
        first, last = max(mean - reach, low), min(mean + reach, high)
        count = 2 * math.ceil(min(_PER_DEVIATION * (last - first) / narrowest, _MOST_NODES) / 2) if first < last else 0
        found.insert(0, first + (last - first) * (np.arange(count) + 0.5) / max(count, 1))
    return found


def through_legs(
    model: Model, values: Values, legs: Sequence[Leg], start: float, end: float, weigh: Weigh
) -> tuple[float, float]:
    """The log-density, and an estimate of its error. Every second node gives another sum to compare with."""
    from scipy.special import logsumexp

    with np.errstate(all="ignore"):
        grids = [*_nodes(model, values, legs, start, end), np.array([end])]
        if any(len(nodes) < 4 for nodes in grids[:-1]):
            return math.nan, math.inf
        starts, logs = np.array([start]), np.zeros((4, 1))  # of all nodes; every second; the inner; and with errors
        for k, (leg, nodes) in enumerate(zip(legs, grids, strict=True)):
            means, variances, _ = _carried(model, values, leg, starts)
            far = (nodes - means[:, None]) ** 2 / variances[:, None]
            i, j = np.nonzero(
                (far < far.min(axis=0) + (1.5 * _REACH) ** 2) & (far < far.min(axis=1)[:, None] + (1.5 * _REACH) ** 2)
            )
            moves = np.stack(np.broadcast_arrays(leg.since, leg.until - leg.since, starts[i], nodes[j]), axis=1)
            found, errors = weigh(moves, np.tile(leg.held, (len(moves), 1))).T
            terms = np.full((4, *far.shape), -np.inf)
            terms[:, i, j] = np.nan_to_num(found, nan=-np.inf) + logs[:, i]
            terms[3, i, j] += np.minimum(errors, 5)
            logs, starts = logsumexp(terms, axis=1), leg.factor * nodes + leg.shift
            if k < len(legs) - 1:
                logs += np.log(nodes[1] - nodes[0])
                logs[1, ::2], logs[1, 1::2], logs[2, [0, -1]] = logs[1, ::2] + math.log(2), -np.inf, -np.inf
    total, coarse, inner, most = logs[:, 0]
    return float(total), float(np.nan_to_num(abs(total - coarse) + 4 * (total - inner) + most - total, nan=np.inf))
