"""From the names in which a user speaks of a model to those of its scalar states and parameters."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any


class Translator:
    """For a model with no indices they are the same, so each method here returns what it is given."""

    def values(self, params: Any) -> Any:
        """Values of parameters."""
        return params

    def starts(self, x0: Any) -> Any:
        """The start of a run."""
        return x0

    def each(self, entries: Any, place: str) -> Any:
        """A dict by states or parameters, whose values may be formulas or laws."""
        return entries

    def names(self, names: Sequence[str]) -> Sequence[str]:
        """Those of states."""
        return names

    def read(self, value: Any, place: str, valued: Collection[str] = ()) -> Any:
        """A formula that may have free indices."""
        return value

    def formula(self, value: Any, place: str, valued: Collection[str] = ()) -> Any:
        """An expression or a condition. Text that is left as it is has no indices."""
        return value

    def outputs(self, observe: Any) -> Any:
        """Named formulas."""
        return observe
