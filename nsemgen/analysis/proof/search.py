"""Interval branch and bound. Its work is capped by a count, so it ends alike on every machine."""

from __future__ import annotations

import heapq
import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy as sp
from mpmath.libmp import libmpi

from nsemgen.analysis.proof import intervals as iv
from nsemgen.analysis.proof.enclosure import PRECISION, Enclosure, End, MeanSlope, Region, Span, enclose
from nsemgen.analysis.proof.regions import Point, at_point, centre, middle, restricted
from nsemgen.analysis.proof.signs import has_derivative
from nsemgen.symbolic.algebra import factored, node_count
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.numeric import evaluate

WORK = 250_000  # interval operations for one search
_SAMPLES = 400
_MOST_DIFFERENTIATED_NODES = 600
_FARTHEST, _DEEPEST = 10**30, 70


@dataclass(frozen=True)
class Maximum:
    """lower ≤ sup ≤ upper. `lower` is an interval's bound on the value at `point`."""

    lower: float
    upper: float
    point: Point | None


def maximise(expr: sp.Expr, region: Region, enough: Callable[[float, float], bool], work: int = WORK) -> Maximum:
    """Enclose the supremum of `expr`, until `enough(lower, upper)` or the work runs out."""
    return _Search(expr, restricted(region, expr), work).run(enough)


class _Search:
    def __init__(self, expr: sp.Expr, region: Region, work: int) -> None:
        self.expr, self.region, self.work = expr, region, work
        self.lower = -math.inf
        self.point: Point | None = None
        self.slopes: dict[sp.Symbol, sp.Expr] = {}
        self.far_form = expr

    def run(self, enough: Callable[[float, float], bool]) -> Maximum:
        self._try(centre(self.region))
        upper = enclose(self.expr, self.region)[1]
        if not enough(self.lower, upper):
            self._sample()
        if enough(self.lower, upper) or not self.region:
            return Maximum(self.lower, upper, self.point)

        modest = node_count(self.expr) <= _MOST_DIFFERENTIATED_NODES and not self.expr.has(Span)
        if modest and all(has_derivative(self.expr, x) for x in self.region):
            self.slopes = {x: derivative(self.expr, x) for x in self.region}
            if any(isinstance(end, float) for ends in self.region.values() for end in ends):
                self.slopes = {x: factored(slope) for x, slope in self.slopes.items()}
                self.far_form = self._in_reciprocals()
        ticket, set_aside = itertools.count(), -math.inf
        heap = [(-upper, next(ticket), self.region, dict.fromkeys(self.region, 0))]
        while heap and self.work > 0 and not enough(self.lower, max(-heap[0][0], self.lower)):
            key, _, box, cuts = heapq.heappop(heap)
            open_sides = [x for x, (low, high) in box.items() if low < high and abs(middle(low, high)) < _FARTHEST]
            x = min(open_sides, key=cuts.__getitem__, default=None)
            if x is None or cuts[x] > _DEEPEST:
                set_aside = max(set_aside, -key)
                continue
            cut = middle(*box[x])
            for half in ((box[x][0], cut), (cut, box[x][1])):
                bound, child = self._bound({**box, x: half})
                if bound > self.lower:
                    heapq.heappush(heap, (max(key, -bound), next(ticket), child, cuts | {x: cuts[x] + 1}))
        return Maximum(self.lower, max(self.lower, set_aside, -heap[0][0] if heap else -math.inf), self.point)

    def _in_reciprocals(self) -> sp.Expr:
        """The same function, in a form that stays tight far out: x/(1 + x²) as (1/x)/(1/x² + 1)."""
        inverses = {x: sp.Dummy() for x, ends in self.region.items() if any(isinstance(e, float) for e in ends)}
        turned = factored(self.expr.xreplace({x: 1 / w for x, w in inverses.items()}))
        return turned.xreplace({w: 1 / x for x, w in inverses.items()})

    def _try(self, point: Point) -> iv.Interval | None:
        enclosure = Enclosure(at_point(point))
        try:
            value = enclosure.of(self.expr)
        except iv.UndefinedError:
            return None
        finally:
            self.work -= enclosure.work + 10
        if enclosure.defined and (low := iv.as_floats(value)[0]) > self.lower:
            self.lower, self.point = low, point
        return value

    def _sample(self) -> None:
        """Look for a good point in floats. Only its interval value counts."""
        if self.expr.has(Span) or not self.region:
            return
        chance = random.Random(0)
        columns = {x: [_random_in(*ends, chance) for _ in range(_SAMPLES)] for x, ends in self.region.items()}
        plain = self.expr.replace(MeanSlope, lambda quotient, *_: quotient)
        values = evaluate(plain, {x: np.array(column, dtype=float) for x, column in columns.items()})
        values = np.broadcast_to(np.where(np.isfinite(values), values, -np.inf), _SAMPLES)
        # Single precision hides the last digits, in which machines differ.
        for k in np.argsort(-np.clip(values, -1e38, 1e38).astype(np.float32), kind="stable")[:4]:
            self._try({x: column[k] for x, column in columns.items()})

    def _bound(self, box: Region) -> tuple[float, Region]:
        """An upper bound on a box, and the part of the box that can hold its maximum."""
        enclosure = Enclosure(box)
        try:
            upper = iv.as_floats(enclosure.of(self.expr))[1]
        except iv.UndefinedError:
            return -math.inf, box
        finally:
            self.work -= enclosure.work + 10
        if upper <= self.lower:
            return upper, box
        if self.far_form is not self.expr:
            upper = min(upper, enclose(self.far_form, box)[1])
            self.work -= enclosure.work
        slopes = self._slopes_over(enclosure)
        narrowed = {x: _uphill_end(ends, slopes[x]) if slopes else ends for x, ends in box.items()}
        point = centre(narrowed)
        value = self._try(point)
        if slopes and value is not None:  # the mean value theorem
            offsets = Enclosure({x: (low - point[x], high - point[x]) for x, (low, high) in narrowed.items()})
            for x, (low, high) in narrowed.items():
                if low < high:
                    value = libmpi.mpi_add(value, libmpi.mpi_mul(slopes[x], offsets.of(x), PRECISION), PRECISION)
            upper = min(upper, iv.as_floats(value)[1])
        return upper, narrowed

    def _slopes_over(self, enclosure: Enclosure) -> dict[sp.Symbol, iv.Interval]:
        if not enclosure.continuous:
            return {}
        before = enclosure.work
        try:
            return {x: enclosure.of(slope) for x, slope in self.slopes.items()}
        except iv.UndefinedError:
            return {}
        finally:
            self.work -= enclosure.work - before


def _uphill_end(ends: tuple[End, End], slope: iv.Interval) -> tuple[End, End]:
    """One end, if the slope keeps its sign and that end is finite."""
    low, high = iv.signs(slope)
    end = ends[1] if low >= 0 else ends[0] if high <= 0 else None
    return (end, end) if isinstance(end, Fraction) else ends


def _random_in(low: End, high: End, chance: random.Random) -> Fraction:
    """A short number in an interval, and often one of its ends."""
    finite = [end for end in (low, high) if isinstance(end, Fraction)]
    if finite and chance.random() < 0.25:
        return chance.choice(finite)
    share = Fraction(chance.randrange(1, 1000), 1000)
    if len(finite) == 2:
        return finite[0] + share * (finite[1] - finite[0])
    reach = share * chance.choice((1, 10, 10, 100, 10_000))
    if not finite:
        return reach * chance.choice((-1, 1))
    return finite[0] + (reach if high == math.inf else -reach)
