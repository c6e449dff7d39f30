"""Evaluate a formula with indices by NumPy, for all of their values at once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.canonical import canonical
from nsemgen.model.indexed.arrays import is_sparse
from nsemgen.model.indexed.template import CLOSED, PERIODIC, Template
from nsemgen.symbolic.display import text
from nsemgen.symbolic.indexing import Entry, Total, axis_name, entry_of, with_names
from nsemgen.symbolic.numeric import evaluate

_MOST_VALUES = 2**27  # of one formula on one path


class OnArrays:
    """Each value is a number, or an array of its family's shape, perhaps with an axis for paths in front."""

    def __init__(self, template: Template, families: Mapping[str, tuple[str, ...]]) -> None:
        self._template, self._families = template, families
        self._prepared: dict[sp.Basic, tuple[sp.Basic, dict[sp.Symbol, Total]]] = {}

    def __call__(self, formula: sp.Basic, indices: Sequence[str], values: Mapping[str, Any]) -> np.ndarray:
        """An array that has the paths' axis, of length 1 if they are alike, and then the shape of the indices."""
        shape = self._template.shape(indices)
        if math.prod(shape) > _MOST_VALUES:
            raise ModelError(f"{text(formula)} has {math.prod(shape):,} values, past the limit of {_MOST_VALUES:,}.")
        found = np.asarray(self.at(formula, dict(zip(indices, np.indices(shape, sparse=True), strict=True)), values))
        found = found.reshape((1,) * (1 + len(shape) - found.ndim) + found.shape)
        return np.broadcast_to(found, (len(found), *shape))

    def at(self, formula: sp.Basic, positions: Mapping[str, np.ndarray], values: Mapping[str, Any]) -> Any:
        """At arrays of positions that broadcast together. An axis for paths comes before theirs."""
        if formula not in self._prepared:
            sums: dict[sp.Symbol, Total] = {}

            def set_aside(node: sp.Basic) -> sp.Basic | None:
                if isinstance(node, Total):
                    sums[symbol := sp.Symbol(f"·sum{len(sums)}", real=True)] = node
                    return symbol
                return None

            rest = with_names(formula, set_aside)
            real = {s.name: sp.Symbol(s.name, real=True) for s in rest.free_symbols}
            self._prepared[formula] = canonical(rest, real, "A formula"), sums
        (rest, sums), rank = self._prepared[formula], max(map(np.ndim, positions.values()), default=0)
        point = {
            s: self._sum(sums[s], positions, values)
            if s in sums
            else self._value(entry_of(s.name), positions, values, rank)
            for s in rest.free_symbols
        }
        return evaluate(rest, point)

    def _sum(self, node: Total, positions: Mapping[str, np.ndarray], values: Mapping[str, Any]) -> np.ndarray:
        size, rank = self._template.axis(node.over).size, max(map(np.ndim, positions.values()), default=0)
        used = self._template.free(node)
        if size * math.prod(np.broadcast_shapes(*(positions[index].shape for index in used))) > _MOST_VALUES:
            raise ModelError(f"{text(node)} has more terms than the limit of {_MOST_VALUES:,}.")
        inner = {index: each[..., None] for index, each in positions.items()}
        terms = np.asarray(
            self.at(node.term, inner | {node.over: np.arange(size).reshape((1,) * rank + (-1,))}, values)
        )
        terms = terms.reshape((1,) * max(rank + 1 - terms.ndim, 0) + terms.shape)
        # In C order, each path's terms are summed alike, however many paths there are.
        return np.asarray(np.ascontiguousarray(np.broadcast_to(terms, (*terms.shape[:-1], size))).sum(axis=-1))

    def _value(self, entry: Entry, positions: Mapping[str, np.ndarray], values: Mapping[str, Any], rank: int) -> Any:
        if entry.family in positions:
            return positions[entry.family].astype(float)
        if entry.family not in values:
            raise ModelError(f"No value for the parameter {entry.family!r}. Give params={{{entry.family!r}: ...}}.")
        value, places, outside = values[entry.family], [], list[tuple[np.ndarray, float]]()
        for (word, offset), index in zip(entry.places, self._families.get(entry.family, ()), strict=True):
            axis = self._template.axis(index)
            k = (
                positions[word] + offset
                if axis_name(word) in self._template.axes
                else np.full((1,) * rank, axis.position(word))
            )
            if offset and (edge := self._template.edge(word)) not in (PERIODIC, CLOSED):
                outside.append(((k < 0) | (k >= axis.size), float(edge or 0)))
            places.append(k if not offset else k % axis.size if edge == PERIODIC else np.clip(k, 0, axis.size - 1))
        if is_sparse(value):
            rows, columns = np.broadcast_arrays(*places)
            found = (
                np.asarray(value[rows.ravel(), columns.ravel()]).reshape(rows.shape)
                if rows.size
                else np.zeros(rows.shape)
            )
        elif np.ndim(value) == 0:
            found = value
        else:
            found = value[(..., *places)] if places else value.reshape(-1, *(1,) * rank)
        for is_outside, number in outside:
            found = np.where(is_outside, number, found)
        return found
