"""Metropolis-Hastings chains. With a particle filter's likelihood they are pseudo-marginal, and still exact."""

from __future__ import annotations

import math
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nsemgen.ensemble.executors import check_release, submitter
from nsemgen.ensemble.threads import in_turn
from nsemgen.studies.fitting.method import Method, Score, side_by_side
from nsemgen.studies.posterior.priors import Space
from nsemgen.studies.posterior.proposal import Mixture
from nsemgen.version import __version__

BLOCK = 50  # iterations, whose random numbers depend only on the seed, the chain and the block
_REMOTE_TURNS = 16  # so that an executor's chains show progress, and can be interrupted


class Position(NamedTuple):
    """Where a chain is. `seed` is that of the pass that gave its likelihood, which must never be drawn again."""

    point: np.ndarray
    loglik: float
    seed: int
    doubts: tuple[str, ...] = ()


class Transition(NamedTuple):
    """The Markov kernel. A share of its proposals come from the mixture, and the others are a random walk's."""

    method: Method
    space: Space
    mixture: Mixture
    independent_share: float

    def score(self, row: np.ndarray, seed: int) -> Score:
        """The likelihood of a row of parameters, which is 0 where the model is not valid."""
        values = self.space.named(row)
        return Score(-math.inf) if self.method.fault(values) else self.method.score(values, seed)


@dataclass
class Record:
    """Every iteration of one chain. `doubts` counts its positions, and `unknown` the proposals with no likelihood."""

    position: Position
    points: list[np.ndarray] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)
    proposed: int = 0  # from the mixture
    accepted: int = 0
    doubts: Counter[str] = field(default_factory=Counter)
    unknown: Counter[str] = field(default_factory=Counter)

    def extend(self, later: Record) -> None:
        """Add the iterations that came next."""
        self.position, self.proposed = later.position, self.proposed + later.proposed
        self.accepted += later.accepted
        self.doubts += later.doubts
        self.unknown += later.unknown
        self.seeds += later.seeds
        self.points += later.points


def _advance(
    transition: Transition,
    position: Position,
    keys: Sequence[Sequence[int]],
    release: str = __version__,
    is_cancelled: Callable[[], bool] = bool,
) -> Record:
    """A block for each key."""
    check_release(__version__, release)
    space, mixture, record = transition.space, transition.mixture, Record(position)
    for key in keys:
        generator = np.random.default_rng(key)
        points = np.vstack([mixture.sample(BLOCK, generator), position.point])
        steps, are_independent = mixture.steps(BLOCK, generator), generator.random(BLOCK) < transition.independent_share
        seeds, margins = generator.integers(2**63, size=BLOCK).tolist(), generator.exponential(size=BLOCK).tolist()
        rows, proposals = space.values(points), mixture.log_density(points)
        priors = space.log_prior(points, rows)
        prior, proposal = priors[-1], proposals[-1]
        for k, is_independent in enumerate(are_independent.tolist()):
            if is_cancelled():
                return record
            if not is_independent:
                points[k] = position.point + steps[k]
                rows[k] = space.values(points[k : k + 1])[0]
                priors[k] = space.log_prior(points[k : k + 1], rows[k : k + 1])[0]
            score = transition.score(rows[k], seeds[k]) if priors[k] > -math.inf else Score(-math.inf)
            gain = score.value - position.loglik + priors[k] - prior + is_independent * (proposal - proposals[k])
            if gain > -margins[k]:
                position, prior = Position(points[k], score.value, seeds[k], score.doubts), priors[k]
                proposal = proposals[k] if is_independent else mixture.log_density(points[k : k + 1])[0]
                record.accepted += is_independent
            if score.is_unknown:
                record.unknown[score.fault] += 1
            if position.doubts:
                record.doubts[position.doubts[0]] += 1
            record.position, record.proposed = position, record.proposed + is_independent
            record.points.append(position.point)
            record.seeds.append(position.seed)
    return record


class Chains:
    """`records` grow as the chains run, so an interruption loses little."""

    def __init__(self, seed: int, threads: int, executor: Any, tick: Callable[[int], None]) -> None:
        self._seed, self._threads, self._executor, self._tick, self._blocks = seed, threads, executor, tick, 0
        self.records: list[Record] = []

    def run(self, transition: Transition, positions: Sequence[Position], iterations: int) -> None:
        """Start new records, of at least so many iterations."""
        self.records = [Record(position) for position in positions]
        self.go_on(transition, iterations)

    def points(self, thinning: int = 1) -> np.ndarray:
        """(chains, draws, parameters), of every so many iterations."""
        length = min(len(each.points) for each in self.records)
        return np.array([each.points[thinning - 1 : length : thinning] for each in self.records])

    def go_on(self, transition: Transition, iterations: int) -> None:
        """Add at least so many to the records."""
        blocks = -(-iterations // BLOCK)
        first, self._blocks = self._blocks, self._blocks + blocks
        stride = 1 if self._executor is None else -(-blocks // _REMOTE_TURNS)
        for start in range(first, self._blocks, stride):
            numbers = range(start, min(start + stride, self._blocks))
            work = [
                (transition, record.position, [(self._seed, 2 + chain, number) for number in numbers])
                for chain, record in enumerate(self.records)
            ]
            for record, later in zip(self.records, self._results(work), strict=True):
                record.extend(later)
            self._tick(BLOCK * len(numbers) * len(work))

    def _results(self, work: list[tuple[Transition, Position, Any]]) -> list[Record]:
        if self._executor is not None:
            return self._remotely(work)
        if work[0][0].method.is_brief:  # threads would only wait for the interpreter
            return [_advance(*each) for each in work]
        cancelled = threading.Event()
        tasks = [partial(_advance, *each, is_cancelled=cancelled.is_set) for each in work]
        return side_by_side(tasks, self._threads, cancelled.set)

    def _remotely(self, work: list[tuple[Transition, Position, Any]]) -> list[Record]:
        submit, pending = submitter(self._executor), deque[tuple[None, Any]]()
        started = ((None, submit(partial(_advance, *each, __version__))) for each in work)
        try:
            return [result for _, result in in_turn(started, pending, len(work) + 1, lambda: None)]
        finally:
            for _, future in pending:
                future.cancel()
