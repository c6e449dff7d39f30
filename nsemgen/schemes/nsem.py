"""Pierret's nonstandard Euler-Maruyama scheme (arXiv:1411.2220)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.bounds.denominators import unused_symbol
from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.proof.prover import settle
from nsemgen.analysis.proof.supremum import largest
from nsemgen.errors import ModelError, warn
from nsemgen.ir.step import Step
from nsemgen.model.canonical import canonical
from nsemgen.model.system import System
from nsemgen.schemes.base import FinishedRun, RunParameters, Scheme
from nsemgen.schemes.rates import face_quotient, phi_at_a_point, unless_infinite
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.display import text
from nsemgen.symbolic.expressions import as_expression
from nsemgen.symbolic.functions import U
from nsemgen.symbolic.limits import value_at
from nsemgen.symbolic.lowering import lowered
from nsemgen.symbolic.removable import filled


class Nonstandard(Scheme):
    """Euler-Maruyama with the drift's h replaced by one denominator φ(α, h), where α = D.

    Where D is infinite, α follows the state. It is still one α for all states.
    """

    name = "nsem"
    formula = "x + f phi(alpha, h) + g dW"
    typeset = r"$x + $f\,$phi + $noise"
    guarantee = "with alpha >= D, the drift never leaves the box; the noise may, within exit_probability"
    strong_order = 0.5
    options = ("alpha", "denominator")

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        super().__init__(system, given, checked)
        self.alpha = self.option("alpha")
        self.decay = _read_decay(self.given["denominator"]) if "denominator" in self.given else None
        self._may_follow = False

    def study(self, certificate: Certificate) -> None:
        """Find out whether D may be infinite, at these parameter values or at others."""
        if self.alpha is None and self.system.faces:
            formula = Analysis.of(self.analysed).constant("D").formula
            self._may_follow = certificate._enclosed("D").upper == math.inf if formula is None else formula.has(sp.oo)

    @cached_property
    def _local_rates(self) -> list[sp.Expr]:
        """Each −∂f_i/∂x_i, and each quotient that defines D."""
        system = self.system
        slopes = [-derivative(f, x) for f, x in zip(system.drift, system.states, strict=True)]
        rates = dict.fromkeys([*slopes, *(face_quotient(system, face) for face in system.faces)])
        return [rate for rate in rates if rate != 0]

    def warnings(self, run: FinishedRun) -> dict[str, str]:
        """One denominator for all states slows the slow ones."""
        return run.audit(sampled_at=0.0, also_apart=False)

    def advance(self, step: Step) -> list[sp.Expr]:
        """The paper's continuous-time extension, which at dt = h is its step."""
        alpha = step.setting("alpha")
        if self._may_follow:
            rates = [unless_infinite(step.coefficient("rate", rate)) for rate in self._local_rates]
            local = op.fold(op.FastMaximum, [*rates, sp.S.Zero])
            alpha = step.let("alpha_here", op.Where(op.Less(alpha, sp.oo), alpha, local), "where D is infinite")
        weight = step.phi("", alpha, step.h)[0] if self.decay is None else self._own_phi(step, alpha, self.decay)
        weight = step.let("weight", weight * op.Divide(step.dt, step.h), "phi itself, except between grid points")
        return [x + step.drift(i) * weight + step.noise(i) for i, x in step.each(enumerate(step.x))]

    def _own_phi(self, step: Step, alpha: sp.Expr, decay: sp.Expr) -> sp.Expr:
        u = step.let("u", alpha * step.h)
        # For small u, 1 − ϕ(u) cancels. It is u times the mean of −ϕ′, which two Gauss points give in full.
        slope = lowered(-derivative(decay, U))
        mean = sum(slope.xreplace({U: u * (0.5 + side / math.sqrt(12))}) for side in (-1, 1)) / 2
        direct = (1 - lowered(decay).xreplace({U: u})) / alpha
        value = op.Where(op.Equal(u, 0), step.h, op.Where(op.Less(op.Magnitude(u), 1e-3), step.h * mean, direct))
        return step.let("phi", value, "the denominator, from your own function")

    def settings(self, values: RunParameters) -> dict[str, Any]:
        """α, which is ∞ where it must follow the state."""
        alpha = values.upper("D") if self._may_follow else self.at_least("alpha", self.alpha, "D", values)
        if self.decay is not None and self.alpha is not None and np.min(alpha) < 0:
            raise ModelError("With your own denominator, alpha must not be negative.")
        return {"alpha": alpha if self.decay is None else np.maximum(alpha, 0.0)}

    def denominators(self, certificate: Certificate, h: sp.Symbol) -> list[sp.Expr]:
        """The same φ for every state."""
        alpha = self._alpha_in_use(certificate)[0]
        if self.decay is None:
            follows = isinstance(alpha, sp.Piecewise) and alpha.free_symbols & self.system.variables
            cases = [
                (phi_at_a_point(case, h, self.system), test)
                for case, test in (alpha.args if follows else [(alpha, True)])
            ]
            return [sp.Piecewise(*cases)] * len(self.system.states)
        alpha = largest([alpha, sp.S.Zero]) if certificate._enclosed("D").lower < 0 and self.alpha is None else alpha
        return [h if alpha == 0 else (1 - self.decay.xreplace({U: alpha * h})) / alpha] * len(self.system.states)

    def about_denominators(self, certificate: Certificate) -> str:
        """Whether α is a number that `solve` finds."""
        return self._alpha_in_use(certificate)[1]

    def _alpha_in_use(self, certificate: Certificate) -> tuple[sp.Expr, str]:
        """What `settings` and the step make of α, as a formula; and a remark if some of that is only a number."""
        if self.alpha is not None:
            return self.alpha, ""
        numbers, formula = certificate._enclosed("D"), certificate._formulas("D").whole
        is_valued = len(certificate.params) == len(self.system.parameters) or numbers.upper < math.inf
        unbounded = largest([sp.S.Zero, *self._local_rates]) if self._may_follow else sp.S.Zero
        if numbers.lower == math.inf or (is_valued and numbers.upper == math.inf):
            return unbounded, ""
        if numbers.lower == numbers.upper == 0 and (not self.system.faces or numbers.expr is not None):
            return sp.S.Zero if numbers.expr is None or formula is None else formula.value, ""
        found = unused_symbol(self.system, "alpha", "alpha_D")
        remark = "a number that solve finds from the parameters' values: the upper end of D's enclosure"
        if formula is not None and formula.is_exact and (formula.is_solved or formula.value == sp.oo):
            value = formula.value.xreplace({sp.oo: unbounded}) if self._may_follow else formula.value
            if formula.requires == sp.true and (not is_valued or math.isclose(numbers.lower, numbers.upper)):
                return value, ""
            if not is_valued:
                where = text(formula.requires)
                return sp.Piecewise((value, formula.requires), (found, True)), f"unless {where}, {found} is {remark}"
        if is_valued:
            return sp.Float(numbers.upper), f"alpha is {remark}" * bool(self.system.parameters)
        return found, f"{found} is {remark}. If that is infinite, it follows the state"

    def safe_step(self, certificate: Certificate, eps: float, duration: float) -> float:
        """The certificate's `max_step`, which speaks only of the standard α and φ."""
        return 0.0 if self.given.keys() - {"fast"} else certificate.max_step(eps, duration, self.name)


