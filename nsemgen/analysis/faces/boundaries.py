"""The class of each end of each state's range."""

from __future__ import annotations

from dataclasses import dataclass, replace

import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.chart import frame_for
from nsemgen.analysis.faces.feller import End, classify
from nsemgen.analysis.faces.hypotheses import has_linear_growth
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.analysis.proof.signs import sign_of
from nsemgen.model.system import Face, System
from nsemgen.symbolic.algebra import terms


@dataclass(frozen=True)
class Boundary:
    """One end of one state's range, under the equation alone, whatever rule it has.

    Attributes:
        state, bound, side: The end; `side` is "lower" or "upper", and `bound` may be infinite.
        reachable: Whether paths from inside can get there in finite time; None if that is not settled.
        kind: Feller's class: "natural", "entrance", "exit", "regular" or "unknown".
        unreachable_if: A condition on the parameters under which it is unreachable; None if none was found.
    """

    state: sp.Symbol
    bound: sp.Expr
    side: str
    reachable: bool | None
    kind: str
    unreachable_if: sp.Basic | None


def boundaries_of(system: System, values: Exact) -> tuple[Boundary, ...]:
    """The records at these parameter values. The conditions are those for all values."""
    general = system.derived(_in_general)
    found = _Survey(system, values).ends if values else general
    return tuple(
        Boundary(
            system.for_user(end.state),
            system.for_user(end.bound),
            "lower" if end.side > 0 else "upper",
            found[end].reachable,
            found[end].kind,
            None if (test := general[end].unreachable_if) is None else system.stated(test),
        )
        for end in found
    )


def _in_general(system: System) -> dict[Face, End]:
    return _Survey(system, {}).ends


class _Survey:
    """Feller's test at an infinite end takes the other states for bounded. So they must be shown not to explode."""

    def __init__(self, system: System, values: Exact) -> None:
        self.system, self.values, self.frame = system, values, Frame(system, values)
        faces = [
            Face(i, x, bound, side)
            for i, x in enumerate(system.states)
            for bound, side in zip(system.bounds[i], (1, -1), strict=True)
        ]
        self.ends = {face: classify(system, face, values) for face in faces}
        held, grows_linearly = self._held_by_laws(), not system.transitions and has_linear_growth(system, values)
        pending = [face for face in faces if face.bound.is_infinite]
        while pending:
            unsafe = {face.state for face in pending}
            settled = [face for face in pending if grows_linearly or face.index in held or self._is_safe(face, unsafe)]
            if not settled:
                break
            for face in settled:
                if self.ends[face].reachable is not False or face.index in held:
                    self.ends[face] = End(False, unreachable_if=sp.true)
            pending = [face for face in pending if face not in settled]
        for face in pending:
            drift, noise = system.equation_across(face)
            if _holds_others([drift, *noise], face, {each.state for each in pending}):
                is_shown = self.ends[face].reachable is True
                self.ends[face] = replace(self.ends[face], unreachable_if=None) if is_shown else End()

    def _held_by_laws(self) -> set[int]:
        """The states of a conserved total, if each is bounded below."""
        return {
            i
            for law in Analysis.of(self.system).laws
            if all(
                self.frame.valued(w).is_positive and not self.system.bounds[k][0].is_infinite for k, w in law.items()
            )
            for i in law
        }

    def _is_safe(self, face: Face, unsafe: set[sp.Symbol]) -> bool:
        """Whether an infinite end is unreachable, even if the unsafe states explode."""
        drift, noise = self.system.equation_across(face)
        if not _holds_others([drift, *noise], face, unsafe):
            return self.ends[face].reachable is False
        if face.side in frame_for(self.system, self.values, face.state, []).cut_off:
            return True
        if self.system.transitions or self.system.bounds[face.index][face.side > 0].is_infinite:
            return False
        # On a half line, log(1 + distance) is concave. So noise only helps, as do terms that point inward.
        outward = sp.Add(*(term for term in terms(drift) if not self._points_inward(term, face)))
        return not _holds_others([outward], face, unsafe) and (
            classify(self.system, face, self.values, (outward, ())).reachable is False
        )

    def _points_inward(self, term: sp.Expr, face: Face) -> bool:
        viewed = self.frame.view(term)
        return sign_of(viewed, self.frame.region(viewed)) in (0, face.side)


def _holds_others(expressions: list[sp.Expr], face: Face, states: set[sp.Symbol]) -> bool:
    return any((expr.free_symbols & states) - {face.state} for expr in expressions)
