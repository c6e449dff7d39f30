"""Draw paths backwards through a Gaussian filter's history: forward filtering, backward sampling.

Two rows in a row have a joint normal law. With the later one first, its Cholesky factor gives the law of the earlier
one given the later, and needs no inverse of a covariance that may be singular.
"""

import math
from typing import Any

from numba import from_dtype, types

from nsemgen.kernels.abi.job import record_of
from nsemgen.kernels.abi.primitives import Row, floats_at, inlined, offset

Smoother = Any  # one record of SMOOTHER_DTYPE
# `paths` is (rows, states, count). It comes filled with standard normals. `memory` has room for 2n(2n + 1) numbers.
SMOOTHER_DTYPE = record_of("history rows states count paths memory")
_SURE = 1e-13  # a variance that conditioning has cut to this share of itself is only rounding


@inlined
def history_line(history: int, row: int, n: int) -> Row:
    """The predicted mean and covariance, the slopes of that mean in the row before, and the filtered two."""
    return offset(floats_at(history), row * (2 * n + 3 * n * n))


@inlined
def _join(joint: Row, covariance: Row, later: Row, n: int, lead: int) -> None:
    """The lower half of the covariance of `lead` states of the later row, and all of this one."""
    size = lead + n
    for i in range(n):
        for j in range(lead):
            joint[i * size + j], cross = later[n + i * n + j], 0.0
            for k in range(n):
                cross += covariance[i * n + k] * later[n + n * n + j * n + k]
            joint[(lead + i) * size + j] = cross
        for j in range(n):
            joint[(lead + i) * size + lead + j] = covariance[i * n + j]


@inlined
def _factor(joint: Row, size: int) -> None:
    """Cholesky's, in place. A state that those before it fix has a column of zeros."""
    for j in range(size):
        whole, root = joint[j * size + j], 0.0
        for i in range(j, size):
            left = joint[i * size + j]
            for k in range(j):
                left -= joint[i * size + k] * joint[j * size + k]
            if i == j and left > _SURE * abs(whole):
                root = math.sqrt(left)
            joint[i * size + j] = left / root if root > 0.0 else 0.0


SAMPLE_BACKWARDS_SIGNATURE = types.void(from_dtype(SMOOTHER_DTYPE))


def sample_backwards(s: Smoother) -> None:
    """Turn the normals into paths, from the last row to the first."""
    n, joint = s.states, floats_at(s.memory)
    normals = offset(joint, 4 * n * n)
    for done in range(s.rows):
        row, lead = s.rows - 1 - done, n * min(done, 1)
        filtered, later = offset(history_line(s.history, row, n), n + 2 * n * n), history_line(s.history, row + 1, n)
        size, values = lead + n, offset(floats_at(s.paths), row * n * s.count)
        _join(joint, offset(filtered, n), later, n, lead)
        _factor(joint, size)
        for path in range(s.count):
            for i in range(lead):
                left, root = values[(n + i) * s.count + path] - later[i], joint[i * size + i]
                for k in range(i):
                    left -= joint[i * size + k] * normals[k]
                normals[i] = left / root if root > 0.0 else 0.0
            for i in range(n):
                normals[lead + i], value = values[i * s.count + path], filtered[i]
                for k in range(lead + i + 1):
                    value += joint[(lead + i) * size + k] * normals[k]
                values[i * s.count + path] = value
