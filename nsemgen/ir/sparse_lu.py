"""Plan the LU factors of a sparse matrix once, for the kernel to follow or for a step to write out."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterator, Mapping, Sequence

import sympy as sp

from nsemgen.ir.step import Step
from nsemgen.kernels.abi.layout import Pattern
from nsemgen.kernels.abi.rows import SMALLEST_PIVOT
from nsemgen.symbolic import operations as op

MOST_UPDATES = 400_000  # a dense matrix of about 100 states has so many

Place = tuple[int, int]


class TooDenseError(Exception):
    """The factors would take more than `MOST_UPDATES`."""


class Elimination:
    """Pivots on the diagonal, in Markowitz's order: the one that fills in least comes first.

    `entries` numbers the places that the factors fill, as (row, column) in the states' own numbers.
    """

    def __init__(self, columns_of: Sequence[Collection[int]]) -> None:
        rows = [set(columns) - {i} for i, columns in enumerate(columns_of)]
        columns: list[set[int]] = [set() for _ in rows]
        for i, row in enumerate(rows):
            for k in row:
                columns[k].add(i)
        self.below: dict[int, list[int]] = {}  # by pivot, in their order
        self.right: dict[int, list[int]] = {}
        waiting, updates = [(len(rows[i]) * len(columns[i]), i) for i in range(len(rows))], 0
        heapq.heapify(waiting)
        while waiting:
            cost, pivot = heapq.heappop(waiting)
            if pivot in self.below or cost != len(rows[pivot]) * len(columns[pivot]):
                continue
            if (updates := updates + cost) > MOST_UPDATES:
                raise TooDenseError
            self.below[pivot], self.right[pivot] = sorted(columns[pivot]), sorted(rows[pivot])
            for i in self.below[pivot]:
                rows[i] = (rows[i] | rows[pivot]) - {i, pivot}
            for k in self.right[pivot]:
                columns[k] = (columns[k] | columns[pivot]) - {k, pivot}
            for i in {*self.below[pivot], *self.right[pivot]}:
                heapq.heappush(waiting, (len(rows[i]) * len(columns[i]), i))
        self.order = list(self.below)
        places = [(p, p) for p in self.order]
        places += [
            place for p in self.order for place in (*((i, p) for i in self.below[p]), *((p, k) for k in self.right[p]))
        ]
        self.entries = {place: number for number, place in enumerate(places)}

    def _updates(self, pivot: int) -> Iterator[tuple[Place, Place, Place]]:
        return (((i, k), (i, pivot), (pivot, k)) for i in self.below[pivot] for k in self.right[pivot])

    def _left(self) -> dict[int, list[int]]:
        left: dict[int, list[int]] = {i: [] for i in self.order}
        for pivot in self.order:
            for i in self.below[pivot]:
                left[i].append(pivot)
        return left

    def pattern(self) -> Pattern:
        """The tables for the kernel."""
        entries, turn, factor = self.entries, {state: k for k, state in enumerate(self.order)}, []
        for pivot in self.order:
            factor += [len(self.below[pivot]), len(self.below[pivot]) * len(self.right[pivot])]
            factor += [entries[i, pivot] for i in self.below[pivot]]
            factor += [entries[place] for update in self._updates(pivot) for place in update]

        def sweep(states: Sequence[int], others: Mapping[int, list[int]]) -> tuple[int, ...]:
            lines = ([len(others[i]), *(n for k in others[i] for n in (entries[i, k], turn[k]))] for i in states)
            return tuple(number for line in lines for number in line)

        return Pattern(tuple(factor), sweep(self.order, self._left()), sweep(self.order[::-1], self.right))

    def write_factors(self, step: Step, matrix: Mapping[Place, sp.Expr]) -> tuple[dict[Place, sp.Expr], sp.Expr]:
        """The factors as the kernel leaves them, and the least pivot."""
        factors, least = dict(matrix), sp.S.One
        for pivot in self.order:
            least = step.let("least_pivot", op.FastMinimum(least, factors[pivot, pivot]))
            factors[pivot, pivot] = step.let("pivot", 1 / op.FastMaximum(SMALLEST_PIVOT, factors[pivot, pivot]))
            for i in self.below[pivot]:
                factors[i, pivot] = step.let("lower", factors[i, pivot] * factors[pivot, pivot])
            for target, left, upper in self._updates(pivot):
                factors[target] = step.let("entry", factors[target] - factors[left] * factors[upper])
        return factors, least

    def write_solution(self, step: Step, factors: Mapping[Place, sp.Expr], vector: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The solution for a vector."""
        found = list(vector)
        for i, left in self._left().items():
            found[i] = step.let("forward", found[i] - sp.Add(*(factors[i, k] * found[k] for k in left)))
        for i in reversed(self.order):
            rest = step.let("rest", found[i] - sp.Add(*(factors[i, k] * found[k] for k in self.right[i])))
            found[i] = step.let(f"solved_{step.x[i]}", rest * factors[i, i])
        return found
