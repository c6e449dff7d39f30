"""The model as analysis and code generation see it: an Itô system with exact numbers and independent noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError, suggestion
from nsemgen.model.correlation import check_definite
from nsemgen.reading.run_together import both_spellings, parts_of
from nsemgen.symbolic.algebra import in_order
from nsemgen.symbolic.display import text
from nsemgen.symbolic.functions import plain
from nsemgen.symbolic.limits import leading, towards
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.table import Reading

T = TypeVar("T")


@dataclass(frozen=True)
class Face:
    """One finite bound of one state. `side` points into the box: 1 for a lower face, −1 for an upper."""

    index: int
    state: sp.Symbol
    bound: sp.Expr
    side: int

    @property
    def distance(self) -> sp.Expr:
        """How far inside the face a point is."""
        return self.side * (self.state - self.bound)

    @property
    def approach(self) -> dict[sp.Symbol, sp.Expr]:
        """The path to the face from inside, for `leading`."""
        return {self.state: towards(self.bound, self.side)}

    def __str__(self) -> str:
        return f"{self.state} = {text(self.bound)}"


def faces_of(states: Sequence[sp.Symbol], bounds: Sequence[tuple[sp.Expr, sp.Expr]]) -> list[Face]:
    """The faces of a box."""
    return [
        Face(i, x, bound, side)
        for i, (x, pair) in enumerate(zip(states, bounds, strict=True))
        for bound, side in zip(pair, (1, -1), strict=True)
        if not bound.is_infinite
    ]


def is_rough(noise: Sequence[sp.Expr], face: Face) -> bool:
    """Whether noise may vanish more slowly than the distance to a face, as √x does at 0."""
    terms = [leading(g, face.approach) for g in noise]
    return any(term is None or term.rank < (1, 0) for term in terms)


@dataclass(frozen=True, eq=False)
class System:
    """dx_i = drift[i] dt + Σ_j noise[i][j] dW_j. A row of `noise` leaves out its zeros."""

    states: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    time: sp.Symbol
    bounds: tuple[tuple[sp.Expr, sp.Expr], ...]
    # The same for arithmetic in floats: a bound typed as a float keeps its very bits.
    float_bounds: tuple[tuple[sp.Expr, sp.Expr], ...]
    drift: tuple[sp.Expr, ...]
    noise: tuple[Mapping[int, sp.Expr], ...]
    # For each state, the simplest expressions whose squares sum to those of its row of noise.
    noise_sizes: tuple[tuple[sp.Expr, ...], ...]
    channels: int
    correlation: sp.ImmutableMatrix | None
    rounded: frozenset[int]  # the states whose equations or bounds hold a Float that is no simple number
    originals: Mapping[sp.Symbol, sp.Symbol]  # the user's own symbols

    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def derived(self, make: Callable[[System], T]) -> T:
        """`make(self)`, made once and kept as long as this system is."""
        if make not in self._derived:
            self._derived[make] = make(self)
        found: T = self._derived[make]
        return found

    @cached_property
    def faces(self) -> list[Face]:
        """Every face of the box."""
        return faces_of(self.states, self.bounds)

    @cached_property
    def _faces_by_state(self) -> list[list[Face]]:
        found: list[list[Face]] = [[] for _ in self.states]
        for face in self.faces:
            found[face.index].append(face)
        return found

    def faces_at(self, index: int) -> list[Face]:
        """The faces of one state."""
        return self._faces_by_state[index]

    @cached_property
    def variables(self) -> frozenset[sp.Symbol]:
        """The states and time."""
        return frozenset((*self.states, self.time))

    @cached_property
    def symbols(self) -> dict[str, sp.Symbol]:
        """Every symbol that the user can name."""
        return {symbol.name: symbol for symbol in self.originals}

    @cached_property
    def coefficients(self) -> list[tuple[str, sp.Expr]]:
        """Every entry of f and g, each with the words that name it."""
        return [
            (f"the {kind} of {x}", expr)
            for x, f, sizes in zip(self.states, self.drift, self.noise_sizes, strict=True)
            for kind, expr in (("drift", f), *(("noise", g) for g in sizes))
        ]

    @cached_property
    def readings(self) -> list[Reading]:
        """Every use of a table."""
        return sorted({r for _, expr in self.coefficients for r in expr.atoms(Reading)}, key=str)

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether f or g does."""
        return any(self.time in expr.free_symbols for _, expr in self.coefficients)

    @cached_property
    def moving_bounds(self) -> list[int]:
        """The states whose bounds hold parameters."""
        return [i for i, (low, high) in enumerate(self.bounds) if low.free_symbols | high.free_symbols]

    def parameters_in(self, *expressions: sp.Basic) -> list[sp.Symbol]:
        """The parameters that the expressions hold."""
        return in_order({s for expr in expressions for s in expr.free_symbols} - self.variables)

    def for_user(self, expr: sp.Basic) -> sp.Basic:
        """An expression in the user's own symbols and sympy's own functions."""
        return plain(expr).xreplace(self.originals)

    def check_values(self, values: Values) -> None:
        """Refuse parameter values that leave the box empty or the correlation impossible."""
        for i in self.moving_bounds:
            if all(s in values for s in self.parameters_in(*self.bounds[i])):
                low, high = np.broadcast_arrays(*(evaluate(bound, values) for bound in self.bounds[i]))
                if (empty := ~(low < high)).any():
                    raise ModelError(
                        f"The domain of {self.states[i]} is empty: low must be less than high, but "
                        f"{text(self.bounds[i][0])} is {low[empty][0]:g} and "
                        f"{text(self.bounds[i][1])} is {high[empty][0]:g}."
                    )
        if self.correlation is not None and all(s in values for s in self.correlation.free_symbols):
            check_definite(self.correlation, values)


def require_values(needed: Sequence[sp.Symbol], values: Mapping[sp.Symbol, Any], system: System) -> None:
    """Refuse to go on while a parameter has no value."""
    missing = [symbol.name for symbol in needed if symbol not in values]
    if missing:
        known = [symbol.name for symbol in (*system.states, *values)]
        near = suggestion(missing[0], known)
        if parts := parts_of(missing[0], {*known, *system.symbols}.__contains__):
            near = both_spellings(missing[0], parts)
        raise ModelError(
            f"No value for the parameter{'s' * (len(missing) > 1)} {', '.join(map(repr, missing))}. "
            f"Give params={{{missing[0]!r}: ...}}." + (f" {near}" if parts or near.startswith("Did") else "")
        )
