"""The one table of random streams.

A number is counted by its path, its stream and its place in that stream, so no result depends on a neighbour.
Every seeded result depends on this table: a new source of noise goes at its end.
"""

from itertools import accumulate
from typing import NamedTuple

STREAM_STEP = 2**40  # path + STREAM_STEP · stream is the first half of a counter
BRIDGE_DEPTH = 20  # times closer together than h / 2^BRIDGE_DEPTH share their last normal
_COARSE_DEPTH = 8
SEARCH_DEPTH, _COARSE_SEARCH = 8, 2  # how often a step is halved in the search for a crossing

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


class Randomness(NamedTuple):
    """The savings that a scheme makes on random numbers. Each changes its seeded paths."""

    is_fast: bool = False  # the cheaper generator
    coarse_bridge: bool = False
    has_flat_barrier: bool = False  # one alone, whose crossing in a cell the bridge's own laws settle
    leaps: bool = False  # whether the noise gives whole numbers, so that a step has no path inside it

    def save_depth(self, closest: float) -> int:
        """How many levels of the bridge a saved time takes, if two lie as close as this share of a step."""
        return _COARSE_DEPTH if self.coarse_bridge and closest >= 2.0**-_COARSE_DEPTH else BRIDGE_DEPTH

    @property
    def search_depth(self) -> int:
        """How far the search goes at the least, late in a run, for a barrier that noise crosses; 0 for no search."""
        if self.leaps:
            return 0
        return _COARSE_SEARCH if self.coarse_bridge and self.has_flat_barrier else SEARCH_DEPTH

    def shares_quads(self, channels: int) -> bool:
        """Whether four paths share a counter on the bridge."""
        return self.coarse_bridge and channels == 1
