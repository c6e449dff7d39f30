"""A state at an earlier time."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from nsemgen.errors import ModelError


class delayed(sp.Function):
    """`delayed(x, tau)`: the state x, a constant time tau ago. tau is a number, or a formula in the parameters.

    It holds the state by its name, so that putting a value for x leaves the past alone.
    """

    is_real = is_commutative = True
    is_number = False

    def __new__(cls, *args: Any, **options: Any) -> Any:
        """Text is refused, since sympy would evaluate it."""
        if len(args) != 2 or not isinstance(args[0], sp.Symbol | sp.Indexed | Str) or isinstance(args[1], str):
            raise ModelError("delayed takes a state and a delay, as in delayed(x, tau). Delay each state of a formula.")
        state = Str(args[0].name) if isinstance(args[0], sp.Symbol) else args[0]
        return super().__new__(cls, state, args[1], **options)

    @property
    def state_name(self) -> str:
        """That of the state."""
        return str(self.args[0])

    @property
    def delay(self) -> sp.Expr:
        """How long ago."""
        return self.args[1]

    @classmethod
    def _should_evalf(cls, arg: sp.Expr) -> int:
        return -1

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        delay = printer._print(self.delay)
        return f"{self.state_name}(t - {f'({delay})' if self.delay.is_Add else delay})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        state = self.args[0] if isinstance(self.args[0], sp.Indexed) else sp.Symbol(self.state_name)
        delay = printer._print(self.delay)
        delay = rf"\left({delay}\right)" if self.delay.is_Add else delay
        return rf"{printer._print(state)}\left(t - {delay}\right)" + ("" if exp is None else f"^{{{exp}}}")
