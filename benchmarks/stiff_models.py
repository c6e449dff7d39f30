"""Stiff models, for the tests and the benchmarks."""

import numpy as np

import nsemgen as ng


def robertson():
    text = "dx = (-k1*x + k3*y*z) dt; dy = (k1*x - k3*y*z - k2*y^2) dt; dz = k2*y^2 dt"
    return ng.SDE.from_equations(
        text, domain=dict.fromkeys("xyz", (0, None)), params={"k1": 0.04, "k2": 3e7, "k3": 1e4}
    )


def robertson_rates(t, u, k1=0.04, k2=3e7, k3=1e4):
    slow, back, fast = k1 * u[0], k3 * u[1] * u[2], k2 * u[1] ** 2
    return [back - slow, slow - back - fast, fast]


def binding():
    return ng.SDE.from_reactions("A + B <-> C, 1e3, 1e5 \n C -> 0, 1", langevin=True)


def exchange():
    return ng.SDE.from_reactions("A <-> B, k, k \n B -> C, 0.2", langevin=True, params={"k": 1e3})


def heat(n, rate=None):
    """On n points between two cold ends, with noise of its own at each. Also its matrix, and a start."""
    rate = rate or (n + 1) ** 2
    sides = ["0", *(f"x{i}" for i in range(n)), "0"]
    lines = (f"dx{i} = k*({sides[i]} - 2*x{i} + {sides[i + 2]}) dt + dW{i}" for i in range(n))
    slopes = rate * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    return (
        ng.SDE.from_equations("\n".join(lines), params={"k": rate}),
        slopes,
        np.sin(np.pi * np.arange(1, n + 1) / (n + 1)),
    )
