"""Kernels that hand whole rows to scipy. They take the interpreter's lock, so threads wait for one another."""

import ctypes
from collections.abc import Callable

import numpy as np

from nsemgen.special import bessel_i, bessel_j, lambert_w, polygamma

_CALLBACK_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)


class Callback:
    """A function of two arrays, as `kernel(job, first, second, result, lanes)` at an `address`."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        def kernel(job: int, first: int, second: int, result: int, lanes: int) -> None:
            if lanes:
                kind = ctypes.c_double * lanes
                a, b, out = (np.ctypeslib.as_array(kind.from_address(p)) for p in (first, second, result))
                values = np.nan  # an error cannot pass through machine code, but NaN is reported
                try:
                    with np.errstate(all="ignore"):
                        values = function(a, b)  # type: ignore[assignment]
                finally:
                    out[:] = values

        self._pointer = _CALLBACK_TYPE(kernel)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value


bessel_i_row, bessel_j_row, polygamma_row, lambert_w_row = map(Callback, (bessel_i, bessel_j, polygamma, lambert_w))
