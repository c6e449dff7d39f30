"""Move what does not depend on the path out of the step."""

from __future__ import annotations

import sympy as sp

from nsemgen.ir.passes.name_values import Namer
from nsemgen.ir.program import Assignment, Program, Section
from nsemgen.symbolic.lowering import replaced
from nsemgen.symbolic.operations import Type, type_of

CONSTANT, TIMED, PATH = range(3)  # how often a value changes
_HOMES = {TIMED: "timed", CONSTANT: "constants"}


def hoist(program: Program) -> Program:
    """Add the sections "timed" and "constants", with a row for each of their values."""
    rows = program.rows
    levels = {symbol: PATH for group in rows for symbol in group} | dict.fromkeys(rows.t, TIMED)
    hoister = _Hoister(Namer.beside(program), levels | dict.fromkeys((*rows.h, *rows.dt, *rows.parameters), CONSTANT))
    # The timed section runs before a step, and at no other time.
    left = {name: hoister.split(section, name == "step") for name, section in program.sections.items()}
    moved = {
        name: Section(tuple(hoister.hoisted[level]), {a.symbol: a.symbol for a in hoister.hoisted[level]})
        for level, name in _HOMES.items()
    }
    return program.with_sections(**left, **moved).with_rows(**{name: tuple(moved[name].stores) for name in moved})


class _Hoister:
    def __init__(self, namer: Namer, levels: dict[sp.Basic, int]) -> None:
        self.namer, self.levels = namer, levels
        self.hoisted: dict[int, list[Assignment]] = {CONSTANT: [], TIMED: []}
        self.part_in_hand = 0
        # By identity, which is quicker than equality: an expression, its level, and whether any of it may move.
        self.seen: dict[int, tuple[sp.Basic, int, bool]] = {}
        self.known: dict[sp.Expr, sp.Symbol] = {}

    def split(self, section: Section, has_timed: bool) -> Section:
        """What is left of a section once the slower-changing parts have moved out. Their notes stay behind."""
        self.most = TIMED if has_timed else CONSTANT
        moved: dict[sp.Symbol, sp.Expr] = {}
        left: list[Assignment] = []
        remarks: list[str] = []
        for assignment in section.assignments:
            symbol, expr = assignment.symbol, replaced(assignment.expr, moved)
            remarks += assignment.remarks
            self.part_in_hand = assignment.part
            if (level := self.level(expr)) <= self.most:
                moved[symbol] = self.hoist(expr, symbol)
                remarks += [f"{assignment.note} ({moved[symbol]}, from the section {_HOMES[level]})"] * bool(
                    assignment.note
                )
            else:
                self.levels[symbol] = PATH
                left.append(
                    Assignment(symbol, self.within(expr, PATH), assignment.note, tuple(remarks), assignment.part)
                )
                remarks = []
        return Section(tuple(left), {row: self.part(v.xreplace(moved), PATH) for row, v in section.stores.items()})

    def level(self, expr: sp.Basic) -> int:
        if not expr.args:
            return self.levels.get(expr, CONSTANT)
        if id(expr) not in self.seen:
            levels = [*map(self.level, expr.args)]
            slow = sum(level < PATH for level in levels)
            has_slow_part = slow > 1 or slow == len(levels) or any(self.seen[id(a)][2] for a in expr.args if a.args)
            self.seen[id(expr)] = expr, max(levels), has_slow_part
        return self.seen[id(expr)][1]

    def hoist(self, expr: sp.Expr, symbol: sp.Symbol | None = None) -> sp.Expr:
        if not expr.args:
            return expr
        if expr not in self.known:
            level = self.level(expr)
            inner = self.within(expr, level)
            symbol = symbol or self.namer.fresh(f"{'k' if level == CONSTANT else 'u'}{len(self.known)}")
            self.known[expr], self.levels[symbol] = symbol, level
            self.hoisted[level].append(Assignment(symbol, inner, part=self.part_in_hand))
        return self.known[expr]

    def part(self, expr: sp.Expr, level: int) -> sp.Expr:
        slower = self.level(expr) <= min(level - 1, self.most)
        return self.hoist(expr) if slower and type_of(expr) is Type.NUMBER else self.within(expr, level)

    def within(self, expr: sp.Expr, level: int) -> sp.Expr:
        """`expr`, with its largest parts that change less often than `level` replaced by symbols."""
        if not expr.args or level == CONSTANT or (self.level(expr) == PATH and not self.seen[id(expr)][2]):
            return expr
        args = list(expr.args)
        if expr.is_Add or expr.is_Mul:
            slow = [arg for arg in args if self.level(arg) <= min(level - 1, self.most)]
            if 1 < len(slow) < len(args) and not (len(slow) == 2 and slow[0] == -1 and slow[1].is_Symbol):
                args = [expr.func(*slow), *(arg for arg in args if arg not in slow)]
        parts = tuple(self.part(arg, level) for arg in args)
        return expr if parts == expr.args else expr.func(*parts)
