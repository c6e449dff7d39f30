"""What a model's generated code and the kernels agree on: the rows of a block, and the sections of the code.

All values of a block of paths live in one workspace. A row holds one quantity for each path, or lane, of the block.
"""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any, Generic, NamedTuple, TypeVar

from nsemgen.kernels.random.streams import Randomness

T = TypeVar("T")

MOST_LANES = 256
# A distance of LEAST_STEADY or more is not in units of the noise. It is STEADY times the time to or from the barrier.
STEADY, LEAST_STEADY = 1e100, 1e19
STIFF = 4.0  # a rough step that is this many times the fastest decay's time is tried as a ladder of implicit rungs
SMALLEST_PIVOT = 0.25  # a rung's factors take none that is smaller: a mode would grow too fast for it
# The programs that a model may have: its scheme's own step; the cheapest; the scheme's with no tests of the local
# error; and the linearly implicit one.
MAIN, CHEAP, FIXED, STIFF_STEP = "main", "cheap", "fixed", "stiff"
# Each section is compiled as a list of stages, which run in order.
RUNG_SECTIONS = ("mount", "linearise", "kick", "settle")
SECTIONS = ("step", "constants", "timed", "start", "stop", "observe", "cascade", "renew", "rate", *RUNG_SECTIONS)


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
    roughness: T  # over 1 if the step is too long; it goes roughly as the square of the length
    culprit: T  # the number of the roughest state
    switch: T  # the first time inside the step at which the model switches, or ∞
    stiffness: T  # its length times the fastest rate of decay. A ladder puts here whether it went wrong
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
    # A ladder has these. Those with a row for each state come in the order in which its solves take the states.
    rung_start: T  # how long after the step's start the rung begins
    rung_length: T
    rung_theta: T  # ½ for the trapezoid rule, and 1 for implicit Euler
    rung_normals: T
    matrix: T  # I − θ k J where its factors have entries, and then those factors
    least_pivot: T
    mean_move: T  # k f, and then the solution, for the path that takes no noise
    path_move: T  # the same for the path itself
    kick: T  # the same for the noise
    miss: T  # what the linearised drift left out
    bend: T  # the kernel's own
    error: T  # of the mean so far
    climbers: T  # the rest of what goes from one rung to the next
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


class Kernel(NamedTuple):
    """A function that is compiled on its own and called by its address. Its signature is FUNCTION_SIGNATURE."""

    module: str
    function: str
    in_python: bool = False  # if so, it is not compiled, and has its address already

    def found_in(self, names: Mapping[str, Any]) -> tuple[Any, Any]:
        """The function and its signature, among a module's names."""
        return names[self.function], names[f"{self.function.upper()}_SIGNATURE"]


class Pattern(NamedTuple):
    """A sparse LU in numbers of rows. The first entries of the matrix are its pivots, in their order.

    `factor` has for each pivot how many entries lie below it and how many updates follow; those entries; and each
    update's target, left and upper entry. `forward` and `backward` have for each state how many terms it has, and
    each term's entry and state.
    """

    factor: tuple[int, ...] = ()
    forward: tuple[int, ...] = ()
    backward: tuple[int, ...] = ()


class Network(NamedTuple):
    """A large network of jumps. A float is given by its bits.

    `formulas` says where each rate's `operands` begin, and then any stop condition's: the number of its stage in the
    section "rate", and its places and numbers. `jumps` says where each jump's `effects` begin: how many states it
    changes, and where they end; each state's number, its change, and the grains in its unit or 0; and the formulas
    that read those states.
    """

    formulas: tuple[int, ...] = ()
    operands: tuple[int, ...] = ()
    jumps: tuple[int, ...] = ()
    effects: tuple[int, ...] = ()


class Layout(NamedTuple):
    """All that the driver must know about one model's code."""

    lanes: int  # the most in a block
    stride: int  # from one row to the next
    rows: Rows[Span]
    draws: tuple[int, ...]  # how many normals a step takes from each stream
    kernels: tuple[Kernel, ...]  # those that the stages call
    cost: int  # roughly, the instructions in a step
    randomness: Randomness
    doubts: tuple[str, ...]  # for each of the last counters, how the warning "3% of the steps ..." goes on
    events: tuple[str, ...]  # the words that name each
    is_exact: bool  # whether the step is one jump
    pattern: Pattern = Pattern()  # of a ladder's matrix
    network: Network = Network()

    @property
    def outputs(self) -> int:
        """How many values of a path are saved at one time."""
        return self.rows.states.size + self.rows.observed.size

    @property
    def calls_python(self) -> bool:
        """Whether a stage does."""
        return any(kernel.in_python for kernel in self.kernels)

    @property
    def refines(self) -> bool:
        """Whether a step may mark lanes for more work."""
        return self.rows.distance.size > 0 or self.splits

    @property
    def splits(self) -> bool:
        """Whether a step may be split."""
        return self.rows.roughness.size > 0

    @property
    def stops(self) -> bool:
        """Whether paths may stop."""
        return self.rows.stopped_at.size > 0
