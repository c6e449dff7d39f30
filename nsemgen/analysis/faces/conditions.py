"""The conditions on one face: the drift points inward, and the noise vanishes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import sympy as sp

from nsemgen.analysis.chart import frame_for
from nsemgen.analysis.faces.restriction import Restriction, hidden_limits, restrict
from nsemgen.analysis.frame import Exact
from nsemgen.analysis.proof import intervals as iv
from nsemgen.analysis.proof.closed_forms import closed_form
from nsemgen.analysis.proof.enclosure import Enclosure, Region, fraction
from nsemgen.analysis.proof.prover import BY_SIGNS, settle
from nsemgen.analysis.proof.regions import Point, at_point, centre
from nsemgen.analysis.proof.signs import is_real_on, sign_of
from nsemgen.analysis.proof.supremum import vanishes
from nsemgen.model.rules import SOFT
from nsemgen.model.system import Face, System
from nsemgen.symbolic.algebra import coefficients, in_order, is_zero, terms
from nsemgen.symbolic.decimals import exact, read_float
from nsemgen.symbolic.limits import leading

Kind = Literal["drift", "noise"]
BY_RULE, BY_CONSTRAINTS = 'the rule "{}"', "the constraints, which keep paths from this face"


@dataclass(frozen=True)
class Requirement:
    """What the parameters must satisfy for a condition to hold. Unless `exact`, it is only sufficient."""

    test: sp.Basic
    exact: bool = True


@dataclass(frozen=True)
class Finding:
    """How a condition was settled. A refutation has a witness, and the coefficient's value there."""

    status: Literal["proved", "refuted", "undecided", "conditional"]
    method: str
    witness: dict[sp.Symbol, float] | None = None
    value: float | None = None


_UNKNOWN = Requirement(sp.false, exact=False)


def all_of(parts: list[Requirement]) -> Requirement:
    """What several requirements need together."""
    if any(part.exact and part.test == sp.false for part in parts):
        return Requirement(sp.false)
    return Requirement(sp.And(*(part.test for part in parts)), all(part.exact for part in parts))


def coefficients_of(system: System, face: Face, kind: Kind) -> tuple[sp.Expr, ...]:
    """The entries of f or g that a condition is about."""
    drift, noise = system.equation_across(face)
    return (drift,) if kind == "drift" else noise


