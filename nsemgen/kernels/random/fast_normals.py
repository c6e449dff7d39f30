"""The cheaper generator: seven rounds of Philox, and the transform in single precision, eight numbers at a time.

Seven rounds pass BigCrush, as Philox's authors report, and 32 random bits hold no more than a single can use. Counters
and words mean what they do in `normals`, and the deep tail is the same: it is worked out again in double precision.
"""

import math

import numpy as np

from nsemgen.kernels.abi.primitives import (
    Row,
    inlined,
    many_side_by_side,
    offset,
    polynomial,
    room_for_singles,
    side_by_side,
    single_from_bits,
    single_muladd,
    single_sqrt,
    single_to_bits,
    single_where,
    sqrt,
)
from nsemgen.kernels.abi.rows import MOST_LANES
from nsemgen.kernels.random.normals import DEEP_TAIL, FILL_NORMALS_SIGNATURE, Words, extended_square, fill_words

FAST_ROUNDS = 7
# Chebyshev fits: −2 log(1 + f)/f for √½ < 1 + f < √2; and in r², for |r| < π/4, sin(r)/r and cos(r).
# fmt: off
_SINGLE_LOG = tuple(np.array([
    -1.99999995, 0.999999928, -0.666683866, 0.500027044, -0.399118667, 0.331559858, -0.299548026, 0.285385164,
    -0.170666262,
], np.float32))
# fmt: on
_SINGLE_SIN = tuple(np.array([0.999999997, -0.166666507, 0.00833203579, -0.000195039043], np.float32))
_SINGLE_COS = tuple(np.array([0.999999972, -0.499998564, 0.0416550149, -0.00135857793], np.float32))
_SINGLE_ONE, _LESS_LN4 = np.array([1.0, -math.log(4.0)], np.float32)
# The first two take 31 bits to a number that even rounding leaves inside (0, 1).
_UNIT, _HALF_UNIT, _TURN, _HALF_TURN = np.array(
    [2**-31 - 2**-55, 2**-32, math.pi * 2**-33, math.pi * 2**-32], np.float32
)
_SINGLE_ROOT_HALF = np.float32(0.5**0.5).view(np.uint32)
_ONE_PLACE, _TWO_PLACES, _HIGH_WORD = np.array([1, 2, 32], np.uint32)
_FRACTION, _FIRST_BIT = np.array([2**23 - 1, 2**31], np.uint32)
_NEARLY_DEEP = np.float32(DEEP_TAIL - 1e-4)


@inlined
def _single_square(word: np.uint32) -> np.float32:
    """−2 log of the uniform number that a word stands for."""
    uniform = single_muladd(np.float32(np.int32(word >> _ONE_PLACE)), _UNIT, _HALF_UNIT)
    bits = np.uint32(single_to_bits(uniform) - _SINGLE_ROOT_HALF)
    f = single_from_bits(np.uint32((bits & _FRACTION) + _SINGLE_ROOT_HALF)) - _SINGLE_ONE
    return single_muladd(np.float32(np.int32(np.int32(bits) >> 23)), _LESS_LN4, f * polynomial(f, _SINGLE_LOG))


@inlined
def _single_pair(radius: np.float32, word: np.uint32) -> tuple[np.float32, np.float32]:
    """The first bit turns the point half way round, the second mirrors it, and 30 give an angle within ±π/4."""
    angle = single_muladd(np.float32(np.int32((word << _TWO_PLACES) ^ _FIRST_BIT)), _TURN, _HALF_TURN)
    signed, square = single_from_bits(np.uint32(single_to_bits(radius) ^ (word & _FIRST_BIT))), angle * angle
    sine, cosine = signed * angle * polynomial(square, _SINGLE_SIN), signed * polynomial(square, _SINGLE_COS)
    mirrored = np.int32(word << _ONE_PLACE) < 0
    return single_where(mirrored, sine, cosine), single_where(mirrored, cosine, sine)


@inlined
def _put_singles(room: Row, stride: int, i: int, words: Words) -> None:
    for k in (0, 1, 2, 3):
        room[k * stride + i] = single_from_bits(np.uint32(words[k] >> _HIGH_WORD))


FILL_FAST_NORMALS_SIGNATURE = FILL_NORMALS_SIGNATURE


def fill_fast_normals(rows: Row, stride: int, count: int, seed: np.uint64, path: int, quad: int, way: int) -> None:
    """As `fill_normals`, for a count of at most MOST_LANES."""
    room = room_for_singles()
    fill_words(_put_singles, room, np.int64(MOST_LANES), count, seed, path, quad, way, FAST_ROUNDS)
    for pair in range(2):
        even, odd, first = offset(rows, 2 * pair * stride), offset(rows, (2 * pair + 1) * stride), 2 * pair * MOST_LANES
        deep = 0
        for i in many_side_by_side(count):
            square = _single_square(single_to_bits(room[first + i]))
            room[first + i] = single_sqrt(square)
            deep += square > _NEARLY_DEEP
        for i in side_by_side(count):
            even[i], odd[i] = _single_pair(room[first + i], single_to_bits(room[first + MOST_LANES + i]))
        for i in range(count if deep else 0):
            square = even[i] * even[i] + odd[i] * odd[i]
            if square > DEEP_TAIL:
                scale = sqrt(extended_square(seed, path, quad, way, i, pair, FAST_ROUNDS) / square)
                even[i], odd[i] = scale * even[i], scale * odd[i]