def _read_decay(function: Any) -> sp.Expr:
    """The paper's ϕ, as an expression in `U`."""
    if not isinstance(function, sp.Lambda) or len(function.variables) != 1 or function.free_symbols:
        raise ModelError(
            "denominator must be a sp.Lambda of one variable and no parameters, like sp.Lambda(u, 1/(1 + u))."
        )
    decay = filled(
        canonical(as_expression(function.expr, "denominator"), {function.variables[0].name: U}, "denominator")
    )
    if [value_at(expr, U, sp.S.Zero, 1) for expr in (decay, derivative(decay, U))] != [1, -1]:
        raise ModelError(
            f"denominator must be 1 - u + O(u²) near 0, as exp(-u) and 1/(1 + u) are; {function.expr} is not. "
            "The scheme would converge to another equation."
        )
    outcomes = [settle(expr, {U: (Fraction(0), math.inf)}) for expr in (decay, 1 - decay)]
    if not all(outcome.method for outcome in outcomes):
        point = next((o.counterexample for o in outcomes if o.counterexample), None)
        finding = (
            f"leaves [0, 1] at u = {float(point[U]):g}, which voids"
            if point
            else "was not shown to stay in [0, 1], which may void"
        )
        warn(f'The denominator function {function.expr} {finding} the guarantee of "nsem".')
    return decay
