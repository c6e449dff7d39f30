"""Step sizes at which "nsem" and "em" are unlikely to leave the box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import sympy as sp

_SCAN_POINTS = 3000
_SMALLEST_SHARE = 1e-15  # of T; no smaller step is tried


@dataclass(frozen=True)
class Risk:
    """The safe ends of D_face and S_face for each face, and the α of the step (0 for "em")."""

    faces: tuple[tuple[float, float], ...]
    alpha: float

    def exit_probability(self, h: float, duration: float) -> float:
        """A bound on the chance that a path leaves the box."""
        return min(1.0, float(self._total(np.array([h]), duration)[0]))

    def max_step(self, eps: float, duration: float) -> float:
        """The largest h up to `duration` below which `exit_probability` stays under `eps`."""
        # The bound is a sawtooth in h, with its peaks where h divides the duration.
        even = duration / np.arange(1, _SCAN_POINTS)
        trials = np.union1d(even, duration * np.geomspace(_SMALLEST_SHARE, 1, _SCAN_POINTS))
        unsafe = ~(self._total(trials, duration) <= eps)
        if not unsafe.any() or unsafe[0]:
            return 0.0 if unsafe[0] else duration
        low, high = trials[unsafe.argmax() - 1 : unsafe.argmax() + 1]
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if self.exit_probability(middle, duration) <= eps else (low, middle)
        return float(low)

    def _total(self, h: np.ndarray, duration: float) -> np.ndarray:
        whole = np.floor(duration / h * (1 + 1e-12))
        last = duration - whole * h
        return np.asarray(whole * self._one_step(h) + np.where(last > 1e-9 * h, self._one_step(np.abs(last)), 0.0))

    def _one_step(self, h: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        total = np.zeros_like(h)
        with np.errstate(all="ignore"):
            phi = -np.expm1(-self.alpha * h) / self.alpha if self.alpha else h
            for d_face, s_face in self.faces:
                # 1 − D_face φ, in a form that does not cancel when D_face = α.
                margin = np.exp(-self.alpha * h) + (0.0 if d_face == self.alpha else (self.alpha - d_face) * phi)
                risk = ndtr(-margin / (s_face * np.sqrt(h))) if s_face else 1.0 * ~(margin >= 0)
                total += np.where(np.isnan(risk), 1.0, risk)
        return total


def paper_step(d: float, s: float, channels: int, eps: float, euler: bool) -> float:
    """h₀: the smallest root of exp(−Dh) = S d √(2h) erfinv(1 − ε), with 1 − Dh on the left for Euler-Maruyama."""
    from scipy.special import lambertw

    width = s * channels * -NormalDist().inv_cdf(eps / 2)  # the right side is width · √h
    if euler:
        discriminant = width**2 + 4 * d
        return (2 / (width + math.sqrt(discriminant))) ** 2 if discriminant >= 0 and (width or d > 0) else math.inf
    # Squared, the equation is 2Dh exp(2Dh) = 2D/width², which Lambert's W solves.
    if width == 0 or 2 * d / width**2 < -1 / math.e:
        return math.inf
    return float(lambertw(2 * d / width**2).real) / (2 * d) if d else 1 / width**2


def paper_step_formula(d: sp.Expr, s: sp.Expr, channels: int, eps: sp.Expr) -> sp.Expr:
    """The same root for "nsem", as a formula. Where D or S is infinite, it is 0."""
    (d, d_is_finite), (s, s_is_finite) = _finite_part(d), _finite_part(s)
    spread = (s * channels) ** 2 * sp.erfinv(1 - eps) ** 2
    step = sp.oo if spread == 0 else 1 / (2 * spread) if d == 0 else sp.LambertW(d / spread) / d / 2
    if spread != 0 and d != 0 and d.is_nonpositive:  # a drift that only pushes away may leave no root
        step = sp.Piecewise((step, d / spread >= -1 / sp.E), (sp.oo, True))
    return sp.Piecewise((step, d_is_finite & s_is_finite), (0, True))


def _finite_part(bound: sp.Expr) -> tuple[sp.Expr, sp.Basic]:
    if isinstance(bound, sp.Piecewise) and len(bound.args) == 2 and bound.args[1].expr == sp.oo:
        return bound.args[0].expr, bound.args[0].cond
    return bound, sp.true
