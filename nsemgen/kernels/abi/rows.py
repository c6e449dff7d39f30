"""The rows of a block.

All values of a block of paths live in one workspace. A row holds one quantity for each path, or lane, of the block.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

MOST_LANES = 256
# A distance of LEAST_STEADY or more is not in units of the noise. It is STEADY times the time to or from the barrier.
STEADY, LEAST_STEADY = 1e100, 1e19
STIFF = 4.0  # an inaccurate step that is this many times the fastest decay's time is tried as graded implicit substeps
SMALLEST_PIVOT = 0.25  # a substep's factors take none that is smaller: a mode would grow too fast for it


class Rows(NamedTuple, Generic[T]):
    """The groups of rows, in their order in the workspace. A group that a model does not need is empty."""

    # These go with a path from one step to the next.
    stopped_at: T  # the time at which the path stopped, or ∞
    distance: T  # how far it is from stopping or being absorbed, in units of the noise
    exits: T  # how many of its steps ended outside the box
    nonfinite_steps: T  # how many ended with a state infinite or NaN
    counters: T  # how many met each test that is counted
    gates: T  # whether a state is absorbed, the flags of events, and what times the next jump
    inputs: T  # the delayed states, which the driver fills before each step
    # Exact simulation: the path's time and its jumps in this step of the grid, and whether it has reached the end.
    elapsed: T
    jumps_made: T
    idle: T
    states: T
    # With the states, these are the outputs.
    observed: T
    # A step that may be split fills these.
    local_error: T  # over 1 if the step is too long; it goes roughly as the square of the length
    culprit: T  # the number of the state with the largest local error
    switch: T  # the first time inside the step at which the model switches, or ∞
    stiffness: T  # its length times the fastest rate of decay. A graded step puts here whether it went wrong
    unfit: T  # whether a cheap step cannot serve this lane, which must then take its fallback's
    # Jumps and events fill these.
    due: T  # the number, from 1, of an event that is due
    left: T  # whether they took the path out of the box
    instant: T  # their time
    # The driver fills these.
    parameters: T  # the model's, and then the scheme's settings
    normals: T  # stream by stream
    uniforms: T  # for a jump
    t: T  # the time at which the step starts
    h: T  # the step of the grid
    dt: T  # how far it is taken: h, or less inside a step of the grid
    # A graded step has these. Those with a row for each state come in the order in which its solves take the states.
    substep_start: T  # how long after the step's start the substep begins
    substep_length: T
    substep_theta: T  # ½ for the trapezoid rule, and 1 for implicit Euler
    substep_normals: T
    matrix: T  # I − θ k J where its factors have entries, and then those factors
    least_pivot: T
    mean_move: T  # k f, and then the solution, for the path that takes no noise
    path_move: T  # the same for the path itself
    noise_move: T  # the same for the noise
    miss: T  # what the linearised drift left out
    bend: T  # the kernel's own
    error: T  # of the mean so far
    handed_on: T  # the rest of what goes from one substep to the next
    # The sections of the same names fill these.
    constants: T
    timed: T
    # A value that outlives its loop, but not its section, waits here.
    scratch: T


class Span(NamedTuple):
    """Where a group of rows lies."""

    first: int
    size: int


def place(sizes: Iterable[int]) -> Rows[Span]:
    """Lay groups of these sizes one after another."""
    sizes = list(sizes)
    return Rows(*map(Span, accumulate([0, *sizes]), sizes))