class Claim:
    """One condition on one face, with some or all of the parameter values put in."""

    def __init__(self, system: System, face: Face, kind: Kind, values: Exact) -> None:
        self.system, self.kind, self.values, self.model_face = system, kind, values, face
        entries = coefficients_of(system, face, kind)
        self.frame = frame_for(system, values, face.state, entries)
        self.face = self.frame.face(face)
        # What makes the condition needless, if anything does.
        is_ruled = face.rule is not None and (kind == "noise" or face.rule != SOFT)
        self.excuse = (
            BY_RULE.format(face.rule) if is_ruled else BY_CONSTRAINTS if face.side in self.frame.cut_off else None
        )
        self.expressions = [] if self.excuse else [self.frame.view(expr) for expr in entries]
        self.region = self.frame.region(face.state, *self.expressions)
        self.parameters = system.parameters_in(*self.expressions)
        self.on_face = [restrict(expr, self.face, self.region) for expr in self.expressions]
        self.hidden = [r for expr in self.expressions for r in hidden_limits(expr, self.face, self.region)]

    @property
    def may_diverge(self) -> bool:
        """Whether a coefficient may be infinite on the face."""
        return any(r is None or r.diverges for r in self.on_face)

    def requirement(self) -> Requirement:
        """The condition on the parameters that are left, by closed forms."""
        found = all_of(
            [self._requirement(r) for r in self.on_face]
            + [Requirement(test, test == sp.true) for test in (self._requirement(r).test for r in self.hidden)]
        )
        return Requirement(found.test, found.exact and (self.frame.is_exact or found.test == sp.true))

    def _requirement(self, on_face: Restriction | None) -> Requirement:
        if on_face is None or not is_real_on(on_face.value, self.region):
            return _UNKNOWN
        if self.kind == "noise":
            found = _UNKNOWN if on_face.diverges else _vanishing(on_face.value, self.region)
        else:
            top = closed_form(-self.face.side * on_face.value, self.region)
            sure = top is not None and top.exact and not on_face.by_limit
            found = _UNKNOWN if top is None else Requirement(top.at_most_zero(on_face.diverges), sure)
        test = found.test & on_face.provided
        return Requirement(test, test == sp.true or (found.exact and on_face.provided == sp.true))

    def decide(self) -> Finding:
        """Prove or refute the condition. No parameter may be left."""
        methods, doubt = [self.excuse] if self.excuse else [], None
        for expr, on_face in zip(self.expressions, self.on_face, strict=True):
            method, point = self._settle(on_face)
            if on_face is not None and point is not None:
                finding = self._refutation(expr, on_face, point)
                if finding.status == "refuted":
                    return finding
                doubt = finding.method
            elif on_face is None:
                doubt = "it has no value on the face, and no limit was found"
            elif method or (method := self._singular_terms_point_inward(expr, on_face)):
                methods.append(f"the limit from inside, and {method}" if on_face.by_limit else method)
            else:
                doubt = "neither a proof nor a counterexample was found within the limit on work"
        if doubt is None and not all(self._settle(limit)[0] for limit in self.hidden):
            doubt = "it holds on the face, but was not shown for the limit from inside"
        return (
            Finding("undecided", doubt) if doubt else Finding("proved", max(methods, key=len, default="substitution"))
        )

    def _settle(self, on_face: Restriction | None) -> tuple[str | None, Point | None]:
        if on_face is None:
            return None, None
        if not on_face.diverges and is_zero(on_face.value):
            return "substitution", None
        method: str | None = BY_SIGNS
        for sign in (self.face.side,) if self.kind == "drift" else (1, -1):
            outcome = settle(sign * on_face.value, self.region, strictly=on_face.diverges)
            if outcome.counterexample is not None:
                return None, outcome.counterexample
            method = method and outcome.method
        return method, None

    def _singular_terms_point_inward(self, expr: sp.Expr, on_face: Restriction) -> str | None:
        """y/x − x at x = 0, where y may be 0: the singular term can only help."""
        if self.kind == "noise" or not on_face.diverges:
            return None
        regular = []
        for term in terms(expr):
            lead = leading(term, self.face.approach)
            if lead is not None and not lead.diverges:
                regular.append(term)
            elif sign_of(self.face.side * term, self.region) != 1:
                return None
        return self._settle(restrict(sp.Add(*regular), self.face, self.region))[0]

    def _refutation(self, expr: sp.Expr, on_face: Restriction, found: Point) -> Finding:
        """Check a counterexample afresh at 256 bits, at the floats that will be reported."""
        point = centre(self.region) | {self.face.state: Fraction(fraction(self.face.bound))}
        for x, coordinate in found.items():
            low_end, high_end = self.region[x]
            point[x] = Fraction(min(max(fraction(exact(float(coordinate))), low_end), high_end))
        typed = [self.values[p] for p in involved_parameters(self.system, self.face, self.kind) if p in self.values]
        moved = self.system.weights_across(self.model_face)
        rounded = not self.system.rounded.isdisjoint(moved) or not all(read_float(float(v))[1] for v in typed)
        subject = on_face.value if on_face.by_limit else expr
        low, high = _value(subject, point, widens=rounded)
        if not rounded and low <= 0 <= high:  # a branch that turns on the face itself
            low, high = _value(on_face.value, point, widens=False)
        size = low if low > 0 else high if high < 0 else 0.0
        floor = 4e-15 * float(max(map(abs, expr.atoms(sp.Rational) | {sp.S.Zero}))) if rounded else 0.0
        if abs(size) <= floor or (self.kind == "drift" and size * self.face.side > 0):
            return Finding("undecided", "it fails, but by no more than rounding error in the model's numbers")
        moving = (
            *self.system.states,
            *self.system.inputs,
            *([self.system.time] if self.system.depends_on_time else []),
        )
        witness = {
            x: float(self.frame.locate(x, point)) for x in moving if not self.frame.locate(x, point).free_symbols
        }
        value = math.copysign(math.inf, size) if on_face.diverges else (low + high) / 2
        method = "a witness, checked in interval arithmetic"
        return Finding("refuted", f"the limit from inside at {method}" if on_face.by_limit else method, witness, value)


def involved_parameters(system: System, face: Face, kind: Kind) -> list[sp.Symbol]:
    """The parameters in a condition's coefficients, and in the bounds of their variables."""
    expressions = coefficients_of(system, face, kind)
    symbols = {face.state}.union(*(expr.free_symbols for expr in expressions))
    bounds = [bound for i in system.moving_bounds if system.states[i] in symbols for bound in system.bounds[i]]
    return system.parameters_in(*expressions, *bounds, *system.bounds_under_constraints)


def _value(expr: sp.Expr, point: Point, widens: bool) -> tuple[float, float]:
    enclosure = Enclosure(at_point(point), 256, widens)
    try:
        value = iv.as_floats(enclosure.of(expr))
    except iv.UndefinedError:
        return -math.inf, math.inf
    return value if enclosure.defined or not widens else (-math.inf, math.inf)


def _vanishing(expr: sp.Expr, region: Region) -> Requirement:
    """Every coefficient is zero. For a polynomial, nothing less will do."""
    if is_zero(expr):
        return Requirement(sp.true)
    shapes = coefficients(expr, region)
    variables = in_order(expr.free_symbols & region.keys())
    independent = all(shape.is_polynomial(*variables) and not shape.has(sp.Add) for shape in shapes if variables)
    return Requirement(sp.And(*map(vanishes, shapes.values())), independent)
