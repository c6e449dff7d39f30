"""Arrange assignments into loops over a block's lanes, and give a row to each value that outlives its loop.

Short loops keep their values in registers, and keep the time to compile linear in the model's size.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from nsemgen.ir.program import Assignment, Program, Section
from nsemgen.kernels.layout import MOST_LANES, SECTIONS, Layout, Span, place
from nsemgen.symbolic.algebra import in_order
from nsemgen.symbolic.operations import Operation, loop_of

_STAGE_COST = 500  # roughly, the instructions in one compiled function
_BLOCK_BYTES = 192 * 1024  # a block's rows should stay in a core's own cache
_PADDING = 8  # rows a power of two apart would compete for the same cache lines
# Roughly, the arithmetic instructions in one loop. The processor overlaps the passes of a short loop
# best, but each loop takes time to compile, so a large model gets longer ones.
_SHORT_LOOP, _LONG_LOOP, _LOOPS_WANTED = 36, 140, 24


@dataclass
class Loop:
    """Load rows, assign, and store rows. A "rows" loop is one call, which does its own loading and storing."""

    kind: str
    assignments: list[Assignment] = field(default_factory=list)
    loads: list[sp.Symbol] = field(default_factory=list)
    stores: list[tuple[sp.Symbol, sp.Symbol]] = field(default_factory=list)  # the owner of a row, and its value
    cost: int = 0


def cost_of(expr: sp.Expr) -> int:
    """Roughly how many instructions an expression takes."""
    own = expr.cost if isinstance(expr, Operation) else 2 if expr.is_Pow else max(len(expr.args) - 1, 0)
    return own + sum(map(cost_of, expr.args))


@dataclass(frozen=True)
class Schedule:
    """A program as it will run. A section is a list of stages, and a stage is the loops of one compiled function."""

    sections: Mapping[str, list[list[Loop]]]
    places: Mapping[sp.Symbol, int]  # the row of each value that has one
    layout: Layout


def schedule(program: Program) -> Schedule:
    """Lay out the rows, and arrange every section."""
    rows = place(map(len, program.rows))
    places = {s: span.first + k for span, group in zip(rows, program.rows, strict=True) for k, s in enumerate(group)}
    loops = {name: _arrange(program.sections.get(name, Section()), places, rows.scratch.first) for name in SECTIONS}
    size = max(places.values()) + 1
    lanes = next((n for n in (MOST_LANES, 128, 64) if 8 * n * size <= _BLOCK_BYTES), 32)
    layout = Layout(
        lanes=lanes,
        stride=lanes + _PADDING,
        rows=rows._replace(scratch=Span(rows.scratch.first, size - rows.scratch.first)),
        draws=tuple(program.draws.values()),
        kernels=(),
        cost=sum(loop.cost for loop in loops["step"]),
        coarse_bridge=program.coarse_bridge,
        is_fast=program.is_fast,
        doubts=program.doubts,
        events=tuple(event.label for event in (program.system.source or program.system).events),
        is_exact=program.is_exact,
    )
    return Schedule({name: _into_stages(section) for name, section in loops.items()}, places, layout)


def _into_stages(loops: list[Loop]) -> list[list[Loop]]:
    stages: list[list[Loop]] = []
    cost = _STAGE_COST
    for loop in loops:
        if cost >= _STAGE_COST:
            stages.append([])
            cost = 0
        stages[-1].append(loop)
        cost += loop.cost + len(loop.loads) + len(loop.stores)
    return stages


def _arrange(section: Section, places: dict[sp.Symbol, int], first_scratch: int) -> list[Loop]:
    """The section's loops. `places` gains the rows of scratch that they use."""
    loops = _into_loops(section.assignments)
    born = {a.symbol: k for k, loop in enumerate(loops) for a in loop.assignments}
    reads = [{s for a in loop.assignments for s in a.expr.free_symbols} for loop in loops]
    last_read = {symbol: k for k, symbols in enumerate(reads) for symbol in symbols}

    for row, value in section.stores.items():
        if row in born:  # a hoisted value is born into its own row
            loops[born[row]].stores.append((row, row))
            continue
        # A row takes its new value once its old one has been read for the last time.
        k = max(born.get(value, 0), last_read.get(row, 0))
        while k < len(loops) and loops[k].kind == "rows":
            k += 1
        if k == len(loops):
            loops.append(Loop("vector"))
            reads.append(set())
        loops[k].stores.append((row, value))
        reads[k].add(value)
        last_read[value] = max(last_read.get(value, 0), k)

    free: list[int] = []
    size = first_scratch
    for k, loop in enumerate(loops):
        loop.loads = [symbol for symbol in in_order(reads[k]) if born.get(symbol, -1) < k]
        for symbol in (a.symbol for a in loop.assignments if a.symbol not in places and last_read.get(a.symbol, 0) > k):
            places[symbol] = heapq.heappop(free) if free else size
            size = max(size, places[symbol] + 1)
            loop.stores.append((symbol, symbol))
        for symbol in loop.loads:
            if places[symbol] >= first_scratch and last_read[symbol] == k:
                heapq.heappush(free, places[symbol])
    return loops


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
