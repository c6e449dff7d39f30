"""Hoist what does not depend on the path out of the step, and remove common subexpressions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from nsemgen.codegen.exponentials import shared_exponentials
from nsemgen.codegen.names import Namer
from nsemgen.codegen.program import Program, Section
from nsemgen.schemes.step import Assignment
from nsemgen.symbolic.operations import Operation

CONSTANT, TIMED, PATH = range(3)  # how often a value changes
_LONGEST_SUM = 24


def optimise(program: Program, namer: Namer) -> Program:
    """The program under its final names, with the sections "constants" and "timed" added."""
    t, h, dt = program.scalars
    names = {t: sp.Symbol("t"), h: sp.Symbol("h"), dt: sp.Symbol("dt")}
    lists = ("states", "parameters", "observed", "settings", "flags", "normals", "crossing_normals")
    for symbol in (symbol for key in lists for symbol in getattr(program, key)):
        names[symbol] = namer.fresh(symbol.name)
    levels = dict.fromkeys(names.values(), PATH) | {names[t]: TIMED}
    levels |= {names[s]: CONSTANT for s in (h, dt, *program.parameters, *program.settings)}

    hoister = _Hoister(namer, levels)
    sections = {name: hoister.split(section, names, name == "step") for name, section in program.sections.items()}
    for level, name in ((TIMED, "timed"), (CONSTANT, "constants")):
        used = {s for section in sections.values() for expr in _expressions(section) for s in expr.free_symbols}
        hoisted = hoister.hoisted[level]
        sections[name] = _pruned(Section(hoisted, {a.symbol: a.symbol for a in hoisted if a.symbol in used}))
    return replace(
        program,
        sections={name: _without_repeats(section, namer) for name, section in sections.items()},
        scalars=(names[t], names[h], names[dt]),
        **{key: [names[symbol] for symbol in getattr(program, key)] for key in lists},  # type: ignore[arg-type]
    )


def _expressions(section: Section) -> list[sp.Expr]:
    return [*(a.expr for a in section.assignments), *section.stores.values()]


def _pruned(section: Section) -> Section:
    """The section without the assignments that nothing uses."""
    needed, kept = {s for value in section.stores.values() for s in value.free_symbols}, []
    for assignment in reversed(section.assignments):
        if assignment.symbol in needed:
            needed |= assignment.expr.free_symbols
            kept.append(assignment)
    return Section(kept[::-1], section.stores)


def _is_test(expr: sp.Expr) -> bool:
    return isinstance(expr, Operation) and expr.is_test


class _Hoister:
    def __init__(self, namer: Namer, levels: dict[sp.Basic, int]) -> None:
        self.namer, self.levels = namer, levels
        self.hoisted: dict[int, list[Assignment]] = {CONSTANT: [], TIMED: []}
        self.known: dict[sp.Expr, sp.Symbol] = {}

    def split(self, section: Section, names: dict[sp.Symbol, sp.Symbol], has_timed: bool) -> Section:
        """What is left of a section once the slower-changing parts have moved out."""
        self.most = TIMED if has_timed else CONSTANT
        left = []
        for assignment in _pruned(section).assignments:
            expr = assignment.expr.xreplace(names)
            level = self.level(expr)
            if level <= self.most:
                names[assignment.symbol] = self.hoist(expr, assignment.symbol.name, assignment.note)
            else:
                symbol = names[assignment.symbol] = self.namer.fresh(assignment.symbol.name)
                self.levels[symbol] = PATH
                left.append(Assignment(symbol, self.within(expr, PATH), assignment.note))
        return Section(
            left,
            {names[row]: self.part(value.xreplace(names), PATH) for row, value in section.stores.items()},
        )

    def level(self, expr: sp.Basic) -> int:
        if expr not in self.levels:
            self.levels[expr] = max(map(self.level, expr.args), default=CONSTANT)
        return self.levels[expr]

    def hoist(self, expr: sp.Expr, name: str | None = None, note: str | None = None) -> sp.Expr:
        if not expr.args:
            return expr
        if expr not in self.known:
            level = self.level(expr)
            inner = self.within(expr, level)
            symbol = self.known[expr] = self.namer.fresh(
                name or f"{'k' if level == CONSTANT else 'u'}{len(self.known)}"
            )
            self.levels[symbol] = level
            self.hoisted[level].append(Assignment(symbol, inner, note))
        return self.known[expr]

    def part(self, expr: sp.Expr, level: int) -> sp.Expr:
        slower = self.level(expr) <= min(level - 1, self.most)
        return self.hoist(expr) if slower and not _is_test(expr) else self.within(expr, level)

    def within(self, expr: sp.Expr, level: int) -> sp.Expr:
        """`expr`, with its largest parts that change less often than `level` replaced by symbols."""
        if not expr.args or level == CONSTANT:
            return expr
        args = list(expr.args)
        if expr.is_Add or expr.is_Mul:
            slow = [arg for arg in args if self.level(arg) <= min(level - 1, self.most)]
            if 1 < len(slow) < len(args) and not (len(slow) == 2 and slow[0] == -1 and slow[1].is_Symbol):
                args = [expr.func(*slow), *(arg for arg in args if arg not in slow)]
        return expr.func(*(self.part(arg, level) for arg in args))


def _without_repeats(section: Section, namer: Namer) -> Section:
    """Name each common subexpression, each call that needs a loop of its own, and each stored value."""

    def temporaries() -> Iterator[sp.Symbol]:
        count = 0
        while True:
            count += 1
            yield namer.fresh(f"s{count}")

    supply = temporaries()
    shared = shared_exponentials(_expressions(section))
    repeats, reduced = sp.cse([expr.xreplace(shared) for expr in _expressions(section)], symbols=supply, order="none")
    pending = dict(repeats)
    done: dict[sp.Expr, sp.Expr] = {}
    result: list[Assignment] = []

    def name(expr: sp.Expr, symbol: sp.Symbol | None = None, note: str | None = None) -> sp.Symbol:
        result.append(Assignment(symbol or next(supply), expr, note))
        return result[-1].symbol

    def is_lonely(expr: sp.Expr) -> bool:
        return isinstance(expr, Operation) and expr.loop != "vector"

    def emit(expr: sp.Expr, top: bool = False) -> sp.Expr:
        if expr in done:
            return done[expr]
        if expr in pending:
            value = emit(pending[expr], top=True)
            # A test stays where it is used, since a row cannot hold it.
            done[expr] = value if _is_test(value) else name(value, expr)
            return done[expr]
        if not expr.args:
            return expr
        args = [emit(arg) for arg in expr.args]
        if isinstance(expr, Operation) and expr.loop == "rows":
            args = [arg if arg.is_Symbol and arg.name not in ("t", "h", "dt") else name(arg) for arg in args]
        while expr.is_Add and len(args) > _LONGEST_SUM:
            args = [name(sp.Add(*args[k : k + _LONGEST_SUM])) for k in range(0, len(args), _LONGEST_SUM)]
        value = expr.func(*args)
        return name(value) if is_lonely(value) and not top else value

    for assignment, expr in zip(section.assignments, reduced, strict=False):
        name(emit(expr, top=True), assignment.symbol, assignment.note)
    values = [emit(expr) for expr in reduced[len(section.assignments) :]]
    return Section(result, {row: v if v.is_Symbol else name(v) for row, v in zip(section.stores, values, strict=True)})
