"""Make the parts of a large step that have one shape into one piece of code, which goes through tables.

A part is what a scheme writes for one item of `Step.each`. Its shape is what is left without its numbers and the
names of what it reads from outside. The parts stay in their order, so each may depend on any before it.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import sympy as sp

from nsemgen.ir.program import Assignment, Given, Program, Section, Shape, Use
from nsemgen.kernels.abi.sections import STIFF_SECTIONS
from nsemgen.symbolic.algebra import symbols_in

_LARGE, _FEWEST_USES = 1500, 6  # assignments in a step. A smaller one runs faster as it is
_LABEL = "shape_"
COPY = "copy"  # the shape that takes a value to another row


class Part(NamedTuple):
    """`leaves` has the numbers and outer symbols, in the order in which its shape holds them."""

    assignments: list[Assignment]
    leaves: list[sp.Expr]


class Forms:
    """Numbers each form of expression. A form is a tag, and the numbers of the forms of its operands."""

    def __init__(self, symbols: Iterable[sp.Symbol]) -> None:
        self._numbers: dict[tuple[Any, ...], int] = {("leaf", "symbol"): 0, ("leaf", "number"): 1}
        self._places = {symbol: k for k, symbol in enumerate(symbols)}
        self._inner: dict[sp.Expr, int] = {}
        self._recurring: set[sp.Expr] = set()

    def of_part(self, assignments: list[Assignment]) -> tuple[tuple[int, ...], Part]:
        """The part's shape."""
        self._inner, self._recurring, shape, part = {}, set(), [], Part(assignments, [])
        for assignment in assignments:
            form, leaves = self._of(assignment.expr)
            shape.append(form)
            part.leaves.extend(leaves)
            self._inner[assignment.symbol] = self._number("inner", len(self._inner))
        return tuple(shape), part

    def _number(self, *form: Any) -> int:
        return self._numbers.setdefault(form, len(self._numbers))

    def _of(self, expr: sp.Expr) -> tuple[int, list[sp.Expr]]:
        if expr.is_Symbol:
            return (self._inner[expr], []) if expr in self._inner else (0, [expr])
        if not expr.args:
            return (1, [expr]) if expr.is_Number and expr.is_finite else (self._number("atom", expr), [])
        if expr.is_Pow:
            form, leaves = self._of(expr.base)
            return self._number("power", expr.exp, form), leaves
        if expr.is_Add:
            if len(expr.args) > 3:
                counts = Counter(symbol for term in expr.args for symbol in symbols_in(term))
                self._recurring.update(symbol for symbol, count in counts.items() if count > 2)
            return self._joined(sp.Add, sorted(map(self._product, expr.args), key=self._rank))
        return self._product(expr) if expr.is_Mul else self._joined(expr.func, [*map(self._of, expr.args)])

    def _product(self, expr: sp.Expr) -> tuple[int, list[sp.Expr]]:
        """It always has a coefficient, so that signs make no difference."""
        factors = expr.args if expr.is_Mul else (expr,)
        coefficient, *rest = factors if factors[0].is_Number else (sp.S.One, *factors)
        return self._joined(sp.Mul, [self._of(coefficient), *sorted(map(self._of, rest), key=self._rank)])

    def _rank(self, item: tuple[int, list[sp.Expr]]) -> tuple[int, list[int]]:
        """Like terms go in the order of the states. A part's own state recurs, and goes first wherever it lies."""
        return item[0], [self._places[leaf] for leaf in item[1] if leaf.is_Symbol and leaf not in self._recurring]

    def _joined(self, function: Any, items: list[tuple[int, list[sp.Expr]]]) -> tuple[int, list[sp.Expr]]:
        return self._number("call", function, *[form for form, _ in items]), [x for _, leaves in items for x in leaves]

    def expressions(self, shape: Sequence[int], inner: Sequence[sp.Symbol], leaves: Iterator[sp.Expr]) -> list[sp.Expr]:
        """A shape, with these names for its own values, and these leaves."""
        forms = list(self._numbers)

        def build(number: int) -> sp.Expr:
            tag, detail, *operands = forms[number]
            if tag == "leaf":
                return next(leaves)
            if tag == "call":
                return detail(*map(build, operands))
            return build(operands[0]) ** detail if tag == "power" else inner[detail] if tag == "inner" else detail

        return [*map(build, shape)]


