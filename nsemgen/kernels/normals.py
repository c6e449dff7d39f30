"""Normal numbers from Philox4x32-10 and the Box-Muller transform.

The key is the seed. The counter is (path, stream, pair), and each counter gives two normals, so a
number depends on nothing but where it is used. Normal number step · d + channel of stream 0 drives
a step; the other streams serve crossings of thresholds and the Brownian bridge.
"""

import math

import numpy as np
from numba import types

from nsemgen.kernels.primitives import INTEGER, ROW, WORD, Row, from_bits, inlined, muladd, sqrt
from nsemgen.kernels.vector_math import ROUNDER, log_of_normal, turned_sin_cos

STREAM = 2**40  # path + STREAM · stream makes the first half of a counter
CROSSING_STREAM = 1

_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_LOW, _HALF, _SPARE_BITS = np.uint64(0xFFFFFFFF), np.uint64(32), np.uint64(12)
_BITS_OF_ONE = np.float64(1.0).view(np.uint64)


@inlined
def philox(first: np.uint64, second: np.uint64, key: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Philox4x32-10. Each argument and result is two 32-bit words, the earlier in the low half."""
    c0, c1, c2, c3 = first, first >> _HALF, second, second >> _HALF
    k0, k1 = key, key >> _HALF
    # A word's high half may hold anything: it is masked wherever it would matter.
    for _ in range(10):
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ (c1 ^ k0), p1, (p0 >> _HALF) ^ (c3 ^ k1), p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


FILL_NORMALS_SIGNATURE = types.void(ROW, ROW, INTEGER, WORD, INTEGER, INTEGER, INTEGER)


def fill_normals(
    even: Row, odd: Row, count: int, seed: np.uint64, path: int, pair: int, along_time: int
) -> None:
    """Make `count` pairs of normals: for successive paths or, if `along_time` is 1, successive pairs.

    Three short loops overlap in the processor better than one long one.
    """
    for i in range(count):
        a, b = philox(np.uint64(path + i * (1 - along_time)), np.uint64(pair + i * along_time), seed)
        even[i] = from_bits((a >> _SPARE_BITS) | _BITS_OF_ONE)  # 52 random bits, in [1, 2)
        odd[i] = from_bits((b >> _SPARE_BITS) | _BITS_OF_ONE)
    for i in range(count):
        even[i] = -2.0 * log_of_normal(even[i] - (1.0 - 2.0**-53))
    for i in range(count):
        quarters = muladd(odd[i], 4.0, ROUNDER)
        sine, cosine = turned_sin_cos(quarters, muladd(odd[i], 4.0, ROUNDER - quarters) * (math.pi / 2))
        radius = sqrt(even[i])
        even[i], odd[i] = radius * cosine, radius * sine
