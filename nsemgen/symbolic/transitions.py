"""Jumps and events as a user writes them. Together they are *transitions*: changes that take no time."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import sympy as sp
from sympy.core.expr import AtomicExpr

from nsemgen.errors import ModelError

RANGES = {"normal": (-sp.oo, sp.oo), "exponential": (sp.S.Zero, sp.oo), "uniform": (sp.S.Zero, sp.S.One)}
# Each law: the standard draw that it is made from, and how.
LAWS: dict[str, tuple[str, Callable[..., sp.Expr]]] = {
    "Normal": ("normal", lambda z, mean, deviation: mean + deviation * z),
    "LogNormal": ("normal", lambda z, mean, deviation: sp.exp(mean + deviation * z)),
    "Exponential": ("exponential", lambda e, rate: e / rate),
    "Uniform": ("uniform", lambda u, low, high: low + (high - low) * u),
    "Bernoulli": ("uniform", lambda u, p, yes=1, no=0: sp.Piecewise((yes, u < p), (no, True))),
}


class Draw(AtomicExpr):
    """A standard normal, exponential or uniform number, drawn afresh for each jump."""

    is_commutative = is_real = True
    is_number = False

    def __new__(cls, law: str, name: str) -> Draw:
        """Draws of one law and name are the same draw."""
        if law not in RANGES:
            raise ModelError(f"There is no standard draw {law!r:.40}.")
        self = super().__new__(cls)
        self.law, self.name = law, name
        return self

    def __getnewargs__(self) -> tuple[str, str]:
        return self.law, self.name

    def _hashable_content(self) -> tuple[str, str]:
        return self.law, self.name

    def _sympystr(self, printer: Any) -> str:
        return f"{self.law}_{self.name}"

    def _latex(self, printer: Any) -> str:
        return str(printer._print(sp.Symbol(str(self))))


@dataclass(frozen=True)
class Jump:
    """At `rate`, which may depend on the states and the time, add `changes`, a dict by state.

    A change may hold variables of `sympy.stats`: `Normal`, `LogNormal`, `Exponential`, `Uniform` or `Bernoulli`.
    They are drawn afresh for each jump. `name` is for messages.
    """

    rate: Any
    changes: Mapping[Any, Any]
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "changes", _in_standard_draws(_checked(self.changes, "jump")))


@dataclass(frozen=True)
class Event:
    """Each time `condition` turns true, give states the `values`, a dict by state, all from their values before.

    A condition that is true at the start does not fire, unless `fires_at_start`. `name` is for messages.
    """

    condition: Any
    values: Mapping[Any, Any]
    _: KW_ONLY
    fires_at_start: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _checked(self.values, "event"))


def _checked(entries: Any, kind: str) -> dict[Any, Any]:
    if not isinstance(entries, Mapping):
        raise ModelError(f"Each {kind} takes a dict by state, such as {{x: 1}}, not {entries!r:.80}.")
    return dict(entries)


def _in_standard_draws(changes: dict[Any, Any]) -> dict[Any, Any]:
    module = sys.modules.get("sympy.stats.rv")  # it is slow to import, and a user who needs it has done so
    if module is None:
        return changes
    found = {v for expr in changes.values() if isinstance(expr, sp.Basic) for v in expr.atoms(module.RandomSymbol)}
    drawn: dict[sp.Expr, sp.Expr] = {}
    for variable in sorted(found, key=sp.default_sort_key):
        distribution = getattr(variable.pspace, "distribution", None)
        name = type(distribution).__name__.removesuffix("Distribution")
        if distribution is None or name not in LAWS:
            raise ModelError(f"A jump cannot draw {variable} from the law {name}. Choose from {', '.join(LAWS)}.")
        law, make = LAWS[name]
        twins = sum(str(other) == str(variable) for other in drawn)
        drawn[variable] = make(Draw(law, str(variable) + "'" * twins), *distribution.args)
    return {x: expr.xreplace(drawn) if isinstance(expr, sp.Basic) else expr for x, expr in changes.items()}
