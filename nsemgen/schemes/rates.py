"""The rate α that a state has at one point: what the schemes that choose it there have in common."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.bounds.denominators import phi
from nsemgen.analysis.bounds.secants import secant
from nsemgen.analysis.frame import Frame
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.analysis.proof.supremum import largest
from nsemgen.ir.step import Step
from nsemgen.model.system import Face, System
from nsemgen.symbolic import operations as op
from nsemgen.symbolic.algebra import zero_to_powers
from nsemgen.symbolic.calculus import derivative, is_affine
from nsemgen.symbolic.limits import value_at


class Rates:
    """α is the largest of −∂f/∂x and of the speed towards a face over the distance to it.

    `checked` says that parameter values which break invariance will be refused.
    """

    def __init__(self, system: System, checked: bool) -> None:
        self.system, self._frame = system, Frame(system, {})
        self.checked = checked and system.source is None  # else it is another system that is checked

    def is_affine(self, i: int) -> bool:
        """Whether a state's drift is affine in that state. Only then may its α be negative."""
        return is_affine(self.system.drift[i], self.system.states[i])

    def slope(self, i: int) -> sp.Expr:
        """−∂f_i/∂x_i."""
        return -derivative(self.system.drift[i], self.system.states[i])

    def sign(self, expr: sp.Expr) -> int | None:
        """The sign that an expression has all over the box, if that can be shown."""
        viewed = self._frame.view(expr)
        return sign_of(viewed, self._frame.region(viewed))

    def may_grow(self, group: list[int]) -> bool:
        """Whether a group's α may be negative, so that φ may overflow."""
        return all(self.is_affine(i) and self.sign(self.slope(i)) not in (0, 1) for i in group)

    def binding_faces(self, i: int) -> list[Face]:
        """The faces whose rate may exceed −∂f/∂x. For an affine drift that points inward, none can."""
        system = self.system
        settled = self.is_affine(i) and system.time not in system.drift[i].free_symbols
        requirements = Analysis.of(system).invariance.requirements
        return [
            face
            for face in system.faces_at(i)
            if not (
                settled and ((need := requirements[face, "drift"]).test == sp.true or (need.exact and self.checked))
            )
        ]

    def rate(
        self, step: Step, i: int, f: sp.Expr, at: Mapping[sp.Symbol, sp.Expr], if_steep: sp.Expr = sp.S.Zero
    ) -> sp.Expr:
        """α, given the drift `f`. `if_steep` stands in for a slope that is not finite."""
        x, slope = step.x[i], self.slope(i)
        rate = step.coefficient(f"slope_{x}", slope, at)
        if not slope.is_polynomial(*slope.free_symbols) and rate.is_Symbol:
            instead = op.Where(op.Less(0, rate), if_steep, 0) if if_steep != 0 else 0
            rate = op.Where(op.Less(op.Magnitude(rate), sp.oo), rate, instead)
        if not self.is_affine(i):
            rate = op.FastMaximum(rate, 0)
        binding = {face.side for face in self.binding_faces(i)}
        for bound, side in step.bounds(i):
            if side in binding:
                approach = op.Where(op.Less(side * f, 0), -side * f / op.Magnitude(x - bound), -sp.oo)
                rate = op.FastMaximum(approach, rate)
        return rate

    def denominator(self, group: list[int], h: sp.Symbol) -> sp.Expr:
        """φ(α(x), h) as a formula, with the largest α of a group."""
        rates = [self.slope(i) for i in group] + [sp.S.Zero for i in group if not self.is_affine(i)]
        for face in (face for i in group for face in self.binding_faces(i)):
            outward = -face.side * self.system.drift[face.index]
            rate = outward / face.distance  # negative where the drift points inward, so a 0 masks it
            rates.append(rate if 0 in rates else sp.Piecewise((rate, outward > 0), (rates[0], True)))
        return phi_at_a_point(largest(rates), h, self.system)


def phi_at_a_point(alpha: sp.Expr, h: sp.Symbol, system: System) -> sp.Expr:
    """φ(α, h) as a formula, for an α that may depend on the states and be 0 at some."""
    value = phi(alpha, h)
    # sympy can take minutes over a Piecewise inside a condition, so that case keeps its 0/0 at α = 0.
    if alpha.free_symbols & system.variables and not alpha.has(sp.Piecewise):
        return sp.Piecewise((h, sp.Eq(alpha, 0, evaluate=False)), (value, True))
    return value


def face_quotient(system: System, face: Face) -> sp.Expr:
    """−(f(x) − f(x̂))/(x − x̂), where x̂ is x moved onto a face. D is its supremum."""
    f, x = system.drift[face.index], face.state
    on_face = zero_to_powers(value_at(f, x, face.bound, face.side))
    # A drift that is infinite on the face has no secant; −f/(x − a) itself is what must be reached.
    return -secant(f, x, face.bound, on_face or sp.S.Zero, {})


def unless_infinite(rate: sp.Expr) -> sp.Expr:
    """On a face a rate may be 0/0 or ∞. The drift points inward there, and needs no damping."""
    return op.Where(op.Less(rate, sp.oo), rate, 0)
