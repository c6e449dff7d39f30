"""Names with indices, such as u[i+1] and C[i,j], and sums over an index.

An entry of a family is a plain symbol whose name holds its places. So all that reads or prints a formula needs no more.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from nsemgen.errors import ModelError
from nsemgen.symbolic.algebra import rebuild
from nsemgen.symbolic.delays import delayed

_ENTRY = re.compile(r"([^\[\]]+)\[([^\[\]]+)\]")
_PLACE = re.compile(r"(.+?)([+-]\d+)?")


class Place(NamedTuple):
    """`word` is an index, a position or a label."""

    word: str
    offset: int = 0

    def __str__(self) -> str:
        return self.word + (f"{self.offset:+}" if self.offset else "")


class Entry(NamedTuple):
    """A name with no brackets has no places."""

    family: str
    places: tuple[Place, ...] = ()

    @property
    def words(self) -> tuple[str, ...]:
        """Those of its places."""
        return tuple(place.word for place in self.places)

    def __str__(self) -> str:
        return self.family + (f"[{','.join(map(str, self.places))}]" if self.places else "")


@lru_cache(maxsize=2**16)
def entry_of(name: str) -> Entry:
    """The parts of a name."""
    if not (match := _ENTRY.fullmatch(name)):
        return Entry(name)
    parts = (_PLACE.fullmatch(part.replace(" ", "") or "?") for part in match[2].split(","))
    return Entry(match[1], tuple(Place(part[1], int(part[2] or 0)) for part in parts if part))


class Total(sp.Function):
    """The sum of a formula over the whole range of an index."""

    is_real = is_commutative = True
    is_number = False

    @property
    def term(self) -> sp.Expr:
        """What is summed."""
        return self.args[0]

    @property
    def over(self) -> str:
        """The index."""
        return str(self.args[1])

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"sum({printer._print(self.term)}, {self.over})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        whole = rf"\left(\sum_{{{printer._print(sp.Symbol(self.over))}}} {printer.parenthesize(self.term, 50)}\right)"
        return whole + ("" if exp is None else f"^{{{exp}}}")


def total(term: sp.Expr, *indices: sp.Expr) -> sp.Expr:
    """The sum over one index or more."""
    for index in indices:
        if not index.is_Symbol:
            raise ModelError(f"A sum goes over an index, as in sum(x[j], j), and not over {index}")
        term = Total(term, Str(index.name))
    return term


def axis_name(index: str) -> str:
    """An index that was renamed, so that no sum would capture another, has primes."""
    return index.rstrip("'")


def entries_in(expr: sp.Basic) -> set[Entry]:
    """Every name that it holds, delayed or not."""
    return {
        entry_of(name) for name in (*(s.name for s in expr.free_symbols), *(d.state_name for d in expr.atoms(delayed)))
    }


def free_indices(expr: sp.Basic, indices: Collection[str]) -> list[str]:
    """Those that no sum binds, in the order in which they come."""
    if isinstance(expr, Total):
        return [index for index in free_indices(expr.term, indices) if index != expr.over]
    if expr.is_Symbol or isinstance(expr, Str):
        entry = entry_of(expr.name)
        return [word for word in entry.words or (entry.family,) if axis_name(word) in indices]
    return list(dict.fromkeys(index for arg in expr.args for index in free_indices(arg, indices)))


def with_names(expr: sp.Basic, change: Callable[[sp.Basic], sp.Basic | None]) -> sp.Basic:
    """From the top down: `change` gives a node's replacement, or None to have its parts looked at."""
    if (found := change(expr)) is not None:
        return found
    args = [with_names(arg, change) for arg in expr.args]
    return expr if all(new is old for new, old in zip(args, expr.args, strict=True)) else rebuild(expr, args)


def reindexed(expr: sp.Basic, places: Mapping[str, Place]) -> sp.Basic:
    """With these places in place of some free indices."""

    def moved(name: str) -> str:
        family, own = entry_of(name)
        return str(
            Entry(
                family,
                tuple(Place(places[w].word, places[w].offset + k) if w in places else Place(w, k) for w, k in own),
            )
        )

    def change(node: sp.Basic) -> sp.Basic | None:
        if isinstance(node, Total):
            inner, index = {word: place for word, place in places.items() if word != node.over}, node.over
            while index in (place.word for place in inner.values()):
                index += "'"
            return Total(reindexed(node.term, inner | {node.over: Place(index)}), Str(index))
        if node.is_Symbol and node.name in places:
            word, offset = places[node.name]
            return (sp.Integer(word) if word.isdigit() else sp.Symbol(word)) + offset
        if node.is_Symbol or isinstance(node, Str):
            return (
                node if (name := moved(node.name)) == node.name else (Str if isinstance(node, Str) else sp.Symbol)(name)
            )
        return None

    return with_names(expr, change)
