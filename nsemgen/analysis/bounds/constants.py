"""D and S: how fast the drift and the noise can carry a point towards a face."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import sympy as sp

from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.bounds.secants import secant, secant_pieces
from nsemgen.analysis.bounds.sub_box import Limits
from nsemgen.analysis.faces.restriction import restrict
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.closed_forms import closed_form
from nsemgen.analysis.proof.enclosure import MeanSlope, enclose
from nsemgen.analysis.proof.regions import Piece
from nsemgen.analysis.proof.search import WORK, maximise
from nsemgen.analysis.proof.supremum import INFINITE, Supremum, join
from nsemgen.model.system import Face, System
from nsemgen.symbolic.algebra import substitute
from nsemgen.symbolic.calculus import derivative

Name = Literal["D", "S"]
_NEGLIGIBLE = 1e-12
TOLERANCE = 0.008  # the relative width at which a search stops


@dataclass(frozen=True)
class Problem:
    """The supremum over some pieces, or its square root. `known` settles it without them.

    With `limits`, only the points of each piece that lie within them count.
    """

    pieces: Sequence[Piece] = ()
    known: Supremum | None = None
    root: bool = False
    limits: Limits | None = None

    def is_tied(self, piece: Piece) -> bool:
        """Whether the limits cut this piece by more than a range for each variable."""
        return self.limits is not None and self.limits.ties(piece[0])

    def closed_form(self) -> Supremum | None:
        """The exact supremum, if it can be found."""
        if self.known is not None:
            return self.known if self.known.exact else None
        if any(map(self.is_tied, self.pieces)):
            return None
        parts = [closed_form(*piece) or INFINITE.loosened() for piece in self.pieces]
        top = join(parts)
        if not top.exact:
            return None
        return Supremum(sp.sqrt(top.value), top.finite) if self.root else top

    def enclosure(self, ignore_below: float = -math.inf, work: int = WORK) -> tuple[float, float]:
        """Bounds on the supremum, which may be loose if it is under `ignore_below`. No parameter may be left."""
        top = self.closed_form()
        if top is not None and (found := numeric_value(top, {})) is not None:
            return found
        if self.known is not None:
            return -math.inf, math.inf
        floor = max(ignore_below, 0.0) ** 2 if self.root else ignore_below
        lower = upper = -math.inf

        def is_tight(low: float, high: float) -> bool:
            return high <= max(floor, lower) or high - low <= TOLERANCE * abs(low) + _NEGLIGIBLE < math.inf

        for piece in self.pieces:
            top = closed_form(*piece)
            found = numeric_value(top, {}) if top is not None and top.exact else None
            if found is None:
                best = maximise(*piece, is_tight, work)
                found = best.lower, best.upper
            if self.limits is not None and self.is_tied(piece):
                low, high = self.limits.supremum(*piece, TOLERANCE)
                found = low, min(high, found[1])
            lower, upper = max(lower, found[0]), max(upper, found[1])
        if self.root:
            return math.sqrt(max(lower, 0.0)) * (1 - 1e-15), math.sqrt(max(upper, 0.0)) * (1 + 1e-15)
        return lower, upper


def numeric_value(top: Supremum, values: Exact) -> tuple[float, float] | None:
    """An enclosure of a closed form at these values; None if they do not settle it."""
    finite = substitute(top.finite, values)
    if finite == sp.false:
        return math.inf, math.inf
    value = substitute(top.value, values) if finite == sp.true else None
    if value is None or value.free_symbols:
        return None
    found = enclose(value, {}, 128)
    return None if found[1] == math.inf else found


def face_problem(frame: Frame, model_face: Face, name: Name) -> Problem:
    """The supremum that defines D_face or S_face."""
    system, face = frame.system, frame.face(model_face)
    rows = (system.drift[face.index],) if name == "D" else system.noise_sizes[face.index]
    expressions = [frame.view(expr) for expr in rows]
    x, a = face.state, face.bound
    region = frame.region(x, *expressions)
    if not expressions:
        return Problem(known=Supremum(sp.S.Zero))
    if name == "S":
        if len(expressions) > 1:
            slopes = [frame.per_unit(secant(g, x, a, sp.S.Zero, region), x) for g in expressions]
            return Problem([(sp.Add(*(slope**2 for slope in slopes)), region)], root=True)
        parts = secant_pieces(expressions[0], x, a, sp.S.Zero, region)
        return Problem([(sp.Abs(frame.per_unit(slope, x), evaluate=False), where) for slope, where in parts])

    on_face = restrict(expressions[0], face, region)
    if on_face is None or on_face.provided != sp.true:
        return Problem(known=INFINITE.loosened())
    if on_face.diverges:
        return Problem(known=INFINITE.loosened(enclose(face.side * on_face.value, region)[0] > 0))
    parts = secant_pieces(expressions[0], x, a, on_face.value, region)
    return Problem([(frame.per_unit(-slope, x), where) for slope, where in parts])


def _plain_quotients(expr: sp.Expr) -> sp.Expr:
    return expr.replace(MeanSlope, lambda quotient, *_: quotient)


def _free_problem(frame: Frame, index: int) -> Problem:
    """With no face at all, D comes from the diagonal of the Jacobian."""
    slope = -derivative(frame.view(frame.system.drift[index]), frame.system.states[index])
    return Problem([(slope, frame.region(slope))])


class Constant:
    """D or S for one system: a closed form for each face where there is one, and enclosures at any values.

    With `limits`, the suprema are over that part of the box.
    """

    def __init__(self, system: System, name: Name, limits: Limits | None = None) -> None:
        self.system, self.name, self.limits = system, name, limits
        self.places: Sequence[Face | int] = system.faces or (range(len(system.states)) if name == "D" else [])
        frame = Frame(system, {})
        self.formulas = [self.problem(frame, place).closed_form() for place in self.places]
        self.formula: sp.Expr | None = None  # in the system's symbols
        if INFINITE in self.formulas or None not in self.formulas:
            top = join([formula for formula in self.formulas if formula is not None] or [Supremum(sp.S.Zero)])
            self.formula = top.expression(sp.oo if system.faces else sp.S.Zero)

    def problem(self, frame: Frame, place: Face | int) -> Problem:
        """The supremum at one place."""
        problem = face_problem(frame, place, self.name) if isinstance(place, Face) else _free_problem(frame, place)
        if self.limits is None:
            return problem
        pieces = []
        for expr, region in problem.pieces:
            # The limits are in the model's own coordinates.
            back = frame.unshifted(region)
            if back is None:
                return Problem(known=INFINITE.loosened())
            ranges = {x: self.limits.hull.get(x, ends) for x, ends in back[1].items()}
            region = {x: (max(low, ranges[x][0]), min(high, ranges[x][1])) for x, (low, high) in back[1].items()}
            if all(low <= high for low, high in region.values()):
                pieces.append((_plain_quotients(expr).xreplace(back[0]) if back[0] else expr, region))
        return replace(problem, pieces=pieces, limits=self.limits)

    def per_place(self, values: Exact) -> list[tuple[float, float]]:
        """An enclosure for each face, or for each state if there is no face."""
        frame, found = Frame(self.system, values), []
        for place, formula in zip(self.places, self.formulas, strict=True):
            known = None if formula is None else numeric_value(formula, values)
            if known is None:
                problem = self.problem(frame, place)
                unvalued = any(self.system.parameters_in(expr) for expr, _ in problem.pieces)
                known = (-math.inf, math.inf) if unvalued else problem.enclosure()
            found.append((max(known[0], 0.0), known[1]) if self.name == "S" else known)
        return found

    def bound(self, per_place: list[tuple[float, float]]) -> Bound:
        """The largest of the enclosures."""
        if not per_place:
            return Bound(sp.S.Zero, 0.0, 0.0)
        lower, upper = (max(ends) for ends in zip(*per_place, strict=True))
        expr = None if self.formula is None else user_formula(self.system, self.formula)
        if not self.system.faces:
            return Bound(sp.S.Zero, 0.0, 0.0) if lower == math.inf else Bound(expr, lower, upper)
        cause = self.places[max(range(len(per_place)), key=lambda k: per_place[k][::-1])]
        return Bound(sp.oo if lower == math.inf else expr, lower, upper, str(cause))


def user_formula(system: System, formula: sp.Expr) -> sp.Expr:
    """A closed form in the user's symbols. A long `Max` is left unevaluated, as sympy would compare every pair."""
    if isinstance(formula, sp.Max) and len(formula.args) > 8:
        return sp.Max(*map(system.for_user, formula.args), evaluate=False)
    return system.for_user(formula)
