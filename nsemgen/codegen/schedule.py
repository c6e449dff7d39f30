"""Arrange assignments into loops over a block's lanes, and give a row to each value that outlives its loop.

Short loops keep their values in registers, and keep the time to compile linear in the model's size.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from nsemgen.codegen.program import Section
from nsemgen.schemes.step import Assignment
from nsemgen.symbolic.algebra import in_order
from nsemgen.symbolic.operations import Operation

# Roughly, the arithmetic instructions in one loop. The processor overlaps the passes of a short loop
# best, but each loop takes time to compile, so a large model gets longer ones.
_SHORT_LOOP, _LONG_LOOP, _LOOPS_WANTED = 36, 140, 24


@dataclass
class Loop:
    """Load rows, assign, and store rows. A "rows" loop is one call, which does its own loading and storing."""

    kind: str
    assignments: list[Assignment] = field(default_factory=list)
    loads: list[tuple[sp.Symbol, int]] = field(default_factory=list)
    stores: list[tuple[int, sp.Symbol]] = field(default_factory=list)
    cost: int = 0


def cost_of(expr: sp.Expr) -> int:
    """Roughly how many instructions an expression takes."""
    own = expr.cost if isinstance(expr, Operation) else 2 if expr.is_Pow else max(len(expr.args) - 1, 0)
    return own + sum(map(cost_of, expr.args))


def schedule(section: Section, rows: Mapping[sp.Symbol, int], first_scratch: int) -> tuple[list[Loop], int]:
    """The section's loops, and the number of rows that they reach."""
    loops = _into_loops(section.assignments)
    born = {a.symbol: k for k, loop in enumerate(loops) for a in loop.assignments}
    reads = [{s for a in loop.assignments for s in a.expr.free_symbols} for loop in loops]
    last_read = {symbol: k for k, symbols in enumerate(reads) for symbol in symbols}

    for row, value in section.stores.items():
        # A row takes its new value once its old one has been read for the last time.
        k = max(born.get(value, 0), 0 if row in born else last_read.get(row, 0))
        while k < len(loops) and loops[k].kind == "rows":
            k += 1
        if k == len(loops):
            loops.append(Loop("vector"))
            reads.append(set())
        loops[k].stores.append((rows[row], value))
        reads[k].add(value)
        last_read[value] = max(last_read.get(value, 0), k)

    places = {symbol: index for symbol, index in rows.items() if symbol not in born}
    free: list[int] = []
    size = first_scratch
    for k, loop in enumerate(loops):
        loop.loads = [(s, places[s]) for s in in_order(reads[k]) if s in places]
        for symbol in (a.symbol for a in loop.assignments if last_read.get(a.symbol, 0) > k):
            places[symbol] = heapq.heappop(free) if free else size
            size = max(size, places[symbol] + 1)
            loop.stores.append((places[symbol], symbol))
        for symbol, index in loop.loads:
            if symbol in born and last_read[symbol] == k:
                heapq.heappush(free, index)
    return loops, size


def _into_loops(assignments: list[Assignment]) -> list[Loop]:
    """Fill one vector loop after another. What needs a loop of its own waits for the open one to close."""
    loops: list[Loop] = []
    queue = [(a, cost_of(a.expr), a.expr.free_symbols) for a in assignments]
    most = min(max(sum(cost for _, cost, _ in queue) // _LOOPS_WANTED, _SHORT_LOOP), _LONG_LOOP)
    while queue:
        current, alone, later = Loop("vector"), [], []
        waiting: set[sp.Symbol] = set()
        for position, item in enumerate(queue):
            assignment, cost, inputs = item
            kind = assignment.expr.loop if isinstance(assignment.expr, Operation) else "vector"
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
