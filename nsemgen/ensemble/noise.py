"""The normals that drive a run, as an array."""

from __future__ import annotations

import ctypes

import numpy as np

from nsemgen.codegen import loading
from nsemgen.kernels.abi.launch import FILL_NORMALS, address
from nsemgen.kernels.abi.primitives import MANY_LANES
from nsemgen.kernels.random.normals import ALONG_TIME

_FILL = ctypes.CFUNCTYPE(
    None,
    ctypes.c_void_p,
    ctypes.c_int64,
    ctypes.c_int64,
    ctypes.c_uint64,
    ctypes.c_int64,
    ctypes.c_int64,
    ctypes.c_int64,
)


def driving_normals(seed: int, paths: range, steps: int, channels: int) -> np.ndarray:
    """What `solve` draws for these paths with this seed, unless it is `fast`, as (paths, steps, channels)."""
    fill, quads = (
        _FILL(loading.compiled(FILL_NORMALS).address),
        -(-steps * channels // (4 * MANY_LANES)) * MANY_LANES,
    )
    rows = np.empty((len(paths), 4, quads))
    for own, path in zip(rows, paths, strict=True):
        fill(address(own), quads, quads, seed, path, 0, ALONG_TIME)
    in_order = rows.transpose(0, 2, 1).reshape(len(paths), 4 * quads)
    return in_order[:, : steps * channels].reshape(len(paths), steps, channels)
