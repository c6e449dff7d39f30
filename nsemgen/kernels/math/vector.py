"""Elementary functions without branches or calls, so that a loop around them vectorises.

numba's wheels have no vector maths library, and one `math.exp` makes a whole loop scalar.
The polynomials are Chebyshev fits on the reduced ranges, made with `mpmath.chebyfit`. Arguments are reduced
as in Cody and Waite's Software Manual for the Elementary Functions (1980): ln 2 and π/2 come in several parts,
so that taking off a whole multiple loses no digit.
"""

import math

import numpy as np

from nsemgen.kernels.abi.primitives import (
    Row,
    called,
    copysign,
    fast_maximum,
    fast_minimum,
    floor,
    fma,
    from_bits,
    inlined,
    muladd,
    polynomial,
    side_by_side,
    to_bits,
    where,
)

INF, NAN = math.inf, math.nan
LARGEST_VECTOR_ANGLE = 1e9

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, and leaves that in the low bits
_BIASED_ROUNDER = _ROUNDER + 1023
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E = 1.4426950408889634
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_MANTISSA_BITS = np.uint64(52)
_MANTISSA = np.uint64(2**52 - 1)
_BITS_OF_2_52 = np.float64(2.0**52).view(np.uint64)
_BITS_OF_ROOT_HALF = np.float64(0.5**0.5).view(np.uint64)
_ROOT_HALF_TO_ONE = np.float64(1.0).view(np.uint64) - _BITS_OF_ROOT_HALF
_BIT_0, _BIT_1, _BIT_1_TO_SIGN = np.uint64(1), np.uint64(2), np.uint64(62)

# fmt: off
_EXP = (  # (exp(r) - 1 - r)/r², for |r| < ln(2)/2
    0.5, 0.1666666666666667, 0.04166666666666667, 0.008333333333326084, 0.0013888888888883711,
    0.0001984126987500228, 2.480158732567746e-05, 2.755725517000089e-06, 2.755727347871858e-07,
    2.5105312729622103e-08, 2.09147553258932e-09,
)
_ATANH = (  # (2 atanh(s)/s - 2)/s², in s², for |s| < 0.172
    0.666666666666667, 0.3999999999989889, 0.28571428626253836, 0.22222211089379496,
    0.1818289243253687, 0.15331611722055008, 0.14617807153417325,
)
_SIN = (  # (sin(r)/r - 1)/r², in r², for |r| < π/4
    -0.16666666666666666, 0.0083333333333307, -0.00019841269836385435, 2.7557315910939e-06,
    -2.5051092308431318e-08, 1.5915309183057952e-10,
)
_COS = (  # (cos(r) - 1)/r², in r²
    -0.5, 0.04166666666666663, -0.0013888888888879927, 2.4801587293040553e-05,
    -2.755731534181856e-07, 2.0875851505773207e-09, -1.1365942454032322e-11,
)
_BERNOULLI = (  # u/(exp(u) - 1) + u/2, in u², for |u| < 1
    1.0, 0.08333333333333214, -0.001388888888863708, 3.3068782866940805e-05,
    -8.267187811609438e-07, 2.0875050551640606e-08, -5.263829078984601e-10, 1.2104573089553648e-11,
)
_MILLS = (  # (m + 5) Φ(−m)/p(m), in (m − 5)/(m + 5), for m ≥ 0
    1.9280810471531566, -1.6678665951889602, 1.241547061574112, -0.785911075546513,
    0.41364471572283257, -0.17325473408858127, 0.052125502566804774, -0.00750328279751953,
    -0.001999963221976319, 0.001365858972460602, -0.00014882715858108018, -0.0001247347706242904,
    4.1797125108612746e-05, 9.972185047784481e-06, -6.911540871716396e-06, -8.312058543802341e-07,
    1.0518405364537404e-06, 9.084093631967981e-08, -1.4317350442869585e-07, -1.3040741682711164e-08,
    1.2401133980442927e-08, 1.3515990755087705e-09,
)
# fmt: on


@inlined
def _split_exp(x: float) -> tuple[float, float]:
    """k and p with exp(x) = 2^k (1 + p)."""
    k = muladd(x, _LOG2_E, _ROUNDER) - _ROUNDER
    r = muladd(k, -_LN2_LOW, muladd(k, -_LN2_HIGH, x))
    return k, muladd(r * r, polynomial(r, _EXP), r)


@inlined
def exp(x: float) -> float:
    """e^x."""
    k, p = _split_exp(fast_minimum(710.0, fast_maximum(-746.0, x)))
    # 2^k comes in two factors, so that overflow and subnormal results round as they should.
    half = muladd(k, 0.5, _BIASED_ROUNDER)
    first = from_bits(to_bits(half) << _MANTISSA_BITS)
    second = from_bits(to_bits(k - (half - _BIASED_ROUNDER) + _BIASED_ROUNDER) << _MANTISSA_BITS)
    return muladd(p, first, first) * second


@inlined
def expm1(x: float) -> float:
    """e^x - 1."""
    k, p = _split_exp(fast_minimum(710.0, fast_maximum(-40.0, x)))
    half_scale = from_bits(to_bits(k + (_BIASED_ROUNDER - 1.0)) << _MANTISSA_BITS)
    return where(abs(x) < 1e-17, x, 2.0 * muladd(p, half_scale, half_scale - 0.5))


@inlined
def _split_log(x: float) -> tuple[float, float, float]:
    """k, f and a small c with log(x) = k ln 2 + f + c, for a positive normal x."""
    bits = to_bits(x) + _ROOT_HALF_TO_ONE
    k = from_bits((bits >> _MANTISSA_BITS) | _BITS_OF_2_52) - (2.0**52 + 1023.0)
    f = from_bits((bits & _MANTISSA) + _BITS_OF_ROOT_HALF) - 1.0
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s), whose series has only odd terms
    square = s * s
    return k, f, s * muladd(square, polynomial(square, _ATANH), -f)


