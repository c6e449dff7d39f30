"""Drop what nothing uses."""

from __future__ import annotations

from dataclasses import replace

from nsemgen.ir.program import CLOCK, Assignment, Program, Section
from nsemgen.symbolic.algebra import symbols_in


def prune(program: Program) -> Program:
    """Drop stores that change nothing, assignments and hoisted rows that nothing reads, and an unread clock."""
    rows, sections = program.rows, dict(program.sections)
    hoisted, read = ("timed", "constants"), set()
    for name in (*(name for name in sections if name not in hoisted), *(name for name in hoisted if name in sections)):
        stores = sections[name].stores
        if name in hoisted:
            stores = {row: value for row, value in stores.items() if row in read}
            rows = rows._replace(**{name: tuple(stores)})
        else:
            stores = {row: value for row, value in stores.items() if value != row}
        sections[name] = _without_unread(replace(sections[name], stores=stores))
        read |= {symbol for expr in sections[name].expressions for symbol in symbols_in(expr)}
    clock = {name: tuple(symbol for symbol in getattr(rows, name) if symbol in read) for name in CLOCK}
    clock |= {"t": rows.t, "dt": rows.dt} if rows.stiffness or rows.unfit else {}  # a fallback starts from these
    return replace(program, rows=rows._replace(**clock), sections=sections)


def _without_unread(section: Section) -> Section:
    needed = {symbol for value in section.stores.values() for symbol in symbols_in(value)}
    kept: list[Assignment] = []
    for assignment in reversed(section.assignments):
        if assignment.symbol in needed:
            needed |= symbols_in(assignment.expr)
            kept.append(assignment)
        elif assignment.remarks and kept:
            kept[-1] = replace(kept[-1], remarks=assignment.remarks + kept[-1].remarks)
    return Section(tuple(reversed(kept)), section.stores)
