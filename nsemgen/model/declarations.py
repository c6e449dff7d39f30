"""What a symbol was declared to be, as by `positive=True`. sympy simplifies with that before a model is made."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.errors import warn

_SIGNS = {"positive": sp.Gt, "negative": sp.Lt, "nonnegative": sp.Ge, "nonpositive": sp.Le, "nonzero": sp.Ne}
_TESTS: dict[str, Callable[[Any], Any]] = {
    "positive": lambda value: value > 0,
    "negative": lambda value: value < 0,
    "nonnegative": lambda value: value >= 0,
    "nonpositive": lambda value: value <= 0,
    "nonzero": lambda value: value != 0,
    "integer": lambda value: value % 1 == 0,
    "even": lambda value: value % 2 == 0,
    "odd": lambda value: value % 2 == 1,
}
_HARM = "sympy has already simplified with that, as Max({0}, 0) or sqrt({0}**2) to {0}, so results may be wrong."


def declared(symbol: sp.Symbol) -> list[str]:
    """The declarations that a real value can break, the strongest first."""
    return [word for word in _TESTS if getattr(symbol, f"is_{word}") or getattr(symbol, f"is_extended_{word}", None)]


def sign_of_declaration(symbol: sp.Symbol, subject: sp.Expr) -> list[sp.Basic]:
    """The sign that a symbol was declared with, if any, as an unsettled relation about `subject`."""
    return [_SIGNS[word](subject, 0, evaluate=False) for word in declared(symbol)[:1] if word in _SIGNS]


def conjoined(test: sp.Basic, symbols: Iterable[sp.Symbol]) -> sp.Basic:
    """`test`, and the declared signs of the symbols as relations that sympy has not settled."""
    assumed = [sign for symbol in symbols for sign in sign_of_declaration(symbol, symbol)]
    parts = [*assumed, *(part for part in sp.And.make_args(test) if part != sp.true)]
    if not assumed or test == sp.false:
        return test
    return parts[0] if len(parts) == 1 else sp.And(*parts, evaluate=False)


def broken_by(symbol: sp.Symbol, value: float) -> str | None:
    """The first declaration that a value breaks."""
    return next((word for word in declared(symbol) if not _TESTS[word](value)), None)


def check_value(symbol: sp.Symbol, values: Any) -> None:
    """Warn if a parameter is given a value against its declaration."""
    for word in declared(symbol):
        if not np.all(fits := _TESTS[word](values)):
            value = np.ravel(values)[np.argmin(fits)]
            warn(f"{symbol} was declared {word}, but is given {value:g}. {_HARM.format(symbol)} Drop the declaration.")
            return


def check_range(symbol: sp.Symbol, low: sp.Expr, high: sp.Expr, remedy: str, is_whole: bool = False) -> None:
    """Warn if a state, or the time, may move against its declaration. To touch 0 is not counted."""
    above, below = sp.S(low).is_extended_nonnegative, sp.S(high).is_extended_nonpositive
    kept = {"positive": above, "nonnegative": above, "negative": below, "nonpositive": below, "nonzero": above or below}
    kept["integer"] = is_whole
    for word in (word for word in declared(symbol) if not kept.get(word)):
        warn(f"{symbol} was declared {word}, but nothing keeps it so. {_HARM.format(symbol)} {remedy}")
        return
