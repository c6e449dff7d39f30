"""The priors of the parameters, and the free coordinates in which the chains move."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.reading.keywords import read_formula
from nsemgen.studies.fitting.laws import EXACT, IMPOSSIBLE, Law, read_law
from nsemgen.studies.fitting.method import Method
from nsemgen.studies.fitting.ranges import Range, find_ranges
from nsemgen.symbolic.display import text
from nsemgen.symbolic.numeric import Values, evaluator

_VALUE = sp.Symbol("·value", real=True)
_DRAWS, _ROUNDS = 64, 3  # of the search for values at which the model is valid
_FAR_TAIL = 1e-9  # the last round goes this far into the tails


class Prior:
    """A law whose arguments are numbers. A count stands for the numbers that round to it."""

    def __init__(self, law: Law) -> None:
        from scipy import stats

        name, args = law.family.in_scipy(*map(float, law.args))
        self.law, self.distribution = law, getattr(stats, name)(*args)
        self.is_count = law.family.values == "a count"
        self.log_density = sp.Add(*law.family.log_density(_VALUE, *law.args))

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.law,)

    @property
    def range(self) -> Range:
        """Its support."""
        (low, high), quartiles = self.distribution.support(), self.distribution.ppf([0.25, 0.75])
        return Range(float(low) - self.is_count / 2, float(high) + self.is_count / 2, float(np.abs(quartiles).max()))


def read_prior(name: str, given: Any, fixed: Mapping[str, float]) -> Prior:
    """Its arguments may hold the `fixed` parameters."""
    place = f"The prior of {name!r}"
    if not isinstance(given, str | sp.Basic | int | float):
        raise ModelError(f'{place} must be a law such as "normal(0, 1)", not {given!r:.80}.')
    law = read_law(given, place, lambda typed: read_formula(typed, place, [], list(fixed), "t"), ())
    if law.kind == EXACT:
        raise ModelError(f'{place} must be a law such as "normal(0, 1)", not {given!r:.80}. To fix it, use params=.')
    if unknown := sorted(s.name for s in law.free_symbols if s.name not in fixed):
        raise ModelError(f"{place} holds {unknown[0]}. Its arguments must be numbers, or parameters that are fixed.")
    args = [arg.xreplace({s: sp.Float(fixed[s.name]) for s in arg.free_symbols}) for arg in law.args]
    law = law._replace(args=tuple(args))
    if not all(arg.is_real for arg in args):
        raise ModelError(f"{place}, {law}, has an argument that is not a finite real number.")
    names = sp.symbols(law.family.arguments.split(", "))
    for test in law.family.needs(*names):
        if not test.subs(dict(zip(names, args, strict=True))):
            raise ModelError(f"{place}, {law}, needs {text(test)}.")
    if not law.moments[1] > 0:
        raise ModelError(f"{place}, {law}, has no spread. To fix the parameter, use params=.")
    return Prior(law)


@dataclass
class Space:
    """A point has a free coordinate for each parameter with a prior."""

    priors: Mapping[sp.Symbol, Prior]
    ranges: Sequence[Range]
    fixed: Values

    def values(self, points: np.ndarray, rounded: bool = True) -> np.ndarray:
        """The parameters, as (points, parameters)."""
        found = np.array([[each.value(u) for each, u in zip(self.ranges, row, strict=True)] for row in points.tolist()])
        for k, prior in enumerate(self.priors.values()):
            if prior.is_count and rounded:
                found[:, k] = np.floor(found[:, k] + 0.5)
        return found

    def named(self, row: np.ndarray) -> Values:
        """All the parameters, from one row of `values`."""
        return {**self.fixed, **dict(zip(self.priors, row, strict=True))}

    def point(self, row: np.ndarray) -> np.ndarray:
        """The coordinates of one such row."""
        return np.array([each.coordinate(value) for each, value in zip(self.ranges, row.tolist(), strict=True)])

    def log_prior(self, points: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The density of the coordinates. Without their `values`, counts are left unrounded, which makes it smooth."""
        slopes = [[each.slope(u) for each, u in zip(self.ranges, row, strict=True)] for row in points.tolist()]
        columns = (self.values(points, rounded=False) if values is None else values).T
        with np.errstate(all="ignore"):
            total = np.log(slopes).sum(axis=1)
            for prior, column in zip(self.priors.values(), columns, strict=True):
                total += evaluator(prior.log_density)({_VALUE: column, IMPOSSIBLE: -np.inf})
        return np.where(np.isfinite(total), total, -np.inf)

    def prior_levels(self, k: int, values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The distribution function of one prior, cut to its range. Under that prior these are uniform."""
        prior, (low, high, _) = list(self.priors.values())[k], self.ranges[k]
        cdf, jitter = prior.distribution.cdf, generator.random(len(values)) * prior.is_count
        return np.asarray((cdf(values) * (1 - jitter) + cdf(values - 1) * jitter - cdf(low)) / (cdf(high) - cdf(low)))


def valid_space(
    method: Method, priors: Mapping[sp.Symbol, Prior], fixed: Values, generator: np.random.Generator
) -> tuple[Space, np.ndarray]:
    """The priors cut to where the model is valid; and draws from them there, as (draws, parameters)."""
    space = Space(priors, [prior.range for prior in priors.values()], fixed)
    for turn in range(_ROUNDS):
        levels = (
            np.argsort(generator.random((len(priors), _DRAWS))) + generator.random((len(priors), _DRAWS))
        ) / _DRAWS
        if turn == _ROUNDS - 1:
            levels = 1 / (1 + _FAR_TAIL ** (2 * levels - 1))
        rows = np.transpose([p.distribution.ppf(level) for p, level in zip(priors.values(), levels, strict=True)])
        if valid := [row for row in rows if np.isfinite(row).all() and not method.fault(space.named(row))]:
            return _cut(method, space, np.array(valid))
    middle = np.array([prior.distribution.median() for prior in priors.values()])
    place = ", ".join(f"{p.name} = {value:.3g}" for p, value in zip(priors, middle, strict=True))
    fault = method.fault(space.named(middle)) or method.fault(space.named(rows[0]))
    raise ModelError(f"The priors have no mass where the model is valid. At their medians, {place}, {fault}.")


def _cut(method: Method, space: Space, valid: np.ndarray) -> tuple[Space, np.ndarray]:
    """An end of the valid range counts only if no valid draw lies beyond it. A size of noise has one sign."""
    free, ranges = list(space.priors), []
    for k, p in enumerate(free):
        if method.model.ignores_sign_of(p):
            side = valid[:, k] >= 0 if space.ranges[k].high > 0 else valid[:, k] <= 0
            valid = valid[side] if side.any() else valid
    generic = valid[np.argmax((valid != 0).all(axis=1))]
    found = find_ranges(method, space.named(generic), free, lambda values: True)
    for own, model, prior, column in zip(space.ranges, found, space.priors.values(), valid.T, strict=True):
        low = model.low if model.low <= column.min() and not prior.is_count else -math.inf
        high = model.high if model.high >= column.max() and not prior.is_count else math.inf
        ranges.append(Range(max(own.low, low), min(own.high, high), own.scale))
    return Space(space.priors, ranges, space.fixed), valid
