"""Kernels that hand whole rows to scipy. They take the interpreter's lock, so threads wait for one another."""

import ctypes
from collections.abc import Callable

import numpy as np

from nsemgen.special import (
    bessel_i,
    bessel_j,
    binomial_quantile,
    gamma_quantile,
    lambert_w,
    poisson_quantile,
    polygamma,
)


class Callback:
    """A function of arrays, as `kernel(job, *operands, result, lanes)` at an `address`."""

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        def kernel(job: int, *arguments: int) -> None:
            *addresses, lanes = arguments
            if lanes:
                kind = ctypes.c_double * lanes
                *operands, out = (np.ctypeslib.as_array(kind.from_address(p)) for p in addresses)
                values = np.nan  # an error cannot pass through machine code, but NaN is reported
                try:
                    with np.errstate(all="ignore"):
                        values = function(*operands)  # type: ignore[assignment]
                finally:
                    out[:] = values

        pointers = [ctypes.c_void_p] * (function.__code__.co_argcount + 2)
        self._pointer = ctypes.CFUNCTYPE(None, *pointers, ctypes.c_int64)(kernel)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value


bessel_i_row, bessel_j_row = Callback(bessel_i), Callback(bessel_j)
polygamma_row, lambert_w_row = Callback(polygamma), Callback(lambert_w)
binomial_quantile_row, poisson_quantile_row = Callback(binomial_quantile), Callback(poisson_quantile)
gamma_quantile_row = Callback(gamma_quantile)
