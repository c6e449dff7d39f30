"""What a range of paths adds up to, and how two ranges merge."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nsemgen.errors import TOO_LARGE_TO_COUNT, ModelError, percent
from nsemgen.results.reducers.base import Reducer

_UNRESOLVED = 1e-3  # a share of the steps, or of the paths, that matters


@dataclass(slots=True)
class Tally:
    """Counts and summaries over some paths."""

    paths: int
    exits: int
    nonfinite: int
    first_nonfinite: float  # the earliest time at which a path was not finite, or ∞
    live_steps: int  # the steps of the grid that paths took before they stopped
    extra_steps: int  # how many more they took by splitting those
    trials: int  # the steps that substeppers tried, for splits and for searches
    implicit_steps: int  # of all their graded steps
    fallbacks: int  # the cheap steps that were taken again as matched ones
    unresolved: np.ndarray | None  # for each state, how many of the grid's steps stayed inaccurate on its account
    spoilt: int  # in how many a step that stayed inaccurate moved a state by much
    counts: np.ndarray  # of steps, for each of the scheme's counters, and then for each of the layout's doubts
    reduced: tuple[Reducer, ...]  # of the outputs
    stop_times: Reducer | None

    def __sizeof__(self) -> int:
        return sum(reducer.cells.nbytes for reducer in self.reduced)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.paths + other.paths,
            self.exits + other.exits,
            self.nonfinite + other.nonfinite,
            min(self.first_nonfinite, other.first_nonfinite),
            self.live_steps + other.live_steps,
            self.extra_steps + other.extra_steps,
            self.trials + other.trials,
            self.implicit_steps + other.implicit_steps,
            self.fallbacks + other.fallbacks,
            None if self.unresolved is None else self.unresolved + other.unresolved,
            self.spoilt + other.spoilt,
            self.counts + other.counts,
            tuple(ours.merge(theirs) for ours, theirs in zip(self.reduced, other.reduced, strict=True)),
            self.stop_times and other.stop_times and self.stop_times.merge(other.stop_times),
        )

    @property
    def unresolved_share(self) -> float:
        """The share of the steps, by their length, that stayed inaccurate."""
        return 0.0 if self.unresolved is None else float(self.unresolved.sum()) / max(self.live_steps, 1)

    @property
    def is_unresolved(self) -> bool:
        """Whether enough of them did to matter."""
        return max(self.unresolved_share, self.spoilt / self.paths) > _UNRESOLVED

    def troubles(self, states: Sequence[str], doubts: Sequence[str]) -> dict[str, str]:
        """A sentence for each kind of trouble that these paths had. One that leaves no result is raised."""
        if TOO_LARGE_TO_COUNT in doubts and self.counts[doubts.index(TOO_LARGE_TO_COUNT) - len(doubts)]:
            raise ModelError(TOO_LARGE_TO_COUNT)
        found = {}
        if self.exits:
            found["exits"] = f"{self.exits:,} of {self.paths:,} paths left the box. Nothing was clipped."
        if self.nonfinite:
            found["nonfinite"] = (
                f"{self.nonfinite:,} of {self.paths:,} paths stopped being finite, the first at "
                f"t = {self.first_nonfinite:.10g}. They stay in the results as inf or NaN."
            )
        if self.unresolved is not None and self.is_unresolved:
            found["unresolved"] = (
                f"The state {states[int(self.unresolved.argmax())]} changes too fast to follow, even in the shortest "
                f"steps allowed ({percent(self.unresolved_share)} of the run), so the results may be wrong. "
                "Use a smaller h, and check that the model does not explode or chatter."
            )
        for k, doubt in enumerate(doubts, -len(doubts)):
            if self.counts[k]:
                found[doubt] = f"{percent(self.counts[k] / (self.live_steps + self.extra_steps))} of the steps {doubt}"
        return found


def total(tallies: Iterable[Tally]) -> Tally:
    """The sum, along a fixed binary tree. Summing aligned runs of 2^k first gives the same bits."""
    stack: list[Tally] = []
    for count, tally in enumerate(tallies, 1):
        while count % 2 == 0:
            tally, count = stack.pop() + tally, count // 2
        stack.append(tally)
    result = stack.pop()
    while stack:
        result = stack.pop() + result
    return result
