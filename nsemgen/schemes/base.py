"""What every scheme declares and does."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
import sympy as sp

from nsemgen.analysis.bounds import Bound, Name
from nsemgen.analysis.certificate import Certificate
from nsemgen.errors import ModelError, suggestion, warn
from nsemgen.model.canonical import canonical
from nsemgen.model.expressions import as_expression
from nsemgen.model.system import System
from nsemgen.schemes.step import Step


class Values(Protocol):
    """The parameter values of one run. Each result is a number, or an array with one for each path."""

    def of(self, expr: sp.Expr) -> Any:
        """The value of an expression in the parameters."""

    def upper(self, name: Name) -> Any:
        """The safe end of D or S."""

    def bound(self, name: Name) -> Bound:
        """D or S in full, where it is largest."""


class Scheme(ABC):
    """A rule for one step. `checked` says that parameter values which break invariance will be refused."""

    name: ClassVar[str]
    formula: ClassVar[str]
    guarantee: ClassVar[str]
    strong_order: ClassVar[float]  # where the coefficients are Lipschitz
    options: ClassVar[tuple[str, ...]] = ()
    confines: ClassVar[bool] = False  # whether the step itself keeps any model in its box

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        self.system, self.checked = system, checked
        self.given = {name: value for name, value in given.items() if value is not None}
        for name in self.given:
            if name not in self.options:
                raise ModelError(f'The scheme "{self.name}" has no option {name!r}. {suggestion(name, self.options)}')

    @abstractmethod
    def advance(self, step: Step) -> list[sp.Expr]:
        """The next value of each state."""

    def denominators(self, certificate: Certificate, h: sp.Symbol) -> list[sp.Expr]:
        """The φ of each state, in the system's symbols or the user's."""
        return [h] * len(self.system.states)

    def settings(self, values: Values) -> dict[str, Any]:
        """A value for each `Step.setting`."""
        return {}

    def safe_step(self, certificate: Certificate, eps: float, duration: float) -> float:
        """A step at which a path leaves the box with a chance under `eps`; 0 if none is known."""
        return 0.0

    def option(self, name: str) -> sp.Expr | None:
        """An option that is a number, or an expression in the parameters."""
        if name not in self.given:
            return None
        expr = as_expression(self.given[name], name)
        parameters = {p.name: p for p in self.system.parameters}
        for symbol in expr.free_symbols:
            if symbol.name not in parameters:
                raise ModelError(
                    f"{name} may hold only parameters, not {symbol}. {suggestion(symbol.name, parameters)}"
                )
        return canonical(expr, parameters, name)

    def at_least(self, option: str, chosen: sp.Expr | None, constant: Name, values: Values) -> Any:
        """The user's value for an option, with a warning if it is under D or S; or else D or S itself."""
        if chosen is None:
            needed = values.upper(constant)
            if np.max(needed) == math.inf:
                bound = values.bound(constant)
                state = "infinite" if bound.lower == math.inf else "not known to be finite"
                raise ModelError(
                    f'The scheme "{self.name}" needs {constant}, which is {state} because of the face {bound.face}: '
                    f'no one {option} is large enough for the whole box. Use the scheme "fitted", or choose '
                    f"{' and '.join(name + '=' for name in self.options if name != 'denominator')} yourself."
                )
            return needed
        value = values.of(chosen)
        if not np.isfinite(value).all():
            raise ModelError(f"{option} must be a finite number.")
        if self.system.faces:
            needed = values.upper(constant)
            if np.any(value + 1e-12 * abs(value) < needed):
                warn(
                    f"{option} = {np.min(value):g} is below {constant} ({np.max(needed):g}), which voids the "
                    f'guarantee of "{self.name}": paths may leave the box. The scheme "fitted" stays inside.'
                )
        return value
