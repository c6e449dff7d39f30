"""A Fisher-KPP grid and a network of rate neurons, as families of like nodes."""

import numpy as np
from scipy import sparse

import nsemgen as ng

STEP, NOISE = 0.05, 0.1


def grid(side, has_root=False):
    """Under square-root noise no step of "nsem" is safe, so only the default is timed on that."""
    noise = "sqrt" * has_root + "(u[i,j]*(1 - u[i,j]))"
    laplacian = "u[i-1,j] + u[i+1,j] + u[i,j-1] + u[i,j+1] - 4*u[i,j]"
    return ng.SDE.from_equations(
        f"du[i,j] = ({laplacian} + u[i,j]*(1 - u[i,j])) dt + {NOISE}*{noise} dW[i,j]",
        indices={"i, j": side}, edges="periodic", domain={"u": (0, 1)},
    )  # fmt: skip


def weights(nodes, degree):
    """Each node hears so many others, with weights that add up to about 1."""
    generator = np.random.default_rng(1)
    found = generator.random((nodes, nodes)) * (generator.random((nodes, nodes)) < degree / nodes) * 2 / degree
    return found if degree == nodes else sparse.csr_matrix(found)


def network(matrix):
    return ng.SDE.from_equations(
        f"dx[i] = (sum(C[i,j]*tanh(x[j]), j) - x[i]) dt + {NOISE} dW[i]",
        indices={"i, j": matrix.shape[0]}, params={"C": matrix},
    )  # fmt: skip
