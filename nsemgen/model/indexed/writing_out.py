"""Write a template out as scalar states."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.correlation import read_correlation
from nsemgen.model.indexed.arrays import is_sparse
from nsemgen.model.indexed.template import CLOSED, PERIODIC, Template
from nsemgen.model.transitions import formulas_of
from nsemgen.reading.reactions import Written, network_of
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.expressions import MOST_STATES
from nsemgen.symbolic.indexing import Entry, Total, entry_of, with_names
from nsemgen.symbolic.transitions import Event, Jump

Binding = Mapping[str, int]  # a position for each of some indices
_SMALL_MATRIX = 400  # entries. A larger sparse one has parameters only where it has entries
_MOST_TERMS = 100_000  # of all the sums, which sympy builds in some seconds


class Writer:
    """`families` has the indices of every name, and `values` the model's own parameters."""

    def __init__(self, template: Template, families: Mapping[str, tuple[str, ...]], values: Mapping[str, Any]) -> None:
        self.template, self.families, self._values, self._terms = template, families, values, 0
        self._patterns = {
            name: set(zip(*value.nonzero(), strict=True))
            for name, value in values.items()
            if is_sparse(value) and math.prod(value.shape) > _SMALL_MATRIX
        }

    def bindings(self, indices: Sequence[str]) -> Iterator[Binding]:
        """Every one, with the last index changing fastest."""
        return (dict(zip(indices, each, strict=True)) for each in np.ndindex(self.template.shape(indices)))

    def name(self, family: str, positions: Sequence[int], indices: Sequence[str] | None = None) -> str:
        """That of one scalar."""
        pairs = zip(self.families[family] if indices is None else indices, positions, strict=True)
        return family + f"[{','.join(str(self.template.axis(index).words[k]) for index, k in pairs)}]" * bool(positions)

    def names(self, family: str) -> list[str]:
        """Those of all a family's scalars."""
        return [self.name(family, each) for each in np.ndindex(self.template.shape(self.families[family]))]

    def _positions(self, entry: Entry, binding: Binding, indices: Sequence[str]) -> tuple[int, ...] | float:
        """Those of an entry; or the number that it finds past an edge."""
        found = []
        for (word, offset), index in zip(entry.places, indices, strict=True):
            axis = self.template.axis(index)
            k = binding[word] + offset if word in binding else axis.position(word)
            assert k is not None
            if not 0 <= k < axis.size and (edge := self.template.edge(word)) != CLOSED:
                if edge != PERIODIC:
                    return float(edge or 0)
                k %= axis.size
            found.append(min(max(k, 0), axis.size - 1))
        return tuple(found)

    def scalar(self, name: str, binding: Binding) -> sp.Expr:
        """The symbol or the number that an entry stands for."""
        entry = entry_of(name)
        if not entry.places:
            return sp.Symbol(name)
        indices = self.families.get(entry.family, entry.words)
        if isinstance(positions := self._positions(entry, binding, indices), float):
            return exact(positions)
        is_absent = entry.family in self._patterns and positions not in self._patterns[entry.family]
        return sp.S.Zero if is_absent else sp.Symbol(self.name(entry.family, positions, indices))

    def at(self, expr: Any, binding: Binding) -> Any:
        """A formula with these positions for its free indices, and its sums written out."""

        def change(node: sp.Basic) -> sp.Basic | None:
            if node.is_Symbol:
                is_entry = entry_of(node.name).places
                return (
                    sp.Integer(binding[node.name])
                    if node.name in binding
                    else self.scalar(node.name, binding)
                    if is_entry
                    else node
                )
            if isinstance(node, delayed):
                state = self.scalar(node.state_name, binding)
                return delayed(state, self.at(node.delay, binding)) if state.is_Symbol else state
            return self._sum(node, binding) if isinstance(node, Total) else None

        return with_names(expr, change) if isinstance(expr, sp.Basic) else expr

    def _sum(self, node: Total, binding: Binding) -> sp.Expr:
        sparse = [
            f.name for f in sp.Mul.make_args(node.term) if f.is_Symbol and entry_of(f.name).family in self._patterns
        ]
        each = ({**binding, node.over: k} for k in range(self.template.axis(node.over).size))
        present = [inner for inner in each if all(self.scalar(name, inner) != 0 for name in sparse)]
        self._terms += len(present)
        if self._terms > _MOST_TERMS:
            raise ModelError(f"Written out, the model's sums have more terms than the limit of {_MOST_TERMS:,}.")
        return sp.Add(*(self.at(node.term, inner) for inner in present))

    def repeated(self, formulas: Sequence[sp.Basic]) -> list[sp.Basic]:
        """Each formula, for every value of its free indices."""
        return [self.at(f, binding) for f in formulas for binding in self.bindings(self.template.free(f))]

    def by_entry(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """A dict by families or entries, as one by scalars. A value may be an array, or a formula in the indices."""
        found = {}
        for key, value in sorted(entries.items(), key=lambda item: bool(self._fixed_places(item[0]))):
            entry = entry_of(key)
            indices = self.families.get(entry.family, entry.words)
            key = key if entry.places or not indices else f"{key}[{','.join(indices)}]"
            free = [word for word in entry_of(key).words if word in self.template.axes]
            value = value.toarray() if is_sparse(value) else value
            for binding in self.bindings(free):
                if (symbol := self.scalar(key, binding)).is_Symbol:
                    found[symbol.name] = self._part(value, binding, len(free))
        return found

    def _fixed_places(self, key: str) -> list[str]:
        return [word for word in entry_of(key).words if word not in self.template.axes]

    def _part(self, value: Any, binding: Binding, rank: int) -> Any:
        if isinstance(value, np.ndarray) and value.ndim >= rank > 0:
            place: Any = (..., *binding.values())
            return value[place][()]
        if isinstance(value, tuple | list):
            return type(value)(self._part(item, binding, rank) for item in value)
        return self.at(value, binding)

    def _transitions(self, listed: Sequence[Jump | Event]) -> Iterator[Jump | Event]:
        for each in listed:
            field, trigger = ("changes", "rate") if isinstance(each, Jump) else ("values", "condition")
            targets = getattr(each, field)
            for binding in self.bindings(self.template.free(*formulas_of(each), *map(sp.Symbol, targets))):
                found: dict[sp.Symbol, Any] = {}
                for name, value in targets.items():
                    if (x := self.scalar(name, binding)).is_Symbol:
                        found[x] = self.at(value, binding) + (found.get(x, 0) if isinstance(each, Jump) else 0)
                more = {trigger: self.at(getattr(each, trigger), binding), field: found}
                more |= {"priority": self.at(each.priority, binding)} if isinstance(each, Event) else {}
                words = ",".join(str(self.template.axis(index).words[k]) for index, k in binding.items())
                yield replace(each, name=each.name and each.name + f"[{words}]" * bool(words), **more)

    def _reactions(self) -> Iterator[Written]:
        for used, made, rate, is_whole in self.template.reactions:
            for binding in self.bindings(self.template.free(*map(sp.Symbol, (*used, *made)), rate)):
                sides: tuple[dict[str, int], ...] = {}, {}
                own = self.at(rate, binding)
                for side, counts in zip(sides, (used, made), strict=True):
                    for name, count in counts.items():
                        if (x := self.scalar(name, binding)).is_Symbol:
                            side[x.name] = side.get(x.name, 0) + count
                        elif counts is used and not is_whole:  # past an edge, a reactant has a fixed amount
                            own *= x**count / math.factorial(count)
                if own != 0 and sides[0] != sides[1]:
                    yield Written(sides[0], sides[1], own, is_whole)

    def _equations(self, states: list[sp.Symbol]) -> dict[str, Any]:
        template, drift, rows = self.template, [], list[dict[str, sp.Expr]]()
        channels = {name: None for name in template.channels for name in self._channel_names(name)}
        for x, f, noise in zip(template.state, template.drift, template.diffusion.tolist(), strict=True):
            for binding in self.bindings(entry_of(x.name).words):
                drift.append(self.at(f, binding))
                rows.append({})
                for name, g in zip(template.channels, noise, strict=True):
                    if g != 0 and (channel := self.scalar(name, binding)).is_Symbol:
                        rows[-1][channel.name] = rows[-1].get(channel.name, 0) + self.at(g, binding)
        diffusion = [[row.get(name, sp.S.Zero) for name in channels] for row in rows]
        found = {"state": states, "drift": drift, "diffusion": diffusion, "channels": list(channels)}
        return found | {"correlation": self._correlation(), "calculus": template.keywords["calculus"]}

    def _channel_names(self, name: str) -> list[str]:
        family, words = entry_of(name).family, entry_of(name).words
        indices = self.families.get(family, words)
        return [self.name(family, each, indices) for each in np.ndindex(self.template.shape(indices))]

    def _correlation(self) -> Any:
        """Two channels with indices are correlated node by node."""
        names = self.template.channels
        if (matrix := read_correlation(self.template.keywords["correlation"], names)) is None:
            return None
        pairs = [(names[j], names[k], matrix[j, k]) for j, k in itertools.combinations(range(len(names)), 2)]
        for a, b, _ in (
            pair for pair in pairs if pair[2] != 0 and entry_of(pair[0]).places != entry_of(pair[1]).places
        ):
            raise ModelError(f"{a} and {b} cannot be correlated, since their indices differ.")
        return {
            pair: value
            for a, b, value in pairs
            if value != 0
            for pair in zip(*map(self._channel_names, (a, b)), strict=True)
        }

    def arguments(self) -> dict[str, Any]:
        """Those of the scalar `SDE`."""
        template, keywords = self.template, self.template.keywords
        if template.size > MOST_STATES:
            raise ModelError(
                f"This needs the model written out as scalar states, and its {template.size:,} are past the limit of "
                f"{MOST_STATES:,}. A model of that size can be analysed and solved."
            )
        states = [sp.Symbol(name) for family in template.states for name in self.names(family)]
        found: dict[str, Any] = {
            key: self.by_entry(keywords[key]) for key in ("domain", "boundary", "outputs", "history", "grain", "x0")
        }
        found |= {key: self.repeated(keywords[key]) for key in ("constraints", "conserved")}
        found |= {key: [*self._transitions(keywords[key])] for key in ("jumps", "events")}
        found |= {"time": keywords["time"], "params": self.by_entry(self._values), "x0": found["x0"] or None}
        found = (
            network_of(states, [*self._reactions()], template.view, found)
            if template.reactions
            else found | self._equations(states)
        )
        held = {s.name for s in _symbols_in(found)}
        return found | {"params": {name: value for name, value in found["params"].items() if name in held}}


def _symbols_in(value: Any) -> set[sp.Symbol]:
    if isinstance(value, sp.Basic):
        return set(value.free_symbols)
    if isinstance(value, Jump | Event):
        return _symbols_in(formulas_of(value))
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return set().union(*map(_symbols_in, items))