def may_roll(program: Program) -> bool:
    """Only a `fast` program may have its sums regrouped."""
    return (
        program.randomness.is_fast
        and sum(len(program.sections.get(name, Section()).assignments) for name in ("step", *STIFF_SECTIONS)) > _LARGE
    )


def roll(program: Program) -> Program:
    """The program with a `Use` for each part whose shape is common."""
    for name, section in program.sections.items():
        if len(section.assignments) > _LARGE // 8:
            program = _roll_section(program, name)
    return program


def _roll_section(program: Program, name: str) -> Program:
    section = program.sections[name]
    forms = Forms([*(symbol for group in program.rows for symbol in group), *(a.symbol for a in section.assignments)])
    parts = [forms.of_part(list(group)) for _, group in groupby(section.assignments, lambda a: a.part)]
    alike: dict[tuple[int, ...], list[Part]] = defaultdict(list)
    for shape, part in parts:
        alike[shape].append(part)
    read = {leaf for _, part in parts for leaf in part.leaves}.union(*(v.free_symbols for v in section.stores.values()))

    shapes, uses = dict(program.shapes), {}
    if COPY not in shapes:
        source, target = sp.Dummy("source"), sp.Dummy("target")
        shapes[COPY] = Shape(Section((Assignment(target, source),), {target: target}), (source,), ())
    for shape, members in alike.items():
        if len(members) >= _FEWEST_USES:
            label = f"{_LABEL}{len(shapes)}"
            shapes[label], made = _shared(label, shape, members, read, forms)
            uses[shape] = iter(made)
    kept = (a for shape, part in parts for a in ([next(uses[shape])] if shape in uses else part.assignments))
    return replace(program, shapes=shapes).with_sections(**{name: Section(tuple(kept), section.stores)})


def _shared(
    label: str, shape: tuple[int, ...], members: list[Part], read: set[sp.Expr], forms: Forms
) -> tuple[Shape, list[Use]]:
    """The code that these parts share, and the use that each makes of it."""

    def general(symbol: sp.Symbol) -> sp.Symbol:
        return sp.Dummy(re.sub(r"(?<=[^\W\d_])\d+", "k", symbol.name))

    columns = list(zip(*(part.leaves for part in members), strict=True))
    slots = {
        column: general(column[0]) if column[0].is_Symbol else Given(f"c{label.removeprefix(_LABEL)} {k}")
        for k, column in enumerate(dict.fromkeys(columns))
        if len(set(column)) > 1
    }
    rows, numbers = ([column for column in slots if column[0].is_Symbol == wanted] for wanted in (True, False))
    shared = tuple(dict.fromkeys(column[0] for column in columns if column[0].is_Symbol and column not in slots))
    first = members[0].assignments
    inner = [general(a.symbol) for a in first]
    written = [k for k in range(len(first)) if any(part.assignments[k].symbol in read for part in members)]
    values = forms.expressions(shape, inner, (slots.get(column, column[0]) for column in columns))
    body = Section(
        tuple(Assignment(symbol, value, a.note) for symbol, value, a in zip(inner, values, first, strict=True)),
        {inner[k]: inner[k] for k in written},
    )
    uses = [
        Use(
            part.assignments[0].symbol,
            sp.S.Zero,
            shape=label,
            inputs=tuple(column[m] for column in rows),
            shared=shared,
            numbers=tuple(column[m] for column in numbers),
            outputs=tuple(part.assignments[k].symbol for k in written),
        )
        for m, part in enumerate(members)
    ]
    return Shape(body, *(tuple(slots[column] for column in kind) for kind in (rows, numbers))), uses
