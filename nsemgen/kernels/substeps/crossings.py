"""Find when a path first meets its stop condition, inside a step that has been taken.

The step gives the distance to the barrier at its ends, in units of the noise. Between two such points the path is
taken for a Brownian bridge. A cell that it may well have crossed is halved, along the Brownian path on which saved
times lie too. A cell that is short or hardly suspect is settled by the bridge's own laws.
"""

import math

import numpy as np

from nsemgen.kernels.abi.job import Job
from nsemgen.kernels.abi.primitives import inlined, leading_zeros, sqrt
from nsemgen.kernels.abi.rows import LEAST_STEADY, STEADY
from nsemgen.kernels.random.normals import ROUNDS, philox
from nsemgen.kernels.random.streams import CROSSINGS, SEARCH_DEPTH
from nsemgen.kernels.substeps.substeppers import CROSSED, SEARCHING, SETTLED, Substepper

# A bridge from distance a to distance b in a time dt crosses with the chance exp(−2 a b/dt).
UNSEEN = 12.0  # past this a b/dt, the chance is too small for a draw of 32 bits to meet
_SUSPECT = 3.0
_PLAINLY_CLEAR = 1.001 * math.exp(-2.0 * _SUSPECT)
_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)  # each draw in a step has a key of its own


@inlined
def _uniforms(job: Job, identity: int, draw: int) -> tuple[float, float, float, float]:
    key = job.noise.seed + np.uint64(draw) * _KEY_STEP
    a, b, c, d = philox(np.uint64(identity + CROSSINGS), np.uint64(job.step.number), key, ROUNDS)
    unit, half = 2.0**-64, 2.0**-33
    return a * unit + half, b * unit + half, c * unit + half, d * unit + half


@inlined
def _share_before_crossing(before: float, after: float, dt: float, normal: float, uniform: float) -> float:
    """How far into its time a bridge that crosses first does so.

    The time before over the time after is inverse Gaussian, drawn as by Michael, Schucany and Haas (1976).
    """
    spread = normal * normal * dt / before
    root = after + 0.5 * spread + sqrt(spread * (after + 0.25 * spread))
    if uniform * (root + after) < after:
        root = after * (after / root)
    return before / (before + root)


@inlined
def changes_kind(before: float, after: float) -> bool:
    """Whether noise begins or ceases to matter between two distances, as it may in "a and b"."""
    return (before < LEAST_STEADY) != (after < LEAST_STEADY)


@inlined
def _steady_share(until: float, since: float) -> float:
    """The same for a crossing that no noise made, from the times to it and since it, as shares of the cell."""
    if until > 0.0 and abs(until + since - 1.0) < 0.01:  # both speak of one barrier
        return until / (until + since)
    return max(1.0 - since, 0.0) if since < 1.5 else 1.0


@inlined
def has_cleared(job: Job, identity: int, before: float, after: float) -> bool:
    """Whether the search would pass a whole step at its first draw, as it does most that are near a barrier."""
    if not (after > 0.0 and before * after / job.step.length >= _SUSPECT) or changes_kind(before, after):
        return False
    return _uniforms(job, identity, 1)[0] > _PLAINLY_CLEAR


@inlined
def search(job: Job, substepper: Substepper) -> None:
    """Go on through the cells, until the substepper needs a new point, stops, or has cleared its step."""
    if job.noise.search_depth == 0:  # a leap meets a barrier only at its end
        substepper.crossed_at = min(substepper.rights[0], 0.0)
        substepper.mode, substepper.target = CROSSED if substepper.rights[0] <= 0.0 else SETTLED, substepper.end
        return
    length = substepper.end - substepper.start
    # A time saved inside the last cell does not see the barrier, so that cell stays short beside the run so far.
    noisy_depth = max(job.noise.search_depth, SEARCH_DEPTH - 2 * (63 - leading_zeros(job.step.number + 1)))
    while True:
        right, width = substepper.rights[substepper.level], length / (1 << substepper.level)
        dt = width * job.step.length
        margin = substepper.left * right / dt
        depth = noisy_depth if max(substepper.left, abs(right)) < LEAST_STEADY else SEARCH_DEPTH
        if (margin < _SUSPECT or changes_kind(substepper.left, right)) and substepper.level < depth:
            substepper.cell, substepper.level = 2 * substepper.cell, substepper.level + 1
            substepper.mode, substepper.target = SEARCHING, substepper.start + (substepper.cell + 1) * (0.5 * width)
            return
        if margin < UNSEEN:
            substepper.draws += 1
            chance, radius, angle, choice = _uniforms(job, substepper.identity, substepper.draws)
            substepper.crossed_at = min(right, 0.0)
            if right <= 0.0 or chance < math.exp(-2.0 * margin):
                normal = sqrt(-2.0 * math.log(radius)) * math.cos(math.pi * angle)
                share = _share_before_crossing(substepper.left, abs(right), dt, normal, choice)
                if right <= -LEAST_STEADY:
                    share = _steady_share(
                        (substepper.left >= LEAST_STEADY) * substepper.left / (STEADY * dt), -right / (STEADY * dt)
                    )
                substepper.mode, substepper.target = (
                    CROSSED,
                    min(substepper.start + (substepper.cell + share) * width, substepper.end),
                )
                levels = substepper.depth + SEARCH_DEPTH + 1  # the finer ones would only be undone on the barrier
                if substepper.start * (1 << levels) == math.floor(substepper.start * (1 << levels)):
                    substepper.most_levels = min(substepper.most_levels, levels)
                return
        substepper.left = right
        while substepper.cell & 1:
            substepper.cell, substepper.level = substepper.cell >> 1, substepper.level - 1
        if substepper.level == 0:
            substepper.mode = SETTLED
            return
        substepper.cell += 1
        substepper.rights[substepper.level] = substepper.rights[substepper.level - 1]
