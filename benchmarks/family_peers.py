"""Euler-Maruyama on the same families: by hand in NumPy and numba, and in py-pde and Brian2.

Each function takes the steps from a start of 0.5, and returns the mean over the nodes.
"""

import math

import numba
import numpy as np

from benchmarks.family_models import NOISE, STEP

SPREAD = NOISE * math.sqrt(STEP)


def grid_in_numpy(side, steps, has_root, generator):
    u = np.full((side, side), 0.5)
    for _ in range(steps):
        wide, growth = np.pad(u, 1, "wrap"), u * (1 - u)
        around = wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]
        size = np.sqrt(growth) if has_root else growth
        u += STEP * (around - 4 * u + growth) + SPREAD * size * generator.standard_normal(u.shape)
        np.clip(u, 0, 1, out=u)
    return u.mean()


@numba.njit(parallel=True, fastmath=True)
def grid_in_numba(side, steps, has_root):
    u, new = np.full((side, side), 0.5), np.empty((side, side))
    for _ in range(steps):
        for i in numba.prange(side):
            above, here, below = u[np.int64(i) - 1], u[i], u[(np.int64(i) + 1) % side]
            for j in range(side):
                x = here[j]
                around, growth = above[j] + below[j] + here[j - 1] + here[j + 1 if j + 1 < side else 0], x * (1 - x)
                size = math.sqrt(growth) if has_root else growth
                x += STEP * (around - 4 * x + growth) + SPREAD * size * np.random.standard_normal()
                new[i, j] = min(max(x, 0.0), 1.0)
        u, new = new, u
    return u.mean()


def network_in_numpy(matrix, paths, steps, generator):
    x = np.full((matrix.shape[0], paths), 0.5)
    for _ in range(steps):
        x += STEP * (matrix @ np.tanh(x) - x) + SPREAD * generator.standard_normal(x.shape)
    return x.mean()


@numba.njit(fastmath=True)
def dense_in_numba(matrix, paths, steps, generator):
    total = 0.0
    for _ in range(paths):
        x = np.full(len(matrix), 0.5)
        for _ in range(steps):
            heard = matrix @ np.tanh(x)
            for i in range(len(x)):
                x[i] += STEP * (heard[i] - x[i]) + SPREAD * generator.standard_normal()
        total += x.mean()
    return total / paths


@numba.njit(fastmath=True)
def sparse_in_numba(values, columns, starts, steps, generator):
    x = np.full(len(starts) - 1, 0.5)
    for _ in range(steps):
        rates = np.tanh(x)
        for i in range(len(x)):
            heard = 0.0
            for k in range(starts[i], starts[i + 1]):
                heard += values[k] * rates[columns[k]]
            x[i] += STEP * (heard - x[i]) + SPREAD * generator.standard_normal()
    return x.mean()


def grid_in_py_pde(side, steps):
    """The run, with its stepper compiled. py-pde's noise is additive, and so a little cheaper."""
    import pde

    field = pde.ScalarField(pde.UnitGrid([side, side], periodic=True), 0.5)
    equation = pde.PDE({"u": "laplace(u) + u*(1 - u)"}, noise=(NOISE / 4) ** 2)
    stepper = pde.EulerSolver(equation).make_stepper(field, dt=STEP)

    def run():
        state = field.copy()
        stepper(state, 0.0, steps * STEP)
        return state.average

    return run


def network_in_brian(matrix, steps):
    import brian2 as b

    b.defaultclock.dt = STEP * b.second
    equations = f"dx/dt = (heard - x)/second + {NOISE}*xi*second**-0.5 : 1\nheard : 1"
    nodes = b.NeuronGroup(matrix.shape[0], equations, method="euler")
    edges, entries = b.Synapses(nodes, nodes, "w : 1\nheard_post = w*tanh(x_pre) : 1 (summed)"), matrix.tocoo()
    edges.connect(i=entries.col, j=entries.row)
    edges.w = entries.data
    whole = b.Network(nodes, edges)

    def run():
        nodes.x = 0.5
        whole.run(steps * STEP * b.second, namespace={})
        return np.mean(nodes.x[:])

    return run
