"""A model with indices, as it was written."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from nsemgen.checks import as_number, by_name
from nsemgen.errors import ModelError, suggestion
from nsemgen.model.transitions import formulas_of
from nsemgen.reading.indices import MOST_INDEXED_STATES, Axis
from nsemgen.reading.network import View
from nsemgen.reading.reactions import Written
from nsemgen.symbolic.display import text
from nsemgen.symbolic.indexing import Entry, Total, axis_name, entries_in, entry_of, free_indices

PERIODIC, CLOSED = "periodic", "closed"
Edge = str | float


def read_edges(edges: Any, axes: Mapping[str, Axis]) -> dict[str, Edge]:
    """By index. One value may stand for all."""
    given = edges if isinstance(edges, Mapping) else dict.fromkeys(axes, edges) if edges is not None else {}
    spread = {name.strip(): edge for key, edge in given.items() for name in str(key).split(",")}
    found: dict[str, Edge] = {}
    for name, edge in by_name(spread, axes, "edges", "index").items():
        if isinstance(edge, str) and edge not in (PERIODIC, CLOSED):
            raise ModelError(
                f"The edges of {name} cannot be {edge!r:.40}. {suggestion(edge, (PERIODIC, CLOSED))} "
                "A number also serves."
            )
        found[name] = edge if isinstance(edge, str) else as_number(edge, f"The edges of {name}")
    return found


@dataclass(frozen=True, eq=False)
class Template:
    """Each of `state` is a family, such as u[i], or a scalar. `keywords` has the other arguments of `SDE`.

    A network has `reactions` and their `view` in place of a drift and a diffusion.
    """

    axes: Mapping[str, Axis]
    edges: Mapping[str, Edge]
    state: tuple[sp.Symbol, ...]
    drift: tuple[sp.Expr, ...]
    diffusion: sp.ImmutableMatrix
    channels: tuple[str, ...]
    reactions: tuple[Written, ...]
    view: View
    keywords: Mapping[str, Any]

    def axis(self, index: str) -> Axis:
        """The range of an index."""
        return self.axes[axis_name(index)]

    def shape(self, indices: Sequence[str]) -> tuple[int, ...]:
        """The sizes of some."""
        return tuple(self.axis(index).size for index in indices)

    def free(self, *expressions: sp.Basic) -> list[str]:
        """The indices that no sum binds."""
        return free_indices(sp.Tuple(*expressions), self.axes)

    @cached_property
    def states(self) -> dict[str, tuple[str, ...]]:
        """The indices of each family of states, in the order of the equations. A scalar has none."""
        return {entry.family: entry.words for entry in (entry_of(x.name) for x in self.state)}

    @cached_property
    def size(self) -> int:
        """The number of states."""
        return sum(math.prod(self.shape(indices)) for indices in self.states.values())

    def formulas(self) -> Iterator[sp.Basic]:
        """Every one that it holds."""
        keywords = self.keywords
        yield from (*self.drift, *self.diffusion, *keywords["constraints"], *keywords["conserved"])
        yield from (e for each in self.reactions for e in (each.rate, *map(sp.Symbol, (*each.used, *each.made))))
        for each in (*keywords["jumps"], *keywords["events"]):
            yield from (formula for formula in formulas_of(each) if isinstance(formula, sp.Basic))
            yield from map(sp.Symbol, getattr(each, "changes", None) or each.values)
        named = [value for key in ("outputs", "x0", "history") for value in keywords[key].values()]
        bounds = [bound for pair in keywords["domain"].values() if isinstance(pair, tuple | list) for bound in pair]
        yield from (value for value in (*named, *bounds, keywords["correlation"]) if isinstance(value, sp.Basic))

    @cached_property
    def families(self) -> dict[str, tuple[str, ...]]:
        """Some indices that give the shape of each name: states, parameters and scalars alike."""
        return self.families_with(self.formulas(), self.states)

    def families_with(self, formulas: Any, known: Mapping[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        """Those that are known, and any others in these formulas. Each use of a name must have its shape."""
        found = dict(known)
        entries = sorted({entry for formula in formulas for entry in entries_in(formula)})
        for entry in entries:
            if all(axis_name(word) in self.axes for word in entry.words) and axis_name(entry.family) not in self.axes:
                found.setdefault(entry.family, tuple(map(axis_name, entry.words)))
        for entry in (entry for entry in entries if axis_name(entry.family) not in self.axes):
            self._check(entry, found.get(entry.family))
        return found

    def _check(self, entry: Entry, indices: tuple[str, ...] | None) -> None:
        if indices is None:
            raise ModelError(f"The shape of {entry.family} is not known, since no use of it has only indices: {entry}.")
        if len(indices) != len(entry.places):
            usual = f"{entry.family}[{','.join(indices)}]" if indices else entry.family
            raise ModelError(
                f"{entry} does not match {usual}. Give {entry.family} the same number of indices throughout."
            )
        for (word, offset), index in zip(entry.places, indices, strict=True):
            if axis_name(word) not in self.axes:
                if self.axis(index).position(word) is None or offset:
                    raise ModelError(
                        f"{entry} is outside {entry.family}, whose {index} has {self.axis(index).size} values."
                    )
            elif self.axis(word) != self.axis(index):
                raise ModelError(f"{entry} takes {word} where {entry.family} has {index}, and their ranges differ.")
            elif offset and self.edge(word) is None:
                raise ModelError(
                    f"{entry} reaches past the ends of {word}. Say what it finds there: "
                    f'edges={{"{word}": "periodic"}}, '
                    '"closed" for the end\'s own value, or a number.'
                )

    def edge(self, index: str) -> Edge | None:
        """What an offset finds past its ends. Names that share one range share that too."""
        alike = (edge for name, edge in self.edges.items() if self.axes[name] is self.axis(index))
        return self.edges.get(axis_name(index), next(alike, None))

    def check(self) -> None:
        """Refuse what could be written out in no way."""
        if len(self.states) < len(self.state):
            raise ModelError("A family has two equations. Join them, as with where(i < 1, a, b).")
        for x in self.state:
            entry = entry_of(x.name)
            is_plain = all(word in self.axes and not offset for word, offset in entry.places)
            if not is_plain or len(set(entry.words)) < len(entry.words) or entry.family in self.axes:
                raise ModelError(f"A state must be a name with its own indices, such as u[i], and not {x.name}.")
        if self.size > MOST_INDEXED_STATES:
            raise ModelError(f"The model has {self.size:,} states, which is past the limit of {MOST_INDEXED_STATES:,}.")
        for formula in self.formulas():
            self.check_sums(formula)
        for x, f, row in zip(self.state, self.drift, self.diffusion.tolist(), strict=False):
            noises = (g * sp.Symbol(name) for g, name in zip(row, self.channels, strict=True))
            self.check_bound(sp.Tuple(f, *noises), entry_of(x.name).words, f"The equation of {x.name}")
        self.families_with(map(sp.Symbol, self.channels), self.families)

    def check_sums(self, formula: sp.Basic) -> None:
        """Refuse a sum over what is no index."""
        for node in (node for node in formula.atoms(Total) if axis_name(node.over) not in self.axes):
            raise ModelError(
                f"{text(node)} goes over {node.over}, which is not an index. {suggestion(node.over, self.axes)}"
            )

    def check_bound(self, formula: sp.Basic, indices: Sequence[str], place: str) -> None:
        """Refuse a free index beside these."""
        for index in (index for index in self.free(formula) if index not in indices):
            raise ModelError(
                f"{place} holds the index {index}, which nothing binds. Sum over it, as in sum(..., {index})."
            )
