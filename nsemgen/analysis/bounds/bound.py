"""A `Bound`: what is known of a supremum, in formulas and in numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from nsemgen.symbolic.display import text
from nsemgen.symbolic.typesetting import latex


@dataclass(frozen=True)
class Bound:
    """A supremum, such as D.

    Attributes:
        expr: Its exact closed form, which needs only the declared signs and `assume`; None if none was found.
        lower, upper: It lies between these. Without values for its parameters, they are all it could be.
        face: The face that sets it.
        bound: A formula that is proved to be at least as large, where `requires` holds. It is `expr` if there is one.
        is_exact: Whether `bound` is the supremum itself.
        by_face: The same for each face, by the state's name and "low" or "high".
    """

    expr: sp.Expr | None
    lower: float
    upper: float
    face: str | None = None
    bound: sp.Expr | None = None
    is_exact: bool = False
    requires: sp.Basic = sp.true
    by_face: Mapping[tuple[str, str], Bound] = field(default_factory=dict, hash=False, repr=False)

    def __post_init__(self) -> None:
        if self.expr is not None:
            object.__setattr__(self, "bound", self.expr)
            object.__setattr__(self, "is_exact", True)

    def __str__(self) -> str:
        if self.lower == self.upper or math.isclose(self.lower, self.upper, rel_tol=1e-12):
            return f"{self.upper:.6g}"
        if self.upper < math.inf:
            return f"between {self.lower:.6g} and {self.upper:.6g}"
        if self.bound is not None:
            condition = "" if self.requires == sp.true else f", if {text(self.requires)}"
            return "at most " * (not self.is_exact) + text(self.bound) + condition
        return f"at least {self.lower:.6g}, and not known to be finite" if self.lower > -math.inf else "unknown"

    def latex(self) -> str:
        """The formula and its conditions, or else the enclosure, for math mode."""
        if self.bound is None:
            return rf"\left[{latex(sp.S(self.lower).n(6))}, {latex(sp.S(self.upper).n(6))}\right]"
        condition = "" if self.requires == sp.true else rf" \quad \text{{if }} {latex(self.requires)}"
        return r"\leq " * (not self.is_exact) + latex(self.bound) + condition

    def _latex(self, printer: Any) -> str:
        return self.latex()

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"
