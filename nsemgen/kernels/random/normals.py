"""Normal numbers from Philox4x32-10 and the transform of Box and Muller (1958), which needs no branch.

The key is the seed. The counter is (path, stream, quad), and each counter gives four normals, so a
number depends on nothing but where it is used. Philox is from Salmon, Moraes, Dror and Shaw, "Parallel
random numbers: as easy as 1, 2, 3" (2011).

One 32-bit word gives a pair's radius and one its angle. The rare word that leads far into the tail
is extended with 52 more bits, so the tail is neither cut off nor coarse.
"""

import math
from typing import Any

import numpy as np
from numba import types

from nsemgen.kernels.abi.primitives import (
    INTEGER,
    ROW,
    WORD,
    Row,
    from_bits,
    inlined,
    integers_at,
    many_side_by_side,
    offset,
    side_by_side,
    sqrt,
    to_bits,
    where,
)
from nsemgen.kernels.math.vector import log_of_normal, small_sin_cos

# Counters go over successive paths, over successive quads, or over the paths listed at the address `path`.
ACROSS_PATHS, ALONG_TIME, CHOSEN_PATHS = np.arange(3, dtype=np.int64)
DEEP_TAIL = -2.0 * math.log(2.0**-16)  # past this squared radius, the word is under 2^16

ROUNDS = 10
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_LOW, _SIGN, _EXTENSION = np.uint64(0xFFFFFFFF), np.uint64(2**63), np.uint64(2**62)
_HALF, _EXPONENT_BITS, _ONE_BIT, _TWO_BITS = np.uint64(32), np.uint64(12), np.uint64(1), np.uint64(2)
_BITS_OF_ONE = np.float64(1.0).view(np.uint64)

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inlined
def philox(first: np.uint64, second: np.uint64, key: np.uint64, rounds: int) -> Words:
    """Philox4x32. Each argument is two words, the earlier in its low half; each result is one, in its high half."""
    c0, c1, c2, c3 = first, first >> _HALF, second, second >> _HALF
    k0, k1 = key, key >> _HALF
    # A word's high half may hold anything: it is masked wherever it would matter.
    for _ in range(rounds):
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ (c1 ^ k0), p1, (p0 >> _HALF) ^ (c3 ^ k1), p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return c0 << _HALF, c1 << _HALF, c2 << _HALF, c3 << _HALF


@inlined
def one_to_two(bits: np.uint64) -> float:
    """1 plus the fraction that the highest 52 bits spell."""
    return from_bits((bits >> _EXPONENT_BITS) | _BITS_OF_ONE)


@inlined
def extended_square(seed: np.uint64, path: int, quad: int, way: int, i: int, pair: int, rounds: int) -> float:
    """The squared radius of a pair, from its word and 52 more bits that have a counter of their own."""
    first = np.uint64(integers_at(path)[i] if way == CHOSEN_PATHS else path + i * (way == ACROSS_PATHS))
    second = np.uint64(quad + i * (way == ALONG_TIME))
    word, more = philox(first, second, seed, rounds)[2 * pair], philox(first, second | _EXTENSION, seed, rounds)
    fraction = one_to_two(more[2 * pair] | (more[2 * pair + 1] >> _HALF)) - (1.0 - 2.0**-53)
    return -2.0 * log_of_normal((one_to_two(word) - 1.0) + fraction * 2.0**-32)


@inlined
def _put(rows: Row, stride: int, i: int, words: Words) -> None:
    rows[i], rows[stride + i] = from_bits(words[0]), from_bits(words[1])
    rows[2 * stride + i], rows[3 * stride + i] = from_bits(words[2]), from_bits(words[3])


@inlined
def fill_words(
    put: Any, rows: Row, stride: int, count: int, seed: np.uint64, path: int, quad: int, way: int, rounds: int
) -> None:
    """Fill four rows with `count` words each, whose counters go in one of three ways."""
    if way == CHOSEN_PATHS:
        for i in many_side_by_side(count):
            put(rows, stride, i, philox(np.uint64(integers_at(path)[i]), np.uint64(quad), seed, rounds))
    elif way == ALONG_TIME:
        for i in many_side_by_side(count):
            put(rows, stride, i, philox(np.uint64(path), np.uint64(quad + i), seed, rounds))
    else:
        for i in many_side_by_side(count):
            put(rows, stride, i, philox(np.uint64(path + i), np.uint64(quad), seed, rounds))


FILL_NORMALS_SIGNATURE = types.void(ROW, INTEGER, INTEGER, WORD, INTEGER, INTEGER, INTEGER)


def fill_normals(rows: Row, stride: int, count: int, seed: np.uint64, path: int, quad: int, way: int) -> None:
    """Fill four rows with `count` normals each. Short loops overlap in the processor better than one long one."""
    fill_words(_put, rows, stride, count, seed, path, quad, way, ROUNDS)
    for pair in range(2):
        even, odd = offset(rows, 2 * pair * stride), offset(rows, (2 * pair + 1) * stride)
        deep = 0
        for i in many_side_by_side(count):
            even[i] = square = -2.0 * log_of_normal(one_to_two(to_bits(even[i])) - (1.0 - 2.0**-33))
            deep += square > DEEP_TAIL
        for i in range(count if deep else 0):
            if even[i] > DEEP_TAIL:
                even[i] = extended_square(seed, path, quad, way, i, pair, ROUNDS)
        for i in side_by_side(count):
            # The first bit turns the point half way round, the second mirrors it, and 30 give an angle within ±π/4.
            word = to_bits(odd[i])
            sine, cosine = small_sin_cos((one_to_two(word << _TWO_BITS) - (1.5 - 2.0**-31)) * (math.pi / 2))
            radius, mirrored = from_bits(to_bits(sqrt(even[i])) ^ (word & _SIGN)), word << _ONE_BIT >= _SIGN
            even[i], odd[i] = radius * where(mirrored, sine, cosine), radius * where(mirrored, cosine, sine)
