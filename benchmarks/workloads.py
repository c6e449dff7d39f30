"""The benchmark models, each written twice: as equations for nsemgen, and by hand for its peers.

A hand-written model takes an array library, and returns `drift(x)` and `noise(x, dW)`. Both index
their arguments by component, and return a tuple.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import nsemgen as ng

POSITIVE = (0, None)


@dataclass(frozen=True)
class Workload:
    name: str
    sde: ng.SDE
    by_hand: Callable
    x0: tuple
    h: float
    steps: int
    paths: int
    diagonal: bool = False
    unguarded: ng.SDE | None = None  # for the schemes that may leave the box
    nsem_options: dict = field(default_factory=dict)

    @property
    def end(self):
        return self.h * self.steps

    @property
    def channels(self):
        return len(self.sde.channels)

    def compile(self, scheme, **keywords):
        sde = self.sde if scheme in ("matched", "fitted") else self.unguarded or self.sde
        return ng.compile(sde, scheme, **(self.nsem_options if scheme == "nsem" else {}), **keywords)

    def solve(self, solver, **keywords):
        settings = {"h": self.h, "paths": self.paths, "seed": 1, "save_at": [self.end], "verify": False} | keywords
        return solver.solve(self.x0, (0, self.end), **settings)


def gbm():
    def by_hand(xp):
        return lambda x: (-x[0],), lambda x, dW: (0.5 * x[0] * dW[0],)

    sde = ng.SDE.from_equations("dx = mu*x dt + sigma*x dW", domain={"x": POSITIVE}, params={"mu": -1, "sigma": 0.5})
    return Workload("GBM", sde, by_hand, (1.0,), 1 / 256, 256, 2**17, diagonal=True)


HESTON_CALL = 13.08467  # E max(S − 100, 0) at T = 10: case I of Andersen (2008)


def heston():
    def by_hand(xp):
        across = math.sqrt(1 - 0.9**2)

        def noise(x, dW):
            root = xp.sqrt(0.5 * (x[0] + abs(x[0])))
            return root * dW[0], x[1] * root * (across * dW[1] - 0.9 * dW[0])

        return lambda x: (0.02 - 0.25 * (x[0] + abs(x[0])), 0.0 * x[1]), noise

    def model(v):
        return ng.SDE.from_equations(
            f"dv = 0.5*(0.04 - {v}) dt + sqrt({v}) dW_v \n dS = S*sqrt({v}) dW_S",
            domain={"v": POSITIVE, "S": POSITIVE},
            correlation={("dW_v", "dW_S"): -0.9},
        )

    return Workload("Heston", model("v"), by_hand, (0.04, 100.0), 0.25, 40, 2**18, unguarded=model("max(v, 0)"))


def sir():
    def by_hand(xp):
        def drift(x):
            infections, recoveries = 0.5 * x[0] * x[1], 0.1 * x[1]
            return -infections, infections - recoveries, recoveries

        def noise(x, dW):
            noise = 0.3 * x[0] * x[1] * dW[0]
            return -noise, noise, 0.0 * noise

        return drift, noise

    sde = ng.SDE.from_equations(
        "dS = -beta*S*I dt - sigma*S*I dW \n dI = (beta*S*I - gamma*I) dt + sigma*S*I dW \n dR = gamma*I dt",
        domain=dict.fromkeys("SIR", POSITIVE),
        params={"beta": 0.5, "gamma": 0.1, "sigma": 0.3},
    )
    return Workload("SIR", sde, by_hand, (0.99, 0.01, 0.0), 0.125, 256, 2**16, nsem_options={"alpha": 0.5})


def hodgkin_huxley():
    def by_hand(xp):
        def drift(x):
            V, m, n, h = x[0], x[1], x[2], x[3]
            n2 = n * n
            return (
                10 - 120 * m * m * m * h * (V - 50) - 36 * n2 * n2 * (V + 77) - 0.3 * (V + 54.4),
                0.1 * (V + 40) / (1 - xp.exp(-0.1 * (V + 40))) * (1 - m) - 4 * xp.exp(-(V + 65) / 18) * m,
                0.01 * (V + 55) / (1 - xp.exp(-0.1 * (V + 55))) * (1 - n) - 0.125 * xp.exp(-(V + 65) / 80) * n,
                0.07 * xp.exp(-0.05 * (V + 65)) * (1 - h) - h / (1 + xp.exp(-0.1 * (V + 35))),
            )

        def noise(x, dW):
            m, n, h = x[1], x[2], x[3]
            return 0.0 * m, 0.1 * m * (1 - m) * dW[0], 0.1 * n * (1 - n) * dW[1], 0.1 * h * (1 - h) * dW[2]

        return drift, noise

    sde = ng.SDE.from_file(Path(__file__).parents[1] / "examples" / "hodgkin_huxley.toml")
    return Workload("Hodgkin-Huxley", sde, by_hand, (-65.0, 0.05, 0.32, 0.6), 0.01, 1000, 2**13)


NEIGHBOURS = (1, 2, 3, 5, 8)


def _strength(i, k):
    return round(0.02 + 0.01 * ((3 * i + 7 * k) % 11), 2)


def species_equations(n):
    """Competing species, each coupled to five others."""
    lines = []
    for i in range(n):
        rivals = " - ".join(f"{_strength(i, k)}*x{(i + k) % n}" for k in NEIGHBOURS)
        lines.append(f"dx{i} = x{i}*(1 - x{i} - {rivals}) dt + 0.2*x{i} dW{i}")
    return ng.SDE.from_equations("\n".join(lines), domain={f"x{i}": POSITIVE for i in range(n)})


def species(n=30):
    others = np.array([[(i + k) % n for k in NEIGHBOURS] for i in range(n)])
    strengths = np.array([[_strength(i, k) for k in NEIGHBOURS] for i in range(n)])

    def by_hand(xp):
        def growth(x, i):
            rate = 1 - x[i]
            for other, strength in zip(others[i].tolist(), strengths[i].tolist(), strict=True):
                rate = rate - strength * x[other]
            return x[i] * rate

        return lambda x: [growth(x, i) for i in range(n)], lambda x, dW: [0.2 * x[i] * dW[i] for i in range(n)]

    by_hand.coupling = others, strengths  # for the peers that do better with a loop or a matrix
    options = {"nsem_options": {"alpha": 2}, "diagonal": True}
    return Workload(f"{n} species", species_equations(n), by_hand, (0.5,) * n, 1 / 32, 128, 2**13, **options)


def all_workloads():
    return [gbm(), heston(), sir(), hodgkin_huxley(), species()]


def oscillators(n):
    """Kuramoto's, each coupled to all the others."""
    pulls = [" + ".join(f"sin(x{j} - x{i})" for j in range(n) if j != i) for i in range(n)]
    lines = (f"dx{i} = ({1 + i / n:.3f} + K/{n}*({pull})) dt + 0.1 dW{i}" for i, pull in enumerate(pulls))
    return ng.SDE.from_equations("\n".join(lines), params={"K": 1})
