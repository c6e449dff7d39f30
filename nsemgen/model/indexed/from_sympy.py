"""sympy's `Indexed`, `Idx` and `Sum`, as the entries and sums of a template."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from nsemgen.errors import ModelError
from nsemgen.reading.indices import Axis
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.indexing import Entry, Place, Total, with_names
from nsemgen.symbolic.transitions import Event, Jump


class FromSympy:
    """`axes` gains the range of each `Idx` that it meets."""

    def __init__(self, axes: Mapping[str, Axis]) -> None:
        self.axes, self._lowest = dict(axes), dict[str, int]()

    def __call__(self, value: Any) -> Any:
        """Any argument of `SDE`, at any depth."""
        if isinstance(value, sp.MatrixBase):
            return value.applyfunc(self)
        if isinstance(value, sp.Basic):
            return with_names(value, self._change) if value.has(sp.Indexed, sp.Idx, sp.Sum) else value
        if isinstance(value, Jump | Event):
            names = ("rate", "changes") if isinstance(value, Jump) else ("condition", "values", "priority")
            return replace(value, **{name: self(getattr(value, name)) for name in names})
        if isinstance(value, Mapping):
            return {self._key(key): self(item) for key, item in value.items()}
        return type(value)(map(self, value)) if type(value) in (list, tuple) else value

    def _key(self, key: Any) -> Any:
        return (
            str(key)
            if isinstance(key, sp.IndexedBase)
            else self(key).name
            if isinstance(key, sp.Indexed | sp.Symbol)
            else key
        )

    def _change(self, node: sp.Basic) -> sp.Basic | None:
        if isinstance(node, delayed):
            return delayed(self(node.args[0]), self(node.delay))
        if isinstance(node, sp.Indexed):
            family = str(node.base)
            return sp.Symbol(str(Entry(family, tuple(self._place(index, node) for index in node.indices))))
        if isinstance(node, sp.Idx):
            return sp.Symbol(self._declare(node)) + self._lowest.get(node.name, 0)
        if isinstance(node, sp.Sum):
            names = [self._declare(index, *ends) for index, *ends in node.limits]
            term = self(node.function)
            for name in names:
                term = Total(term, Str(name))
            return term
        return None

    def _declare(self, index: sp.Basic, *ends: sp.Expr) -> str:
        name = index.name
        for low, high in filter(
            None, [ends, (index.lower, index.upper) if getattr(index, "upper", None) is not None else ()]
        ):
            if not (low.is_Integer and high.is_Integer and low <= high):
                raise ModelError(f"The index {name} needs a range of whole numbers, as in Idx('{name}', 100).")
            known = self.axes.setdefault(name, Axis(int(high - low) + 1)).size, self._lowest.setdefault(name, int(low))
            if known != (high - low + 1, low):
                raise ModelError(f"The index {name} has two ranges. A sum goes over the whole of its index.")
        if name not in self.axes:
            raise ModelError(f"The index {name} has no range. Give it one, as in Idx('{name}', 100), or with indices=.")
        return str(name)

    def _place(self, index: sp.Expr, entry: sp.Indexed) -> Place:
        offset, rest = index.as_coeff_Add()
        if not offset.is_Integer or not (rest == 0 or rest.is_Symbol or isinstance(rest, sp.Idx)):
            raise ModelError(f"{entry} must take each index with a whole offset at most, as u[i + 1] does.")
        if rest != 0:
            return Place(self._declare(rest), int(offset))
        if len(lowest := set(self._lowest.values()) or {0}) > 1:
            raise ModelError(f"{entry} is unclear, since the indices start at different numbers.")
        return Place(str(offset - lowest.pop()))
