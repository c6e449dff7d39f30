"""The one table of random streams.

A number is counted by its path, its stream and its place in that stream, so no result depends on a neighbour.
Every seeded result depends on this table: a new source of noise goes at its end.
"""

from itertools import accumulate

STREAM_STEP = 2**40  # path + STREAM_STEP · stream is the first half of a counter
BRIDGE_DEPTH = 20  # times closer together than h / 2^BRIDGE_DEPTH share their last normal
COARSE_DEPTH = 8  # the same for a scheme with a coarse bridge, as long as no two saved times are that close

# Each source, with how many streams it takes.
SOURCES = {
    "steps": 1,  # number step · d + channel drives a step
    "crossings": 1,  # whether and when a path met its stop condition between grid points
    "bridge": 2 ** (BRIDGE_DEPTH + 1) - 1,  # one for each midpoint, as a step is halved again and again
    "jumps": 1,  # when a jump comes, which it is, and its sizes
}

# What is added to a path's number to reach each source's first stream.
OFFSETS = dict(zip(SOURCES, (STREAM_STEP * first for first in accumulate([0, *SOURCES.values()])), strict=False))
CROSSINGS, BRIDGE, JUMPS = OFFSETS["crossings"], OFFSETS["bridge"], OFFSETS["jumps"]

# Under this seed, a path whose increments are given draws by a hash of them, and not by its number.
SEED_FROM_INCREMENTS = 2**63 + 0x6457
