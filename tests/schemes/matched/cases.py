"""Coupled and curved models with known answers. A scheme that only stays in the box gets each of them wrong."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import nsemgen as ng
from tests.models import UNIT, free, positive


class Case(NamedTuple):
    sde: ng.SDE
    x0: Any
    end: float
    h: float
    quantity: Callable  # of the states at the end; its mean is `right`
    right: float
    allowed: float = 0.02  # as a share of that
    paths: int = 1


def state(k):
    return lambda x: x[:, k]


def variance(k):
    return lambda x: (x[:, k] - x[:, k].mean()) ** 2


SPREAD = 1 - 0.95**2  # a standard deviation within 5%
CHAIN = "dA = -1000A dt; dB = (1000A - B) dt"
BINDING = "q = 100*X*Y - 10Z; dX = (-q - X/100) dt; dY = (-q - Y/100) dt; dZ = (q - Z/100) dt"
TANKS = "dA = -A dt; dB = (A - sqrt(B)) dt; dC = (sqrt(B) - C/10) dt; dD = C/10 dt"
GENE = "dm = (20 - 10m) dt + sqrt(10m) dW1; dp = (50m - p/10) dt + sqrt(p/10) dW2"
PREDATION = (
    "eaten = X*Y/400; dX = (X/2 - eaten) dt + sqrt(X/2) dW1 - sqrt(eaten) dW2;"
    "dY = (eaten - 0.3Y) dt + sqrt(eaten) dW2 - sqrt(0.3Y) dW3"
)
VARIANCE = "dv = (0.04 - v)/2 dt + sqrt(v) dW1; "
BEAD = {"m": 2e-11, "gamma": 2e-8, "k": 1e-6, "E": 4e-21}
DOSE = ng.table("dose", [0, 1, 1.05, 4], [0, 400, 0, 0], "previous")

# fmt: off
CASES = {
    "fast source": Case(positive(CHAIN), (1, 0), 1, 0.1, state(1), 0.36825),
    "fast source in a law": Case(positive(CHAIN + "; dC = B dt"), (1, 0, 0), 1, 0.1, state(2), 0.63175),
    "binding": Case(positive(BINDING), (1, 1, 1), 1, 0.1, state(2), 1.58234),
    "exchange": Case(positive("dA = 10(B - A) dt; dB = 10(A - B) dt"), (0.9, 0.1), 5, 1, state(0), 0.5),
    "leaky exchange": Case(positive("dA = (50B - 51A) dt; dB = 50(A - B) dt"), (1, 0), 2, 0.5, state(0), 0.18301),
    "tanks": Case(positive(TANKS), (1, 0, 0, 0), 30, 0.1, state(2), 0.0573),
    "oscillator": Case(
        free("dx = v dt; dv = (-x - v/10) dt + 0.3 dW"), (1, 0), 50, 0.25, variance(0), 0.669**2, SPREAD, 10_000
    ),
    "gene": Case(positive(GENE), (2, 1000), 30, 1, variance(1), 54.5**2, SPREAD, 10_000),
    "three halves": Case(
        positive("dv = 22.84v*(0.218 - v) dt + 8.56v^1.5 dW"), 0.06, 2, 1 / 12, state(0), 0.0837, paths=40_000
    ),
    "selection": Case(
        positive("dx = 2x*(1 - x) dt + sqrt(x*(1 - x)) dW", {"x": UNIT}), 0.1, 12, 0.5, state(0), 0.3358, paths=100_000
    ),
    "absorption": Case(positive("dx = 0.2*sqrt(x) dW"), 1, 100, 1, lambda x: x[:, 0] == 0, 0.6065, paths=40_000),
    "extinction": Case(positive(PREDATION), (100, 100), 50, 0.5, lambda x: x.min(1) == 0, 0.0225, 1 / 3, 20_000),
    "singular start": Case(
        positive("dx = (1/x - x) dt + x dW"), 1e-300, 1, 0.1, lambda x: x[:, 0] ** 2, 1.264, 0.03, 40_000
    ),
    "Heston": Case(
        positive(VARIANCE + "dS = S*sqrt(v) dW2", correlation=-0.9), (0.04, 100), 10, 0.25,
        lambda x: np.maximum(x[:, 1] - 100, 0), 13.08467, 0.12 / 13.08467, 200_000,
    ),
    "log Heston": Case(
        positive(VARIANCE + "dy = -v/2 dt + sqrt(v) dW2", {"y": None}, correlation=-0.9), (0.04, math.log(100)),
        10, 0.25, lambda x: np.maximum(np.exp(x[:, 1]) - 100, 0), 13.08467, 0.12 / 13.08467, 200_000,
    ),
    "trapped bead": Case(
        free("dx = v dt; dv = -(gamma*v + k*x)/m dt + sqrt(2*gamma*E)/m dW", params=BEAD), (0, 0), 0.2, 0.02,
        variance(0), 4e-15, SPREAD, 5000,
    ),
    "forcing": Case(positive("dx = (3 + 3*cos(4*pi*t) - 3x) dt"), 1, 4, 0.5, state(0), 1.05392),
    "dose": Case(positive("dA = where(1 <= t < 1.05, 400, 0) dt"), 0, 4, 0.25, state(0), 20),
    "dose in a table": Case(positive("dA = dose(t) dt", tables=[DOSE]), 0, 4, 0.25, state(0), 20),
}
# fmt: on
