"""A mending pass: replace a normal that would carry a path over a face by one of two values that fit."""

from numba import types

from nsemgen.kernels.job import JOB, Job
from nsemgen.kernels.layout import MOST_LANES
from nsemgen.kernels.primitives import (
    INTEGER,
    ROW,
    Row,
    fast_maximum,
    fast_minimum,
    floats_at,
    inlined,
    integers_at,
    offset,
    polynomial,
    where,
)
from nsemgen.kernels.vector_math import exp

# fmt: off
_MILLS = (  # (m + 5) Φ(−m)/p(m), in (m − 5)/(m + 5), for m ≥ 0; a Chebyshev fit, good to 1e-15
    1.9280810471531566, -1.6678665951889602, 1.241547061574112, -0.785911075546513,
    0.41364471572283257, -0.17325473408858127, 0.052125502566804774, -0.00750328279751953,
    -0.001999963221976319, 0.001365858972460602, -0.00014882715858108018, -0.0001247347706242904,
    4.1797125108612746e-05, 9.972185047784481e-06, -6.911540871716396e-06, -8.312058543802341e-07,
    1.0518405364537404e-06, 9.084093631967981e-08, -1.4317350442869585e-07, -1.3040741682711164e-08,
    1.2401133980442927e-08, 1.3515990755087705e-09,
)
# fmt: on


@inlined
def _mills_ratio(m: float) -> float:
    """Φ(−m)/p(m), which stays ordinary where both of its parts underflow."""
    scale = 1.0 / (m + 5.0)
    return polynomial((m - 5.0) * scale, _MILLS) * scale


@inlined
def _replacement(down: float, up: float, z: float) -> float:
    """One of two values that fit in [−down, up] and together have mean zero.

    They stand for the tail |z| > m. Values −m and `far` with mean zero have the variance m · far, and the
    tail's own is 1 + m/ratio, which gives `far`.
    """
    m, size = fast_minimum(down, up), abs(z)
    ratio = _mills_ratio(m)
    far = fast_minimum(fast_maximum(down, up), (ratio + m) / (ratio * m))
    roomy_side = where(up >= down, 1.0, -1.0)
    # Φ(−|z|) < 2 Φ(−m) m/(m + far), with both sides divided by p(m).
    deep = _mills_ratio(size) * exp(0.5 * (m - size) * (m + size)) * (m + far) < 2.0 * ratio * m
    return roomy_side * where(deep & (roomy_side * z > 0.0), far, -m)


FIT_TAILS_SIGNATURE = types.void(JOB, ROW, ROW, ROW, ROW, INTEGER)


def fit_tails(job: Job, down: Row, up: Row, z: Row, fitted: Row, lanes: int) -> None:
    """Copy `z` to `fitted`, replacing each value that is larger than the room on either side."""
    marked = 0
    for i in range(lanes):
        fitted[i] = z[i]
        marked += abs(z[i]) > fast_minimum(down[i], up[i])
    if marked == 0:
        return

    # Pack the marked lanes together, so that they too run in vector instructions.
    chosen, packed = integers_at(job.spare), offset(floats_at(job.spare), MOST_LANES)
    count = 0
    for i in range(lanes):
        chosen[count] = i
        count += abs(z[i]) > fast_minimum(down[i], up[i])
    for k in range(count):
        i = chosen[k]
        packed[k], packed[MOST_LANES + k], packed[2 * MOST_LANES + k] = down[i], up[i], z[i]
    for k in range(count):
        packed[k] = _replacement(packed[k], packed[MOST_LANES + k], packed[2 * MOST_LANES + k])
    for k in range(count):
        fitted[chosen[k]] = packed[k]
