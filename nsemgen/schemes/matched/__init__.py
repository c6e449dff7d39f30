"""The matched scheme: NSEM with denominators that match the variance as well as the mean, and steps that split.

docs/matched.md sets out its four parts. `structure` reads the model; `mean`, `sizes`, `kicks` and `roughness` write
the step.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import sympy as sp

from nsemgen.analysis.certificate import Certificate
from nsemgen.checks import as_number
from nsemgen.errors import ModelError
from nsemgen.ir.step import DEFAULT_TOLERANCE, Step
from nsemgen.model.system import System
from nsemgen.schemes.base import RunParameters, Scheme, as_switch
from nsemgen.schemes.matched.kicks import Kicks
from nsemgen.schemes.matched.mean import Mean
from nsemgen.schemes.matched.orders import is_exact_in_law, orders_of
from nsemgen.schemes.matched.roughness import Roughness
from nsemgen.schemes.matched.sizes import Sizes
from nsemgen.schemes.matched.structure import Structure

_TOLERANCES = 1e-8, 1.0


class Matched(Scheme):
    """Stays in the box at any step, with noise of mean zero and conservation laws kept, and is accurate too."""

    name = "matched"
    formula = (
        "y = x + f phi(alpha(x), h) + delta, then y + c xi(z), with the size c and the shape xi matched to the box"
    )
    guarantee = "paths never leave the box, the noise has mean zero, and linear conservation laws hold"
    strong_order = 1.0
    weak_order = 2.0
    options = ("adapt", "tolerance")
    confines = lands = verifies = repeats_increments = coarse_bridge = fast = True
    counters = ("fitted_steps",)

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        super().__init__(system, given, checked)
        self.adapts = as_switch(self.given.get("adapt", True), "adapt")
        self.tolerance = as_number(self.given.get("tolerance", DEFAULT_TOLERANCE), "tolerance")
        self.given |= {
            name: value for name, value in (("adapt", self.adapts), ("tolerance", self.tolerance)) if name in self.given
        }
        if not _TOLERANCES[0] <= self.tolerance <= _TOLERANCES[1]:
            raise ModelError(f"tolerance must lie between 1e-8 and 1, not {self.tolerance:g}.")

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.system, self.checked)

    def advance(self, step: Step) -> list[sp.Expr]:
        """The mean, and then the noise, channel by channel."""
        mean = Mean(step, self._structure)
        sizes = Sizes(step, self._structure, mean)
        if self.adapts:
            Roughness(step, self._structure, mean, sizes).mark()
        return Kicks(step, self._structure, mean, sizes).apply()

    def settings(self, values: RunParameters) -> dict[str, Any]:
        """The tolerance, so that another needs no compiling."""
        return {"tolerance": self.tolerance} if self.adapts else {}

    def orders(self) -> tuple[float, float]:
        """They fall where the channels are entangled, or a coefficient has a kink."""
        return orders_of(self._structure)

    def is_exact_in_law(self) -> bool:
        """It is for separate Ornstein-Uhlenbeck processes, and for geometric Brownian motions."""
        return is_exact_in_law(self._structure)

    def denominators(self, certificate: Certificate, h: sp.Symbol) -> list[sp.Expr]:
        """φ(α(x), h); and h itself in a loop, where the step is kept short instead."""
        structure, states = self._structure, range(len(self.system.states))
        return [h if i in structure.looped else structure.rates.denominator([i], h) for i in states]
