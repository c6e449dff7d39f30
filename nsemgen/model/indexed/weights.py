"""The numbers of a node's couplings, at some values of the parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.model.indexed.arrays import is_sparse
from nsemgen.model.indexed.node import Node, Weighted
from nsemgen.model.indexed.on_arrays import OnArrays
from nsemgen.symbolic.display import text
from nsemgen.symbolic.indexing import Total, axis_name, entries_in, entry_of


class Weights(NamedTuple):
    """A vector; or a CSR matrix, with a delay for each of its entries if the sum has one."""

    values: Any
    delays: np.ndarray | None = None


class Couplings:
    """`by_node` has (1 or paths, nodes) for each symbol. A formula that lacks a value is left out."""

    def __init__(self, node: Node, values: Mapping[str, Any]) -> None:
        self._node, self._values, self._arrays = node, values, OnArrays(node.template, node.template.families)
        self.count = math.prod(node.template.shape(node.indices))
        self.by_node = {s: self._by_node(formula) for s, formula in node.by_node.items() if self._is_known(formula)}
        self.weights: dict[sp.Symbol, Weights] = {}
        made: dict[Any, Weights] = {}
        for symbol, each in node.sums.items():
            if self._is_known(each.weight):
                self.weights[symbol] = made[each[1:4]] = made.get(each[1:4]) or self._weights(each)

    def _is_known(self, formula: sp.Basic) -> bool:
        return all(
            e.family in self._values or axis_name(e.family) in self._node.template.axes for e in entries_in(formula)
        )

    def _by_node(self, formula: sp.Expr) -> np.ndarray:
        node = self._node
        if (
            isinstance(formula, Total)
            and len(node.indices) == 1
            and self._pattern(formula.term, formula.over) is not None
        ):
            found = np.asarray(self._matrix(formula.term, formula.over).sum(axis=1))
        else:
            found = self._arrays(formula, node.indices, self._values)
        return self._finite(np.ascontiguousarray(found.reshape(-1, self.count), dtype=float), formula)

    def _finite(self, values: np.ndarray, formula: sp.Expr) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ModelError(f"{text(formula)} is not finite at every node. Look for a division by zero.")
        return values

    def _pattern(self, weight: sp.Expr, over: str) -> Any:
        """A sparse factor, with a row for each node; None if the weight has none."""
        for entry in (entry_of(factor.name) for factor in sp.Mul.make_args(weight) if factor.is_Symbol):
            is_plain = set(entry.words) == {over, *self._node.indices} and not any(k for _, k in entry.places)
            if is_plain and is_sparse(matrix := self._values[entry.family]):
                return matrix if entry.words[1] == over else matrix.T.tocsr()
        return None

    def _on_edges(self, formula: sp.Expr, over: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found = np.asarray(self._arrays.at(formula, {self._node.indices[0]: rows, over: columns}, self._values))
        return self._finite(np.broadcast_to(self._for_all_paths(found, 1, formula), rows.shape).astype(float), formula)

    def _for_all_paths(self, found: np.ndarray, rank: int, formula: sp.Expr) -> np.ndarray:
        if found.ndim > rank and len(found) > 1:
            raise ModelError(
                f"{text(formula)} differs from path to path, but all paths of a large family share its coupling."
            )
        return found[0] if found.ndim > rank else found

    def _matrix(self, weight: sp.Expr, over: str) -> Any:
        from scipy import sparse

        if (pattern := self._pattern(weight, over)) is None:
            dense = self._for_all_paths(self._arrays(weight, (*self._node.indices, over), self._values), 2, weight)
            return sparse.csr_array(self._finite(dense, weight))
        edges = pattern.tocoo()
        return sparse.csr_array(
            (self._on_edges(weight, over, edges.row, edges.col), (edges.row, edges.col)), shape=edges.shape
        )

    def _weights(self, each: Weighted) -> Weights:
        from scipy import sparse

        if each.over and not each.is_matrix:
            found = self._for_all_paths(self._arrays(each.weight, each.over, self._values), len(each.over), each.weight)
            found = self._finite(np.ascontiguousarray(found, dtype=float).ravel(), each.weight)
            for part, sign in zip(each.parts[1:], (1, -1), strict=True):
                self.by_node[part] = np.full((1, self.count), np.maximum(sign * found, 0).sum())
            return Weights(found)
        matrix = self._matrix(each.weight, each.over[0]) if each.over else sparse.csr_array(sparse.identity(self.count))
        if each.has_diagonal:
            self.by_node[each.parts[0]] = matrix.diagonal()[None]
            matrix = sparse.csr_array(matrix - sparse.diags(matrix.diagonal()))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        for part, sign in zip(each.parts[1:], (1, -1), strict=True):
            self.by_node[part] = np.asarray((sign * matrix).maximum(0).sum(axis=1)).reshape(1, -1)
        return Weights(
            matrix, self._delays(each, matrix) if each.delay is not None and self._is_known(each.delay) else None
        )

    def _delays(self, each: Weighted, matrix: Any) -> np.ndarray:
        assert each.delay is not None
        if each.over:
            found = self._on_edges(each.delay, each.over[0], (edges := matrix.tocoo()).row, edges.col)
        else:
            found = self._for_all_paths(self._by_node(each.delay), 1, each.delay)
        if (found < 0).any():
            raise ModelError(f"The delay {text(each.delay)} is as low as {found.min():g}, but must not be negative.")
        return found
