"""Give every value a name of its own that is a Python identifier, though a user's names may be any text.

sympy orders the terms of a sum and the factors of a product by name. So a new name can change how a step rounds.
"""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import replace

import sympy as sp

from nsemgen.ir.program import CLOCK, Given, Program, Shape
from nsemgen.kernels.abi.rows import Rows

_LONGEST = 40


def _spelt(char: str) -> str:
    if char.isascii():
        return "_prime" if char == "'" else char
    words = unicodedata.name(char, "").split()
    if words[:1] != ["GREEK"]:
        return "_"
    letter = words[-1].replace("LAMDA", "LAMBDA")
    return letter.title() if "CAPITAL" in words else letter.lower()


class Namer:
    """Hands out symbols whose names are distinct ASCII identifiers, as near as may be to those asked for."""

    def __init__(self, taken: Iterable[str] = (), is_reserved: Callable[[str], bool] = lambda name: False) -> None:
        self._taken, self._is_reserved = set(taken), is_reserved
        self._counts: dict[str, int] = {}

    @classmethod
    def beside(cls, program: Program) -> Namer:
        """A namer that avoids the names in a program."""
        return cls(symbol.name for symbol in _symbols(program))

    def fresh(self, wanted: str) -> sp.Symbol:
        """A symbol that has not been handed out before."""
        letters = (char for char in unicodedata.normalize("NFKD", wanted) if not unicodedata.combining(char))
        stem = re.sub(r"[^A-Za-z0-9]+", "_", "".join(map(_spelt, letters))).strip("_")[:_LONGEST]
        if not stem[:1].isalpha() or self._is_reserved(f"{stem}_"):
            stem = f"v{stem}"
        name = f"{stem}_" if keyword.iskeyword(stem) or self._is_reserved(stem) else stem
        while name in self._taken:
            count = self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}_{count}"
        self._taken.add(name)
        return sp.Symbol(name)


def _symbols(program: Program) -> list[sp.Symbol]:
    """Every symbol, those with the best claim to their names first."""
    rows = program.rows
    first = (*rows.states, *rows.parameters, *rows.observed)
    sections = [*program.sections.values(), *(shape.body for shape in program.shapes.values())]
    assigned = [symbol for section in sections for a in section.assignments for symbol in a.writes]
    assigned += [symbol for shape in program.shapes.values() for symbol in (*shape.inputs, *shape.numbers)]
    return list(dict.fromkeys((*first, *(symbol for group in rows for symbol in group), *assigned)))


def name_values(program: Program, is_reserved: Callable[[str], bool]) -> Program:
    """The program under its final names."""
    clock = {symbol: sp.Symbol(name) for name in CLOCK for symbol in getattr(program.rows, name)}
    namer = Namer(is_reserved=lambda name: name in CLOCK or is_reserved(name))
    names = {symbol: clock.get(symbol) or namer.fresh(symbol.name) for symbol in _symbols(program)}
    names |= {symbol: Given(name.name) for symbol, name in names.items() if isinstance(symbol, Given)}
    shapes = {
        label: Shape(shape.body, *(tuple(map(names.get, symbols)) for symbols in (shape.inputs, shape.numbers)))
        for label, shape in program.shapes.items()
    }
    rows = Rows(*(tuple(names[symbol] for symbol in group) for group in program.rows))
    return replace(program, rows=rows, shapes=shapes).each_section(lambda section: section.substituted(names))
