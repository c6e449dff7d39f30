"""The density of a move of a jump diffusion with a linear drift and constant noise and jumps, perhaps in logs.

Normal jumps with a constant drift give Merton's Poisson mixture. Any other is found by Fourier inversion.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.studies.fitting.conditioning import in_logs
from nsemgen.studies.fitting.method import UnsuitedError
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.algebra import expanded, in_order, substitute
from nsemgen.symbolic.calculus import derivative, has_steady_slope, is_affine, root_of_affine
from nsemgen.symbolic.numeric import Values, evaluate

_MOST_JUMPS, _MOST_FREQUENCIES, _MOST_CELLS = 2048, 2**15, 2**21  # the last bounds the memory
_NODES, _ROUNDING = 2048, 3e-15  # for a size that is not linear in its draw; of a sum of frequencies


class _Kind(NamedTuple):
    """Jumps at one rate, of a size with no cases."""

    rate: sp.Expr
    size: sp.Expr


def _kinds(rate: sp.Expr, size: sp.Expr, marks: dict[sp.Symbol, str]) -> Iterator[_Kind]:
    """A size that a uniform draw chooses among cases is one kind of jump for each."""
    for test in sorted(size.atoms(sp.Rel), key=sp.default_sort_key):
        draws = test.free_symbols & marks.keys()
        u = draws.pop() if len(draws) == 1 else None
        chance = root_of_affine(test.lhs - test.rhs, u) if u is not None and marks[u] == "uniform" else None
        cases = [substitute(size, {test: outcome}) for outcome in (sp.true, sp.false)]
        if chance is not None and all(case is not None and not case.has(u) for case in cases):
            is_below = isinstance(test, sp.Lt | sp.Le) == bool(derivative(test.lhs - test.rhs, u).is_positive)
            for share, case in zip((chance, 1 - chance), cases if is_below else cases[::-1], strict=True):
                yield from _kinds(rate * share, case, marks)
            return
    yield _Kind(rate, size)


class JumpMoves:
    """It has the members of `DiffusionMoves`."""

    waits: tuple[sp.Expr, ...] = ()
    is_quick = False

    def __init__(self, model: Model) -> None:
        self.model, system, self._marks = model, model.system, dict(model.system.marks)
        (x,), (f,), (sizes,) = system.states, system.drift, system.noise_sizes
        variance, log = sp.Add(*(g**2 for g in sizes)), sp.Dummy()
        kinds = [
            kind for jump in system.jumps for kind in _kinds(jump.trigger, jump.changes.get(0, sp.S.Zero), self._marks)
        ]
        self._is_log = variance.has(x)
        if self._is_log:
            variance, kinds = expanded(variance / x**2), [kind._replace(size=in_logs(kind.size, x)) for kind in kinds]
            f = (expanded(f / x).xreplace({sp.log(x): log}) - variance / 2).xreplace({x: sp.nan}).xreplace({log: x})
        constants = sp.Tuple(variance, *(part for kind in kinds for part in kind))
        is_free = not system.faces or (self._is_log and system.bounds[0] == (0, sp.oo) and not system.rules)
        if constants.has(x) or f.has(sp.nan) or not is_affine(f, x) or system.depends_on_time or not is_free:
            raise UnsuitedError(
                "with jumps it needs a linear drift, and constant noise, rates and sizes, perhaps in logs"
            )
        self._formulas, self._kinds = (f.xreplace({x: 0}), derivative(f, x), variance), kinds
        laws = {self._marks[mark] for kind in kinds for mark in self._draws(kind)}
        if laws - {"normal", "exponential", "uniform"} or any(
            len(self._draws(k)) > 1 for k in kinds if not self._is_linear(k)
        ):
            raise UnsuitedError("the law of a jump's size has no known transform")
        self._is_mixture = laws <= {"normal"} and len(kinds) == 1 and self._is_linear(kinds[0]) and not f.has(x)

    def _draws(self, kind: _Kind) -> list[sp.Symbol]:
        return in_order(kind.size.free_symbols & self._marks.keys())

    def _is_linear(self, kind: _Kind) -> bool:
        return all(has_steady_slope(kind.size, mark, self._marks.keys()) for mark in self._draws(kind))

    def weigh(self, moves: np.ndarray, held: np.ndarray, values: Values, threads: int) -> np.ndarray:
        """For each move, which is a time, a gap and two ends: its log-density, and the error of that."""
        results, covariates = np.empty((len(moves), 2)), list(self.model.covariates.values())
        sets, owners = np.unique(held, axis=0, return_inverse=True) if covariates else (held[:1], np.zeros(len(moves)))
        with np.errstate(all="ignore"):
            starts, ends = np.log(np.abs(moves[:, 2:].T)) if self._is_log else moves[:, 2:].T
            for k, own in enumerate(sets):
                point, rows = {**values, **dict(zip(covariates, own, strict=True))}, owners.ravel() == k
                push, slope, variance = (evaluate(sp.S(formula), point) for formula in self._formulas)
                gaps = moves[rows, 1]
                rests = ends[rows] - starts[rows] - (push + slope * starts[rows]) * _grown(slope, gaps)
                variances = variance * _grown(2 * slope, gaps)
                found = (
                    self._mixture(rests, variances, gaps, point)
                    if self._is_mixture
                    else self._inverted(rests, variances, gaps, slope, point)
                )
                results[rows] = np.stack(found, axis=1)
            if self._is_log:
                results[:, 0] = np.where(moves[:, 2] * moves[:, 3] > 0, results[:, 0] - ends, -np.inf)
        return results

    def _mixture(self, rests: np.ndarray, variances: np.ndarray, gaps: np.ndarray, point: Values) -> list[np.ndarray]:
        from scipy.special import gammaln, xlogy

        (kind,) = self._kinds
        mean = evaluate(sp.S(kind.size.xreplace(dict.fromkeys(self._marks, sp.S.Zero))), point)
        spread = sum(evaluate(derivative(kind.size, mark), point) ** 2 for mark in self._draws(kind))
        expected = evaluate(kind.rate, point) * gaps
        most = min(expected.max() + 8 * math.sqrt(expected.max()) + 6, _MOST_JUMPS)
        while True:
            counts = np.arange(math.ceil(most))[:, None]
            total = variances + counts * spread
            terms = (
                xlogy(counts, expected)
                - gammaln(counts + 1)
                - (rests - counts * mean) ** 2 / (2 * total)
                - np.log(total) / 2
            )
            top = terms.max(axis=0)
            logs = top + np.log(np.exp(terms - top).sum(axis=0))
            errors = np.where(terms[-1] > terms[-2], np.inf, 10 * np.exp(terms[-1] - logs))
            if not errors.max() > 1e-10 or most == _MOST_JUMPS:
                return [logs - expected - math.log(2 * math.pi) / 2, errors]
            most = min(2 * most, _MOST_JUMPS)

    def _transform(self, kind: _Kind, u: np.ndarray, point: Values, nodes: int) -> np.ndarray:
        """The characteristic function of a size."""
        if not self._is_linear(kind):
            sizes, weights = self._quadrature(kind, point, nodes)
            return np.concatenate(
                [np.exp(1j * np.outer(part, sizes)) @ weights for part in np.array_split(u, len(u) // 512 + 1)]
            )
        found = np.exp(1j * u * evaluate(sp.S(kind.size.xreplace(dict.fromkeys(self._marks, sp.S.Zero))), point))
        for mark in self._draws(kind):
            v, law = u * evaluate(derivative(kind.size, mark), point), self._marks[mark]
            uniform = np.exp(0.5j * v) * np.sinc(v / (2 * np.pi))
            found *= np.exp(-v * v / 2) if law == "normal" else 1 / (1 - 1j * v) if law == "exponential" else uniform
        return np.asarray(found)

    def _quadrature(self, kind: _Kind, point: Values, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Sizes and their chances. Each draw is a smooth function of a normal one, so the trapezoid rule is fast."""
        from scipy.special import log_ndtr, ndtr

        z = np.linspace(-8, 8, nodes)
        draws = {"normal": z, "exponential": -log_ndtr(-z), "uniform": ndtr(z)}
        sizes = evaluate(kind.size, {**point, **{mark: draws[self._marks[mark]] for mark in self._draws(kind)}})
        return np.broadcast_to(sizes, z.shape), np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()

    def _exponent(self, u: np.ndarray, gap: float, slope: float, point: Values, care: int) -> np.ndarray:
        """That of the jumps in a gap, each of which has decayed or grown by its end."""
        panels = care * min(math.ceil(2 * abs(slope) * gap), 40)
        places, weights = np.polynomial.legendre.leggauss(6) if slope else (np.zeros(1), np.full(1, 2.0))
        length = min(gap, 20 / abs(slope)) if slope < 0 else gap  # an earlier jump has faded
        width = length / max(panels, 1)
        ages = ((np.arange(max(panels, 1))[:, None] + (places + 1) / 2) * width).ravel()
        found = np.zeros(len(u), dtype=complex)
        for kind in self._kinds:
            for age, weight in zip(ages, np.resize(weights * width / 2, len(ages)), strict=True):
                own = self._transform(kind, u * math.exp(min(slope * age, 50)), point, care * _NODES // 2)
                found += weight * evaluate(kind.rate, point) * (own - 1)
        return found

    def _inverted(
        self, rests: np.ndarray, variances: np.ndarray, gaps: np.ndarray, slope: float, point: Values
    ) -> list[np.ndarray]:
        """By the trapezoid rule. Its error shows in a sum with half the frequencies and half the care."""
        reach = np.abs(rests).max() + 10 * math.sqrt(variances.max())
        for kind in self._kinds:
            sizes, weights = self._quadrature(kind, point, 65)
            count, size = evaluate(kind.rate, point) * gaps.max(), np.sqrt(weights @ sizes**2)
            reach += np.abs(sizes).max() + size * (count + 10 * math.sqrt(count))
        spacing, highest = np.pi / reach / math.exp(min(max(slope * gaps.max(), 0), 50)), 8.5 / np.sqrt(variances.min())
        if not highest / spacing < _MOST_FREQUENCIES:
            return [-(np.log(2 * np.pi * variances) + rests**2 / variances) / 2, np.full(len(rests), np.inf)]
        u = np.arange(2 * math.ceil(highest / spacing / 2) + 1) * spacing
        logs, errors, each = np.empty(len(rests)), np.empty(len(rests)), list[np.ndarray]()
        distinct, owners = np.unique(np.round(np.log(gaps), 10), return_inverse=True)
        for k in range(len(distinct)):
            rows = np.flatnonzero(owners == k)
            gap, variance = gaps[rows[0]], variances[rows[0]]
            if slope or not each:
                each = [self._exponent(v, gap, slope, point, care) / gap for v, care in ((u, 2), (u[::2], 1))]
            fine, coarse = (
                np.exp(gap * e - v * v * variance / 2) * (v[1] / np.pi) for e, v in zip(each, (u, u[::2]), strict=True)
            )
            fine[0], coarse[0], floor = fine[0] / 2, coarse[0] / 2, _ROUNDING * np.abs(fine).sum()
            for part in np.array_split(rows, len(rows) * len(u) // _MOST_CELLS + 1):
                waves = np.cumprod(
                    np.broadcast_to(np.exp(-1j * spacing * rests[part, None]), (len(part), len(u))), axis=1
                )
                waves /= waves[:, :1].copy()
                density, other = np.maximum((waves @ fine).real, floor), (waves[:, ::2] @ coarse).real
                logs[part] = np.log(density)
                errors[part] = np.where(density > floor, (np.abs(density - other) + floor) / density, np.inf)
        return [logs, errors]


def _grown(rate: float, gaps: np.ndarray) -> np.ndarray:
    """The integral of exp(rate · s) over each gap."""
    return np.expm1(rate * gaps) / rate if rate else gaps
