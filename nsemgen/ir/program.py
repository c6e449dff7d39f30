"""The intermediate form: sections of assignments, over the rows of a block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from nsemgen.kernels.abi.layout import Network, Pattern
from nsemgen.kernels.abi.rows import Rows
from nsemgen.kernels.random.streams import Randomness
from nsemgen.model.system import System
from nsemgen.symbolic.algebra import symbols_in
from nsemgen.symbolic.lowering import replaced

Symbols = tuple[sp.Symbol, ...]
Change = Callable[[sp.Expr, Mapping[sp.Expr, sp.Expr]], sp.Expr]
CLOCK = ("t", "h", "dt")  # the groups of rows that say when a step is taken


@dataclass(frozen=True)
class Assignment:
    """symbol = expr, where `expr` is made of sums, products, whole powers and `Operation`s."""

    symbol: sp.Symbol
    expr: sp.Expr
    note: str | None = None  # a comment on this line
    remarks: tuple[str, ...] = ()  # comments before it, on parts of the formula that need no line here
    part: int = 0  # see `Step.each`

    @property
    def reads(self) -> Iterable[sp.Symbol]:
        """The symbols that it needs."""
        return symbols_in(self.expr)

    @property
    def writes(self) -> Symbols:
        """The symbols that it gives a value."""
        return (self.symbol,)

    def substituted(self, values: Mapping[sp.Expr, sp.Expr], change: Change) -> Assignment:
        """With these replacements made on both sides."""
        return replace(self, symbol=values.get(self.symbol, self.symbol), expr=change(self.expr, values))


@dataclass(frozen=True)
class Use(Assignment):
    """Stands for some assignments of a common `Shape`, in place of `symbol` and `expr`."""

    shape: str = ""
    inputs: Symbols = ()
    numbers: tuple[sp.Expr, ...] = ()
    outputs: Symbols = ()
    shared: Symbols = ()  # what the shape reads by name, since it is the same in every use

    @property
    def reads(self) -> Iterable[sp.Symbol]:
        """The symbols that it needs."""
        return {*self.inputs, *self.shared}

    @property
    def writes(self) -> Symbols:
        """The symbols that it gives a value."""
        return self.outputs

    def substituted(self, values: Mapping[sp.Expr, sp.Expr], change: Change) -> Assignment:
        """With these symbols replaced."""
        inputs, outputs, shared = (
            tuple(values.get(s, s) for s in each) for each in (self.inputs, self.outputs, self.shared)
        )
        return replace(self, inputs=inputs, outputs=outputs, shared=shared)


class Given(sp.Symbol):
    """In a `Shape`, a number that differs from use to use. It has no row."""


@dataclass(frozen=True)
class Section:
    """Assignments, and then the new values of rows that outlive them."""

    assignments: tuple[Assignment, ...] = ()
    stores: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)

    @property
    def expressions(self) -> list[sp.Expr]:
        """Every right-hand side, in order."""
        return [*(a.expr for a in self.assignments), *self.stores.values()]

    def substituted(self, values: Mapping[sp.Expr, sp.Expr]) -> Section:
        """The section with these replacements, of symbols or else of calls, made on both sides."""
        if not values:
            return self
        change = replaced if next(iter(values)).is_Symbol else sp.Basic.xreplace
        return Section(
            tuple(a.substituted(values, change) for a in self.assignments),
            {row.xreplace(values): value.xreplace(values) for row, value in self.stores.items()},
        )


@dataclass(frozen=True)
class Shape:
    """Code that many parts of a section share. Each use has its own `inputs`, `numbers`, and rows for the stores."""

    body: Section
    inputs: Symbols
    numbers: Symbols


@dataclass(frozen=True)
class Program:
    """All that one model's code does. Each symbol in `rows` stands for a row of the block."""

    system: System
    rows: Rows[Symbols]
    sections: Mapping[str, Section]
    draws: Mapping[str, int]  # how many of the normals come from each source, in the order of their rows
    settings: tuple[str, ...] = ()  # the names of the last of the parameters, which the scheme supplies
    confined: bool = False  # whether the step itself keeps every state in the box
    lands: bool = False  # whether it puts paths on the faces that they can reach
    randomness: Randomness = field(default_factory=Randomness)
    conserves: bool = False  # see `Scheme`
    adapts: bool = False  # whether steps may be split
    is_exact: bool = False  # see `Layout`
    doubts: tuple[str, ...] = ()  # see `Layout`
    local_error: Mapping[int, sp.Expr] = field(default_factory=dict)  # of each state, until a pass gives it a row
    pattern: Pattern = field(default_factory=Pattern)  # see `Layout`
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    network: Network = field(default_factory=Network)  # see `Layout`
    rates: tuple[sp.Expr, ...] = ()  # the formula of each stage of the section "rate", in its operands

    def with_rows(self, **groups: Symbols) -> Program:
        """The program with these groups of rows in place of its own."""
        return replace(self, rows=self.rows._replace(**groups))

    def with_sections(self, **sections: Section) -> Program:
        """The program with these sections added, or in place of its own."""
        return replace(self, sections={**self.sections, **sections})

    def each_section(self, change: Callable[[Section], Section]) -> Program:
        """The program with every section changed, and the body of every shape."""
        sections = {name: change(section) for name, section in self.sections.items()}
        shapes = {name: replace(shape, body=change(shape.body)) for name, shape in self.shapes.items()}
        return replace(self, sections=sections, shapes=shapes)

    def expressions(self) -> Iterator[sp.Expr]:
        """Every right-hand side of every section."""
        return (expr for section in self.sections.values() for expr in section.expressions)
