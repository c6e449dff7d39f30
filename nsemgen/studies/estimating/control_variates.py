"""Control variates from the states whose mean is known, as a price is hedged by trading what it is written on.

At each of some dates, a state's move less its expected move has mean zero, whatever came before. So has any multiple
of it that is chosen beforehand. The multiples that take most variance from a quantity are fitted on separate paths.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from nsemgen.model.system import System
from nsemgen.symbolic.numeric import Values, evaluate

DATES, FITTING_PATHS = 32, 2**14
_MOST_STATES, _MOST_KURTOSIS = 3, 100

Lines = Mapping[int, tuple[float, float]]  # by state: its drift at 0, and the slope


def known_means(system: System, values: Values) -> Lines:
    """The states whose drift is a line in themselves, and whose noise is a true martingale.

    That holds if their variance is at most quadratic in themselves and affine in states that are affine throughout
    (Kallsen and Muhle-Karbe, 2010). With steeper noise, the mean may leak away through paths too rare to be seen.
    """
    if system.transitions or system.rules or system.constraints:
        return {}
    variances = [sp.Add(*(g**2 for g in sizes)) for sizes in system.noise_sizes]

    def is_within(expr: sp.Expr, degree: int, *symbols: sp.Symbol) -> bool:
        return not symbols or bool(expr.is_polynomial(*symbols) and sp.Poly(expr, *symbols).total_degree() <= degree)

    def is_line(expr: sp.Expr, x: sp.Symbol) -> bool:
        return expr.free_symbols & system.variables <= {x} and is_within(expr, 1, x)

    found: dict[int, tuple[float, float]] = {}
    for i, (x, f, variance) in enumerate(zip(system.states, system.drift, variances, strict=True)):
        if variance == 0 or len(found) == _MOST_STATES or not is_line(f, x) or not is_within(variance, 2, x):
            continue
        others = {k: y for k, y in enumerate(system.states) if k != i and y in variance.free_symbols}
        is_affine = all(is_line(system.drift[k], y) and is_line(variances[k], y) for k, y in others.items())
        if is_affine and is_within(variance, 1, *others.values()):
            found[i] = float(evaluate(f.xreplace({x: sp.S.Zero}), values)), float(evaluate(f.diff(x), values))
    return found


@dataclass(frozen=True)
class ControlVariate:
    """Its methods take outputs at the start and at each date, as (times, outputs, paths)."""

    states: list[int]
    inflow: np.ndarray  # the expected value at the next date is inflow + kept · the present one
    kept: np.ndarray
    centres: np.ndarray  # (dates, states, 1)
    widths: np.ndarray
    holdings: np.ndarray  # (quantities, dates, states, 1 + 2 · states)

    @property
    def nanoseconds(self) -> float:
        """For each path, roughly."""
        return float(self.holdings.size + 12 * self.centres.size)

    def _parts(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unexpected moves; and bounded functions of where each began."""
        x = outputs[:, self.states]
        gaps = x[:-1] - self.centres
        gaps /= np.abs(gaps) + self.widths
        shapes = np.concatenate([np.ones_like(gaps[:, :1]), gaps, gaps * gaps], axis=1)
        return x[1:] - self.kept * x[:-1] - self.inflow, shapes

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        """For each quantity and path. Their mean is 0."""
        moves, shapes = self._parts(outputs)
        return np.array([np.einsum("dip,dip->p", each @ shapes, moves) for each in self.holdings])


def fit_variate(lines: Lines, span: float, outputs: np.ndarray, values: np.ndarray) -> ControlVariate | None:
    """The control variate of these values, by least squares; None if its own tails are too heavy to trust."""
    (drifts, slopes), gap = np.array(list(lines.values())).T[:, :, None], span / DATES
    x = outputs[:-1, list(lines)]
    with np.errstate(all="ignore"):
        inflow = drifts * np.where(slopes == 0, gap, np.expm1(slopes * gap) / slopes)
        centres = x.mean(axis=-1, keepdims=True)
        widths = np.abs(x - centres).mean(axis=-1, keepdims=True) + 1e-6 * np.abs(centres) + 1e-300
        variate = ControlVariate(list(lines), inflow, np.exp(slopes * gap), centres, widths, np.empty(0))
        moves, shapes = variate._parts(outputs)
        sizes = moves.std(axis=-1)[:, :, None, None]
        terms = (moves[:, :, None] * shapes[:, None] / sizes).reshape(-1, outputs.shape[-1])
        if not (np.isfinite(terms).all() and np.isfinite(values).all()):
            return None
        centred = values - values.mean(axis=1, keepdims=True)
        fitted = np.linalg.lstsq(terms @ terms.T, terms @ centred.T, rcond=1e-6)[0].T
        squares = (fitted @ terms) ** 2
        if ((squares**2).mean(axis=1) > _MOST_KURTOSIS * squares.mean(axis=1) ** 2).any():
            return None
    return replace(variate, holdings=fitted.reshape(len(values), DATES, len(lines), -1) / sizes[..., 0])
