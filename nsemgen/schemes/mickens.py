"""Mickens' second rule: take losses at the new time."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import sympy as sp

from nsemgen.analysis.bounds.denominators import phi
from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.frame import Frame
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.analysis.proof.supremum import largest
from nsemgen.ir.face_values import with_face_limits
from nsemgen.ir.step import Step
from nsemgen.model.system import Face, System
from nsemgen.schemes.base import RunParameters, Scheme
from nsemgen.schemes.rates import face_quotient, unless_infinite
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import coefficients


class Nonlocal(Scheme):
    """x² becomes x_k x_{k+1}. L_i is the rate at which a state is lost."""

    name = "nonlocal"
    formula = "x + f phi/(1 + L phi) + g dW"
    typeset = r"$x + $f\,$phi + $noise"
    guarantee = "the drift never leaves the box; the noise may, and exits are counted"
    strong_order = 0.5
    options = ("alpha",)

    def __init__(self, system: System, given: Mapping[str, Any], checked: bool) -> None:
        super().__init__(system, given, checked)
        self.alpha = self.option("alpha")

    @cached_property
    def _rates(self) -> list[tuple[list[sp.Expr], list[sp.Expr]]]:
        """For each state, the rates of its loss terms, which are summed, and the secants that L must reach."""
        found = []
        for i in range(len(self.system.states)):
            faces = self.system.faces_at(i)
            losses = [rate for face in faces if face.side > 0 for rate in self._loss_rates(face)]
            found.append((losses, [face_quotient(self.system, face) for face in faces]))
        return found

    def _loss_rates(self, face: Face) -> list[sp.Expr]:
        """−term/(x − a), for each term of one sign. Whether that is a loss may turn on a parameter's value."""
        system, x = self.system, face.state
        positive = Frame(system, {p: sp.Dummy(positive=True) for p in system.parameters})
        rates = []
        for shape, coefficient in coefficients(
            system.drift[face.index].xreplace({x: x + face.bound}), system.variables
        ).items():
            if any(
                base == x and n.is_Rational and n >= 1 for base, n in (f.as_base_exp() for f in sp.Mul.make_args(shape))
            ):
                rest = (shape / x).xreplace({x: x - face.bound})
                viewed = positive.view(rest)
                if sign_of(viewed, positive.region(viewed)):
                    rates.append(-coefficient * rest)
        return rates

    def advance(self, step: Step) -> list[sp.Expr]:
        """x + f φ/(1 + L φ) + g ΔW."""
        weight = step.phi("", step.setting("alpha"), step.dt)[0]
        result = []
        for i, (x, (losses, secants)) in enumerate(zip(step.x, self._rates, strict=True)):
            rate = sp.Add(*(op.FastMaximum(with_face_limits(loss, self.system), 0) for loss in losses))
            for slope in secants:
                rate = op.FastMaximum(unless_infinite(step.coefficient(f"secant_{x}", slope)), rate)
            rate = step.let(f"L_{x}", rate, "the rate of loss")
            result.append(x + step.drift(i) * weight / (1 + rate * weight) + step.noise(i))
        return result

    def settings(self, values: RunParameters) -> dict[str, Any]:
        """α, which is 0 unless the user gave it. Any α keeps the guarantee."""
        return {"alpha": 0.0 if self.alpha is None else values.of(self.alpha)}

    def denominators(self, certificate: Certificate, h: sp.Symbol) -> list[sp.Expr]:
        """φ/(1 + L φ)."""
        weight = phi(self.alpha or sp.S.Zero, h)
        rates = [
            largest([sp.Add(*(largest([loss, sp.S.Zero]) for loss in losses)), *secants])
            for losses, secants in self._rates
        ]
        return [weight / (1 + rate * weight) for rate in rates]