@inlined
def log_of_normal(x: float) -> float:
    """log(x), for an x known to be positive, finite and not subnormal."""
    k, f, c = _split_log(x)
    return muladd(k, _LN2_HIGH, f + muladd(k, _LN2_LOW, c))


@inlined
def _long_log(x: float) -> tuple[float, float]:
    """log(x), and what rounding took from it."""
    subnormal = x < 2.0**-1022
    k, f, c = _split_log(where(subnormal, x * 2.0**54, x))
    k -= where(subnormal, 54.0, 0.0)
    head = k * _LN2_HIGH + f
    tail = (k * _LN2_HIGH - head) + f + muladd(k, _LN2_LOW, c)
    total = head + tail
    special = where(x == 0.0, -INF, where(x > 0.0, x, NAN))
    return where((x > 0.0) & (x < INF), total, special), (head - total) + tail


@inlined
def log(x: float) -> float:
    """The natural logarithm."""
    return _long_log(x)[0]


@inlined
def log1p(x: float) -> float:
    """log(1 + x)."""
    y = 1.0 + x
    # The second term gives back what rounding 1 + x took (Goldberg, 1991).
    return log(y) + where((y > 0.0) & (y < INF), (x - (y - 1.0)) / y, 0.0)


@inlined
def power(x: float, y: float) -> float:
    """x^y. It is NaN for a negative x, unless y is whole."""
    high, low = _long_log(abs(x))
    exponent = y * high
    # exp magnifies an error in its argument by the argument's size, so the product's lost part is carried along.
    remainder = where(abs(exponent) < 750.0, fma(y, high, -exponent) + y * low, 0.0)
    size = where((y == 0.0) | (abs(x) == 1.0), 1.0, exp(exponent) * (1.0 + remainder))
    if_negative = where(floor(y) == y, where(floor(0.5 * y) == 0.5 * y, size, -size), NAN)
    return where(x < 0.0, if_negative, size)


@inlined
def tanh(x: float) -> float:
    """The hyperbolic tangent."""
    e = expm1(-2.0 * abs(x))
    return copysign(e / (2.0 + e), x)


@inlined
def cosh(x: float) -> float:
    """The hyperbolic cosine."""
    root = exp(0.5 * abs(x))
    return 0.5 * root * root + 0.5 / (root * root)


@inlined
def sinh(x: float) -> float:
    """The hyperbolic sine."""
    return tanh(x) * cosh(x)


@inlined
def over_expm1(u: float) -> float:
    """u/(e^u - 1)."""
    return where(u == 0.0, 1.0, u / expm1(u))


@inlined
def over_expm1_given(u: float, exponential: float) -> float:
    """The same, where e^u is at hand. Near 0 that would cancel, and the series takes over."""
    return where(abs(u) < 1.0, muladd(-0.5, u, polynomial(u * u, _BERNOULLI)), u / (exponential - 1.0))


@inlined
def mills_ratio(m: float) -> float:
    """Φ(−m)/p(m) for m ≥ 0, which stays ordinary where both of its parts underflow."""
    scale = 1.0 / (m + 5.0)
    return polynomial((m - 5.0) * scale, _MILLS) * scale


@inlined
def normal_tail(z: float) -> float:
    """Φ(−z)."""
    tail = mills_ratio(abs(z)) * exp(-0.5 * z * z) * (2.0 * math.pi) ** -0.5
    return where(z > 0.0, tail, 1.0 - tail)


@inlined
def least_normal_tail(z: float) -> float:
    """A cheap lower bound on Φ(−z), for z ≥ 0."""
    return 0.5 * (1.0 - 0.34 * z) ** 3


@inlined
def small_sin_cos(r: float) -> tuple[float, float]:
    """sin and cos, for |r| ≤ π/4."""
    square = r * r
    return r * muladd(square, polynomial(square, _SIN), 1.0), muladd(square, polynomial(square, _COS), 1.0)


@inlined
def turned_sine(x: float, quarter_turns: np.uint64) -> float:
    """sin(x + quarter_turns · π/2), for |x| up to LARGEST_VECTOR_ANGLE."""
    quarters = muladd(x, 2.0 / math.pi, _ROUNDER)
    k = _ROUNDER - quarters
    r = fma(k, _HALF_PI[2], fma(k, _HALF_PI[1], fma(k, _HALF_PI[0], x)))
    sine, cosine = small_sin_cos(where(k == 0.0, x, r))
    turns = to_bits(quarters) + quarter_turns
    return from_bits(to_bits(where((turns & _BIT_0) == _BIT_0, cosine, sine)) ^ ((turns & _BIT_1) << _BIT_1_TO_SIGN))


@inlined
def _wave_row(angles: Row, results: Row, lanes: int, quarter_turns: np.uint64) -> None:
    """The few angles past LARGEST_VECTOR_ANGLE go to the C library."""
    large = 0
    for i in side_by_side(lanes):
        large += abs(angles[i]) > LARGEST_VECTOR_ANGLE
        results[i] = turned_sine(angles[i], quarter_turns)
    for i in range(lanes if large else 0):
        if abs(angles[i]) > LARGEST_VECTOR_ANGLE:
            results[i] = math.cos(angles[i]) if quarter_turns else math.sin(angles[i])


@called
def sin_row(angles: Row, results: Row, lanes: int) -> None:
    """The sine of a row of values."""
    _wave_row(angles, results, lanes, np.uint64(0))


@called
def cos_row(angles: Row, results: Row, lanes: int) -> None:
    """The cosine of a row of values."""
    _wave_row(angles, results, lanes, np.uint64(1))
