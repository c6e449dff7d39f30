"""Arrange assignments into loops over a block's lanes, and give a row to each value that outlives its loop.

Short loops keep their values in registers, and keep the time to compile linear in the model's size.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import sympy as sp

from nsemgen.ir.passes.roll_loops import COPY
from nsemgen.ir.program import Assignment, Given, Program, Section, Shape, Use
from nsemgen.kernels.abi.layout import Layout
from nsemgen.kernels.abi.rows import MOST_LANES, Span, place
from nsemgen.kernels.abi.sections import SECTIONS
from nsemgen.symbolic.algebra import in_order
from nsemgen.symbolic.operations import Operation, loop_of

_STAGE_COST = 500  # roughly, the instructions in one compiled function
_NETWORK_COST = 1000  # of a jump that is made for one lane at a time
_BLOCK_BYTES = 192 * 1024  # a block's rows should stay in a core's own cache
_PADDING = 8  # rows a power of two apart would compete for the same cache lines
# Roughly, the arithmetic instructions in one loop. The processor overlaps the passes of a short loop
# best, but each loop takes time to compile, so a large model gets longer ones.
_SHORT_LOOP, _LONG_LOOP, _LOOPS_WANTED = 32, 140, 120


@dataclass
class Loop:
    """Load rows, assign, and store rows. A "rows" loop is one call, which does its own loading and storing.

    A "uses" loop is one call too, for `assignments` that use one shape, from number `first` in its tables.
    """

    kind: str
    assignments: list[Assignment] = field(default_factory=list)
    loads: list[sp.Symbol] = field(default_factory=list)
    stores: list[tuple[sp.Symbol, sp.Symbol]] = field(default_factory=list)  # the owner of a row, and its value
    cost: int = 0
    first: int = 0


def cost_of(expr: sp.Expr) -> int:
    """Roughly how many instructions an expression takes."""
    own = expr.cost if isinstance(expr, Operation) else 2 if expr.is_Pow else max(len(expr.args) - 1, 0)
    return own + sum(map(cost_of, expr.args))


@dataclass
class Routine:
    """A shape as it will run. Its tables have a line for each use: the rows of its inputs and stores; its numbers."""

    shape: Shape
    loops: list[Loop]
    rows: list[list[int]] = field(default_factory=list)
    numbers: list[tuple[sp.Expr, ...]] = field(default_factory=list)


@dataclass(frozen=True)
class Schedule:
    """A program as it will run. A section is a list of stages, and a stage is the loops of one compiled function."""

    sections: Mapping[str, list[list[Loop]]]
    places: Mapping[sp.Symbol, int]  # the row of each value that the code names
    routines: Mapping[str, Routine]
    layout: Layout
    rates: Sequence[sp.Expr]  # see `Program`


def schedule(program: Program) -> Schedule:
    """Lay out the rows, and arrange every section."""
    rows = place(map(len, program.rows))
    places = {s: span.first + k for span, group in zip(rows, program.rows, strict=True) for k, s in enumerate(group)}
    routines = {name: _routine(shape, places, rows.scratch.first) for name, shape in program.shapes.items()}
    first_free = max([rows.scratch.first - 1, *places.values()]) + 1
    loops = {name: _arrange(program.sections.get(name, Section()), places, first_free) for name in SECTIONS}
    loops = {name: _joined(section, routines, places) for name, section in loops.items()}
    size = max(places.values()) + 1
    lanes = next((n for n in (MOST_LANES, 128, 64) if 8 * n * size <= _BLOCK_BYTES), 32)
    layout = Layout(
        lanes=lanes,
        stride=lanes + _PADDING,
        rows=rows._replace(scratch=Span(rows.scratch.first, size - rows.scratch.first)),
        draws=tuple(program.draws.values()),
        kernels=(),
        cost=sum(loop.cost for loop in loops["step"]) + _NETWORK_COST * bool(program.rates),
        randomness=program.randomness,
        doubts=program.doubts,
        events=tuple(event.label for event in (program.system.source or program.system).events),
        is_exact=program.is_exact,
        pattern=program.pattern,
        network=program.network,
    )
    routines = {name: routine for name, routine in routines.items() if routine.rows}
    if routines:
        every = (loop for each in (*loops.values(), *(r.loops for r in routines.values())) for loop in each)
        named = {s for loop in every if loop.kind != "uses" for s in (*loop.loads, *(row for row, _ in loop.stores))}
        named |= {loop.assignments[0].symbol for section in loops.values() for loop in section if loop.kind == "rows"}
        places = {symbol: index for symbol, index in places.items() if symbol in named}
    stages = {name: _into_stages(section) for name, section in loops.items()}
    return Schedule(stages, places, routines, layout, program.rates)


def _routine(shape: Shape, places: dict[sp.Symbol, int], first_scratch: int) -> Routine:
    """All shapes share the first rows of scratch. What they read or store has a row elsewhere."""
    born = {a.symbol for a in shape.body.assignments}
    outer = {s for a in shape.body.assignments for s in a.reads if s not in born} | set(shape.body.stores)
    own = dict.fromkeys(outer, -1)
    loops = _arrange(shape.body, own, first_scratch)
    places |= {symbol: index for symbol, index in own.items() if index >= 0}
    return Routine(shape, loops)


def _joined(loops: list[Loop], routines: Mapping[str, Routine], places: Mapping[sp.Symbol, int]) -> list[Loop]:
    """Make one call of successive uses of a shape, and enter them in its tables."""
    joined: list[Loop] = []
    for name, run in groupby(loops, lambda loop: loop.kind == "uses" and getattr(loop.assignments[0], "shape", "")):
        calls = list(run)
        if not name:
            joined += calls
            continue
        routine, uses = routines[name], [a for loop in calls for a in loop.assignments if isinstance(a, Use)]
        cost = len(uses) * sum(loop.cost for loop in routine.loops)
        joined.append(Loop("uses", list(uses), cost=cost, first=len(routine.rows)))
        routine.rows += [[places[symbol] for symbol in (*use.inputs, *use.outputs)] for use in uses]
        routine.numbers += [use.numbers for use in uses]
    return joined


def _into_stages(loops: list[Loop]) -> list[list[Loop]]:
    stages: list[list[Loop]] = []
    cost = _STAGE_COST
    for loop in loops:
        if cost >= _STAGE_COST:
            stages.append([])
            cost = 0
        stages[-1].append(loop)
        cost += 4 if loop.kind == "uses" else loop.cost + len(loop.loads) + len(loop.stores)
    return stages


def _arrange(section: Section, places: dict[sp.Symbol, int], first_scratch: int) -> list[Loop]:
    """The section's loops. `places` gains the rows of scratch that they use."""
    lives = _Lives(section.assignments)
    for row, value in sorted(section.stores.items(), key=lambda store: lives.is_copied(*store)):
        lives.add_store(row, value)
    lives.give_rows(places, first_scratch)
    return lives.loops


