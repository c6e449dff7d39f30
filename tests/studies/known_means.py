"""Quantities whose means have closed forms. The tests and the benchmark of coverage share them."""

import math
from typing import Any, NamedTuple

import sympy as sp
from scipy import integrate, stats

import nsemgen as ng

S, x, r = sp.symbols("S x r")
RATE, SIGMA = 0.05, 0.2
DISCOUNT, PHI = math.exp(-RATE), stats.norm.cdf
GBM = ng.SDE.from_equations("dS = r*S dt + sigma*S dW", domain={"S": (0, None)}, params={"r": RATE, "sigma": SIGMA})
BROWNIAN = ng.SDE(x, 0, 1)
KAPPA, THETA, XI, R0 = 0.5, 0.04, 0.4, 0.03  # 2κθ < ξ², so paths reach 0
CIR = ng.SDE(r, KAPPA * (THETA - r), XI * sp.sqrt(r), domain={r: (0, None)})
CALL = sp.exp(-r) * sp.Max(S - 100, 0)


def black(forward, variance):
    """The discounted call at 100 on a lognormal price."""
    d = math.log(forward / 100) / variance**0.5 + variance**0.5 / 2
    return DISCOUNT * (forward * PHI(d) - 100 * PHI(d - variance**0.5))


def call(start=100, sigma=SIGMA):
    return black(start / DISCOUNT, sigma**2)


def digital(start=100, sigma=SIGMA):
    return PHI((math.log(start / 100) + RATE - sigma**2 / 2) / sigma)


def down_and_out(barrier=90):
    return call() - (barrier / 100) ** (2 * RATE / SIGMA**2 - 1) * call(barrier**2 / 100)


def up_and_out(barrier=130):
    """The call's payoff over the density of the log price on the paths that stay below, by the reflection principle."""
    top, pull = math.log(barrier / 100), RATE - SIGMA**2 / 2

    def density(y):
        return stats.norm.pdf(y, pull, SIGMA) * -math.expm1(-2 * top * (top - y) / SIGMA**2)

    return DISCOUNT * integrate.quad(lambda y: 100 * math.expm1(y) * density(y), 0, top)[0]


def geometric_asian():
    return black(100 * math.exp((RATE - SIGMA**2 / 2) / 2 + SIGMA**2 / 6), SIGMA**2 / 3)


def bond(end):
    root = math.sqrt(KAPPA**2 + 2 * XI**2)
    below = (root + KAPPA) * math.expm1(root * end) + 2 * root
    level = (2 * root * math.exp((KAPPA + root) * end / 2) / below) ** (2 * KAPPA * THETA / XI**2)
    return level * math.exp(-2 * math.expm1(root * end) / below * R0)


def cir_law(end):
    scale = XI**2 * -math.expm1(-KAPPA * end) / (4 * KAPPA)
    return stats.ncx2(4 * KAPPA * THETA / XI**2, R0 * math.exp(-KAPPA * end) / scale, scale=scale)


class Case(NamedTuple):
    sde: ng.SDE
    quantity: Any
    x0: Any
    end: float
    truth: float
    rtol: float = 0.01

    def estimate(self, **keywords):
        return ng.estimate(self.sde, self.quantity, self.x0, (0, self.end), **{"rtol": self.rtol, "seed": 1} | keywords)


BOND = Case(CIR, sp.exp(-ng.integral(r)), R0, 5, bond(5), 0.002)
COVERAGE = {
    "smooth: a CIR bond": BOND,
    "kinked: a CIR caplet": Case(CIR, sp.Max(r - 0.05, 0), R0, 5, cir_law(5).expect(lambda v: v - 0.05, lb=0.05), 0.02),
    "discontinuous: P(r < 0.002) under CIR": Case(CIR, r < 0.002, R0, 5, cir_law(5).cdf(0.002), 0.04),
    "discontinuous: a down-and-out call": Case(
        GBM, sp.Piecewise((CALL, ng.minimum(S) > 90), (0, True)), 100, 1, down_and_out(), 0.02
    ),
    "discontinuous: an up-and-out call": Case(
        GBM, sp.Piecewise((CALL, ng.maximum(S) < 130), (0, True)), 100, 1, up_and_out(), 0.03
    ),
    "rare: P(W(1) > 3)": Case(BROWNIAN, x > 3, 0, 1, PHI(-3), 0.2),
    "by Sobol points: a call to 0.01%": Case(GBM, CALL, 100, 1, call(), 1e-4),
}
