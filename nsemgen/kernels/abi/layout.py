"""What a model's generated code and the kernels agree on: the `Layout` of one program."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nsemgen.kernels.abi.rows import Rows, Span
from nsemgen.kernels.random.streams import Randomness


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
    pattern: Pattern = Pattern()  # of a graded step's matrix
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
        return self.rows.local_error.size > 0

    @property
    def stops(self) -> bool:
        """Whether paths may stop."""
        return self.rows.stopped_at.size > 0