class _Lives:
    """A section's loops, with the number of the one in which each value is born, and of the last that reads it."""

    def __init__(self, assignments: Sequence[Assignment]) -> None:
        self.loops: list[Loop] = []
        for are_uses, run in groupby(assignments, lambda a: isinstance(a, Use)):
            lines = list(run)
            self.loops += [Loop("uses", [use]) for use in lines] if are_uses else _into_loops(lines)
        self._born = {s: k for k, loop in enumerate(self.loops) for a in loop.assignments for s in a.writes}
        self._reads = [
            {s for a in loop.assignments for s in a.reads if not isinstance(s, Given)} for loop in self.loops
        ]
        self._last_read = {symbol: k for k, symbols in enumerate(self._reads) for symbol in symbols}

    def is_copied(self, row: sp.Symbol, value: sp.Symbol) -> bool:
        """Whether a shape leaves the value in a row of its own."""
        return row not in self._born and value in self._born and self.loops[self._born[value]].kind == "uses"

    def add_store(self, row: sp.Symbol, value: sp.Symbol) -> None:
        """A row takes its new value once its old one has been read for the last time."""
        if row in self._born:  # a hoisted value is born into its own row
            self.loops[self._born[row]].stores.append((row, row))
            return
        if self.is_copied(row, value):
            k = self._add(Loop("uses", [Use(row, sp.S.Zero, shape=COPY, inputs=(value,), outputs=(row,))]))
        else:
            k = self._loop_from(max(self._born.get(value, 0), self._last_read.get(row, 0)))
        self.loops[k].stores.append((row, value))
        self._reads[k].add(value)
        self._last_read[value] = max(self._last_read.get(value, 0), k)

    def _add(self, loop: Loop) -> int:
        self.loops.append(loop)
        self._reads.append(set())
        return len(self.loops) - 1

    def _loop_from(self, k: int) -> int:
        """The first loop from number k on that can store."""
        while k < len(self.loops) and self.loops[k].kind in ("rows", "uses"):
            k += 1
        return k if k < len(self.loops) else self._add(Loop("vector"))

    def give_rows(self, places: dict[sp.Symbol, int], first_scratch: int) -> None:
        """Each value that outlives its loop gets a row of scratch, until it has been read for the last time."""
        free: list[int] = []
        size, last_read = first_scratch, self._last_read
        for k, loop in enumerate(self.loops):
            loop.loads = [symbol for symbol in in_order(self._reads[k]) if self._born.get(symbol, -1) < k]
            new = [symbol for a in loop.assignments for symbol in a.writes if symbol not in places]
            for symbol in (symbol for symbol in new if last_read.get(symbol, 0) > k or loop.kind == "uses"):
                places[symbol] = heapq.heappop(free) if free else size
                size = max(size, places[symbol] + 1)
                loop.stores.append((symbol, symbol))
            for symbol in (*loop.loads, *new):
                if places.get(symbol, -1) >= first_scratch and last_read.get(symbol, k) == k:
                    heapq.heappush(free, places[symbol])


def _into_loops(assignments: Sequence[Assignment]) -> list[Loop]:
    """Fill one vector loop after another. What needs a loop of its own waits for the open one to close."""
    loops: list[Loop] = []
    queue = [(a, cost_of(a.expr), a.expr.free_symbols) for a in assignments]
    most = min(max(sum(cost for _, cost, _ in queue) // _LOOPS_WANTED, _SHORT_LOOP), _LONG_LOOP)
    while queue:
        current, alone, later = Loop("vector"), [], []
        waiting: set[sp.Symbol] = set()
        for position, item in enumerate(queue):
            assignment, cost, inputs = item
            kind = loop_of(assignment.expr)
            if inputs & waiting:
                later.append(item)
            elif kind != "vector":
                alone.append(Loop(kind, [assignment], cost=cost))
            elif current.assignments and current.cost + cost > most:
                later += queue[position:]
                break
            else:
                current.assignments.append(assignment)
                current.cost += cost
                continue
            waiting.add(assignment.symbol)
        loops += [current] * bool(current.assignments) + alone
        queue = later
    return loops
