"""Jumps and events as a user writes them. Together they are *transitions*: changes that take no time."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import sympy as sp
from sympy.core.expr import AtomicExpr

from nsemgen.errors import ModelError

EVENT_OPTIONS = ("fires_at_start", "persistent", "values_from_trigger")
STANDARD = {"normal": (-sp.oo, sp.oo), "exponential": (sp.S.Zero, sp.oo), "uniform": (sp.S.Zero, sp.S.One)}
RANGES = STANDARD | dict.fromkeys(("count", "size"), (sp.S.Zero, sp.oo))


class Quantile(sp.Function):
    """A draw from a law with no formula for it: of a uniform draw, and then of the law's arguments."""

    is_real, is_number, kind_of_value = True, False, "count"


class poisson_quantile(Quantile):
    """Of a mean."""


class binomial_quantile(Quantile):
    """Of a number of trials and a chance."""


class gamma_quantile(Quantile):
    """Of a shape."""

    kind_of_value = "size"


def _binomial(u: sp.Expr, trials: sp.Expr, chance: sp.Expr, yes: Any = 1, no: Any = 0) -> sp.Expr:
    return no * trials + (yes - no) * binomial_quantile(u, trials, chance)


# Each law: the standard draw that it is made from, and how.
LAWS: dict[str, tuple[str, Callable[..., sp.Expr]]] = {
    "Normal": ("normal", lambda z, mean, deviation: mean + deviation * z),
    "LogNormal": ("normal", lambda z, mean, deviation: sp.exp(mean + deviation * z)),
    "Exponential": ("exponential", lambda e, rate: e / rate),
    "Uniform": ("uniform", lambda u, low, high: low + (high - low) * u),
    "Bernoulli": ("uniform", lambda u, p, yes=1, no=0: sp.Piecewise((yes, u < p), (no, True))),
    "Geometric": ("exponential", lambda e, p: 1 + sp.floor(e / -sp.log(1 - p)) if p != 1 else sp.S.One),
    "Poisson": ("uniform", poisson_quantile),
    "Binomial": ("uniform", _binomial),
    "Gamma": ("uniform", lambda u, shape, scale: scale * gamma_quantile(u, shape)),
}


class Draw(AtomicExpr):
    """A standard normal, exponential or uniform number, drawn afresh for each jump or event."""

    is_commutative = is_real = True
    is_number = False

    def __new__(cls, law: str, name: str) -> Draw:
        """Draws of one law and name are the same draw."""
        if law not in STANDARD:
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

    A change may hold variables of `sympy.stats`: `Normal`, `LogNormal`, `Exponential`, `Uniform`, `Bernoulli`,
    `Geometric`, `Poisson`, `Binomial` or `Gamma`. They are drawn afresh for each jump. `name` is for messages.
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

    A condition that is true at the start does not fire, unless `fires_at_start`. The values may hold draws, as a
    jump's changes do. Of events at one time, one that is not `persistent` is called off if an earlier one makes its
    condition false, and one with `values_from_trigger` does not see what earlier ones have set. The highest
    `priority`, a number or a formula, fires first, and ties at random; those with none come last, in the order listed.
    `name` is for messages.
    """

    condition: Any
    values: Mapping[Any, Any]
    _: KW_ONLY
    fires_at_start: bool = False
    persistent: bool = True
    values_from_trigger: bool = False
    priority: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _in_standard_draws(_checked(self.values, "event")))


def _checked(entries: Any, kind: str) -> dict[Any, Any]:
    if not isinstance(entries, Mapping):
        raise ModelError(f"Each {kind} takes a dict by state, such as {{x: 1}}, not {entries!r:.80}.")
    return dict(entries)


def _in_standard_draws(changes: dict[Any, Any]) -> dict[Any, Any]:
    module = sys.modules.get("sympy.stats.rv")  # it is slow to import, and a user who needs it has done so
    if module is None:
        return changes
    drawn: dict[sp.Expr, sp.Expr] = {}

    def draw(expressions: Iterable[Any]) -> None:
        found = {v for expr in expressions if isinstance(expr, sp.Basic) for v in expr.atoms(module.RandomSymbol)}
        for variable in (variable for variable in sorted(found, key=sp.default_sort_key) if variable not in drawn):
            distribution = getattr(variable.pspace, "distribution", None)
            if type(distribution).__name__ == "CompoundDistribution":  # a law whose arguments are drawn
                distribution = distribution.args[0]  # type: ignore[union-attr]
            name = type(distribution).__name__.removesuffix("Distribution")
            if distribution is None or name not in LAWS:
                raise ModelError(f"A model cannot draw {variable} from the law {name}. Choose from {', '.join(LAWS)}.")
            draw(distribution.args)
            law, make = LAWS[name]
            own = Draw(law, str(variable) + "'" * sum(str(other) == str(variable) for other in drawn))
            drawn[variable] = make(own, *(argument.xreplace(drawn) for argument in distribution.args))

    draw(changes.values())
    return {x: expr.xreplace(drawn) if isinstance(expr, sp.Basic) else expr for x, expr in changes.items()}
