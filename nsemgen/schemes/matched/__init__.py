"""The matched scheme: NSEM with denominators that match the variance as well as the mean, and steps that split.

docs/matched.md sets out its four parts. `structure` reads the model; `mean`, `sizes`, `noise` and `indicators` write
the step. `heun` has the cheaper step that serves away from the faces.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import sympy as sp

from nsemgen.analysis.certificate import Certificate
from nsemgen.ir.guards import guarded
from nsemgen.ir.sparse_lu import Elimination, TooDenseError
from nsemgen.ir.step import Step
from nsemgen.ir.tolerances import FINER, SPARED
from nsemgen.kernels.abi.sections import CHEAP, FIXED
from nsemgen.model.system import System
from nsemgen.schemes.base import RunParameters, Scheme, Variant, as_switch, read_tolerance
from nsemgen.schemes.matched import heun
from nsemgen.schemes.matched.graded_step import GradedStep, one_substep
from nsemgen.schemes.matched.indicators import ErrorIndicators
from nsemgen.schemes.matched.mean import Mean
from nsemgen.schemes.matched.noise import NoiseIncrements
from nsemgen.schemes.matched.orders import is_exact_in_law, orders_of
from nsemgen.schemes.matched.sizes import Sizes
from nsemgen.schemes.matched.structure import Structure
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import has_steady_slope

_STIFF_WITH_NO_COMPONENT = 128  # a rate times h; up to it, split explicit steps are quick enough, and the more accurate


class Matched(Scheme):
    """Stays in the box at any step, with noise of mean zero and conservation laws kept, and is accurate too."""

    name = "matched"
    formula = (
        "y = x + f phi(alpha(x), h) + delta, then y + c xi(z), with the size c and the shape xi matched to the box"
    )
    typeset = r"$x + $f\,$phi + $delta + $shaped"
    guarantee = "paths never leave the box, the noise has mean zero, and linear conservation laws hold"
    strong_order = 1.0
    weak_order = 2.0
    options = ("adapt", "tolerance")
    confines = lands = verifies = conserves = repeats_increments = coarse_bridge = fast = True
    reads_inputs_at = 0.5  # the midpoint rule, which keeps the order 2
    counters = ("fitted_steps",)

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        super().__init__(system, given, checked)
        self.adapts = as_switch(self.given.get("adapt", True), "adapt")
        self.given |= {"adapt": self.adapts} if "adapt" in self.given else {}
        self.tolerance = read_tolerance(self.given)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.system, self.checked)

    def advance(self, step: Step) -> list[sp.Expr]:
        """The mean, and then the noise, channel by channel."""
        structure = self._structure
        mean = Mean(step, structure)
        sizes = Sizes(step, structure, mean)
        if self.adapts:
            ErrorIndicators(step, structure, mean, sizes).mark()
        new = NoiseIncrements(step, structure, mean, sizes).apply()
        if self._fast_states and self._elimination is not None:
            step.stiffness = self._stiffness(step, mean)
            if step.is_for_one_path and structure.looped:
                return one_substep(step, structure, self._elimination, new)
        return new

    def _untested(self, step: Step) -> list[sp.Expr]:
        mean = Mean(step, self._structure)
        return NoiseIncrements(step, self._structure, mean, Sizes(step, self._structure, mean)).apply()

    def alternatives(self) -> dict[str, Variant]:
        """Heun's step, and the matched one with no tests of its local error."""
        if not self.adapts or type(self).advance is not Matched.advance:
            return {}
        cheap = heun.Heun(self._structure)
        return {
            CHEAP: Variant(f"Heun's step: {heun.FORMULA}", cheap.advance, weak_order=cheap.weak_order),
            FIXED: Variant(f"the matched step: {self.formula}", self._untested),
        }

    @cached_property
    def _fast_states(self) -> list[int]:
        """Those whose decay may make the explicit step split: a component's, and those that pass noise to another."""
        structure, every_state = self._structure, set(self.system.states)

        def is_source(k: int) -> bool:
            """A graded step overstates the noise that a curved function passes on.

            With no component, that stays explicit.
            """
            x, driven = self.system.states[k], [self.system.drift[i] for i in structure.driven_by[k] if i != k]
            is_linear = (has_steady_slope(f, x, every_state) for f in driven)
            return bool(driven) and (bool(structure.looped) or all(is_linear))

        may_pass_noise = self.adapts and any(self.system.noise)
        states = {*structure.looped, *filter(is_source, range(len(self.system.states)) if may_pass_noise else ())}
        return [i for i in sorted(states) if i in structure.jacobian[i]]

    @cached_property
    def _elimination(self) -> Elimination | None:
        try:
            return Elimination(self._structure.jacobian)
        except TooDenseError:
            return None

    def _stiffness(self, step: Step, mean: Mean) -> sp.Expr:
        fastest = sp.S.Zero
        for i in step.each(i for i in self._fast_states if i in self._structure.looped or not step.is_for_one_path):
            slope = step.let("slope", guarded(self._structure.jacobian[i][i], mean.now))
            fastest = step.let("fastest", op.FastMaximum(-slope, fastest))
        if self.adapts and not step.is_for_one_path:
            fastest *= step.setting(FINER)
        if not self._structure.looped:
            fastest = op.Where(op.Less(_STIFF_WITH_NO_COMPONENT, fastest * step.h), fastest, 0)
        return step.let("stiffness", fastest * step.dt)

    def stiff_step(self) -> Variant:
        """Graded Rosenbrock substeps."""
        assert self._elimination is not None
        graded = GradedStep(self._structure, self._elimination, self.adapts)
        return Variant("linearly implicit substeps", graded.advance, graded.completed)

    def shared_settings(self) -> tuple[str, ...]:
        """The tolerance, and how the tests of the local error are tightened."""
        return ("tolerance", FINER, SPARED) * self.adapts

    def settings(self, values: RunParameters) -> dict[str, Any]:
        """The tolerance, so that another needs no compiling."""
        return {"tolerance": self.tolerance} if self.adapts else {}

    def orders(self) -> tuple[float, float]:
        """They fall where the channels are entangled, a coefficient has a kink, or the past is noisy."""
        weak, strong = orders_of(self._structure)
        if not self.system.has_noisy_past:
            return weak, strong
        is_in_noise = any(g.has(*self.system.inputs) for sizes in self.system.noise_sizes for g in sizes)
        return min(weak, 1.0), min(strong, 0.5 if is_in_noise else 1.0)

    def is_exact_in_law(self) -> bool:
        """It is for separate Ornstein-Uhlenbeck processes, and for geometric Brownian motions."""
        return not self.system.inputs and is_exact_in_law(self._structure)

    def about_denominators(self, certificate: Certificate) -> str:
        """Another program may run."""
        return "with h left out, paths far from the faces may take Heun's step instead" * bool(self.alternatives())

    def denominators(self, certificate: Certificate, h: sp.Symbol) -> list[sp.Expr]:
        """φ(α(x), h); and h itself in a component, where the step is kept short instead."""
        structure, states = self._structure, range(len(self.system.states))
        return [h if i in structure.looped else structure.rates.denominator([i], h) for i in states]
