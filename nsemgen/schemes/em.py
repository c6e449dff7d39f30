"""Euler-Maruyama."""

import sympy as sp

from nsemgen.analysis.certificate import Certificate
from nsemgen.ir.step import Step
from nsemgen.schemes.base import Scheme


class EulerMaruyama(Scheme):
    """The ordinary scheme, for comparison and for models with no box."""

    name = "em"
    formula = "x + f h + g dW"
    typeset = r"$x + $f\,$h + $noise"
    strong_order = 0.5

    def advance(self, step: Step) -> list[sp.Expr]:
        """x + f h + g ΔW."""
        return [x + step.drift(i) * step.dt + step.noise(i) for i, x in step.each(enumerate(step.x))]

    def safe_step(self, certificate: Certificate, eps: float, duration: float) -> float:
        """The certificate's `max_step`."""
        return certificate.max_step(eps, duration, self.name)
