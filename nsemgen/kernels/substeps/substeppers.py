"""The record of a path on its way through one step of the grid. Places in that step run from 0 to 1."""

import math
from typing import Any

import numpy as np
from numba import from_dtype

from nsemgen.kernels.abi.job import Job, row
from nsemgen.kernels.abi.primitives import Row, at_address, floats_at, inlined, integers_at, offset, to_bits
from nsemgen.kernels.random.streams import BRIDGE_DEPTH, SEARCH_DEPTH, SEED_FROM_INCREMENTS, STREAM_STEP

Substepper = Any  # one record of SUBSTEPPER_DTYPE

_MIXER, _HIGHEST_BIT = np.uint64(0xD1342543DE82EF95), np.uint64(2**63)
_STIFF_DEPTH = 44  # a stiff transient may be far shorter than the bridge's finest cell
# What a substepper waits for: nothing, a step, a point of the search, a round in which to try the point
# at which it stops, that point, or a round in which to try a step.
SETTLED, STEPPING, SEARCHING, CROSSED, STOPPING, UNTRIED = np.arange(6, dtype=np.int64)

SUBSTEPPER_DTYPE: Any = np.dtype(
    [
        # Its lane in the block, the number under which it draws, and what it waits for.
        *((name, "i8") for name in ("lane", "identity", "mode")),
        # Its latest step runs from `start`, at `time`, to `end`. The block's rows are at the end, and
        # `job.memory.before` holds those at the start. The next trial goes from the start to `target`.
        *((name, "f8") for name in ("start", "time", "end", "target")),
        # Splitting: the next switch in time, as a place and a time; how often the step is halved, and may be;
        # how many steps were taken, and how many of them were hopelessly inaccurate.
        *((name, "f8") for name in ("cut", "cut_time")),
        *((name, "i8") for name in ("depth", "most_depth", "steps", "hopeless", "doubted")),
        # The bridge: the leaf whose ancestors' normals are at hand, how many are, and how many a trial
        # uses and may use. The last level stands for all the finer ones.
        *((name, "i8") for name in ("leaf", "known_levels", "levels", "most_levels", "last_level")),
        # The search: which cell of which level it is in, how many numbers it drew, and distances to the barrier
        # at that cell's left end and at the right ends of the cells that hold it.
        *((name, "i8") for name in ("cell", "level", "draws")),
        ("left", "f8"),
        ("crossed_at", "f8"),  # the distance that showed a crossing, which tells whether noise made it
        # Transitions: how many it has made, where the last was, how many in a row came close or bounced; its event.
        *((name, "i8") for name in ("transitions", "crowd", "bounces", "culprit")),
        ("last_transition", "f8"),
        ("rights", "f8", (SEARCH_DEPTH + 1,)),
    ],
    align=True,
)
_SUBSTEPPER_BYTES = SUBSTEPPER_DTYPE.itemsize
_substepper_at = at_address(from_dtype(SUBSTEPPER_DTYPE))

# After its record a substepper has vectors. These have a value for each channel: the Brownian path at its start, end
# and target, and then a normal for each level of the bridge.
AT_START, AT_END, AT_TARGET, FIRST_LEVEL = np.arange(4, dtype=np.int64)
_CHANNEL_VECTORS = int(FIRST_LEVEL) + BRIDGE_DEPTH + 1
# These have one for each state: its largest size, at the start or since
# a step stayed inaccurate, and its largest move in such a step.
LARGEST_SIZE, DOUBTFUL_MOVE = np.arange(2, dtype=np.int64)


def substepper_bytes(channels: int, states: int) -> int:
    """The memory that one substepper takes."""
    return int(_SUBSTEPPER_BYTES + 8 * (_CHANNEL_VECTORS * channels + 2 * states))


@inlined
def substepper_of(job: Job, lane: int) -> Substepper:
    """The substepper of one lane of the block."""
    return _substepper_at(job.memory.substeppers + lane * job.memory.substepper_bytes)


@inlined
def by_channel(job: Job, substepper: Substepper, vector: int) -> Row:
    """One of a substepper's vectors over the channels."""
    return offset(
        floats_at(job.memory.substeppers + substepper.lane * job.memory.substepper_bytes + _SUBSTEPPER_BYTES),
        vector * job.channels,
    )


@inlined
def by_state(job: Job, substepper: Substepper, vector: int) -> Row:
    """One of a substepper's vectors over the states."""
    return offset(by_channel(job, substepper, np.int64(_CHANNEL_VECTORS)), vector * job.size.states)


@inlined
def use_levels(substepper: Substepper, last: int) -> None:
    """Have the substepper's trials use the bridge down to this level."""
    substepper.most_levels, substepper.last_level = last + 1, last


@inlined
def begin_walk(job: Job, lane: int, identity: int) -> Substepper:
    """The substepper of a lane that has just taken the whole step."""
    substepper = substepper_of(job, lane)
    substepper.lane, substepper.identity, substepper.mode = lane, identity, SETTLED
    substepper.start, substepper.time, substepper.end, substepper.target, substepper.cut = (
        0.0,
        job.step.time,
        1.0,
        1.0,
        math.inf,
    )
    substepper.depth = substepper.steps = substepper.hopeless = substepper.doubted = substepper.leaf = (
        substepper.known_levels
    ) = 0
    substepper.most_depth = _STIFF_DEPTH if job.size.stiffness else BRIDGE_DEPTH
    substepper.draws = substepper.crowd = substepper.bounces = 0
    substepper.last_transition = -1.0
    use_levels(substepper, np.int64(BRIDGE_DEPTH))
    for channel in range(job.channels):
        by_channel(job, substepper, AT_START)[channel] = 0.0
    for k in range(job.size.states):
        by_state(job, substepper, LARGEST_SIZE)[k] = abs(
            floats_at(job.memory.before)[(job.first.states + k) * job.stride + lane]
        )
    return substepper


@inlined
def identity_of(job: Job, lane: int) -> int:
    """The number under which a path draws inside a step: its own, or a hash of the increments that it was given."""
    if job.block.unpacked:
        return int(integers_at(job.memory.order)[lane])
    if not (job.noise.increments and job.noise.seed == np.uint64(SEED_FROM_INCREMENTS)):
        return int(job.paths.first + job.block.start + lane)
    mixed = np.uint64(0)
    for channel in range(job.channels):
        mixed = (mixed ^ (mixed >> np.uint64(32)) ^ to_bits(row(job, job.first.normals + channel)[lane] + 0.0)) * _MIXER
    return int(np.int64(((mixed ^ (mixed >> np.uint64(32))) * _MIXER) >> np.uint64(24)) & (STREAM_STEP - 1))


@inlined
def private_counter(identity: int, first: float, second: float) -> int:
    """A counter for one path and two numbers that name a piece of it. Its top bit keeps it off every stream."""
    mixed = np.uint64(identity) * _MIXER
    for part in (first, second):
        mixed = (mixed ^ (mixed >> np.uint64(32)) ^ to_bits(part)) * _MIXER
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER
    return int(np.int64(mixed | _HIGHEST_BIT))
