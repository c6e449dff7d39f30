"""Feller's test at one end of a state's range, from the leading terms of its drift and its noise.

Let y be the distance to the end, or 1/|x| if that is infinite, with the drift b and the variance a. By Itô's formula
−log y has the drift −Q/(2y²), where Q = 2yb − a. Terms of order y² cannot take it to ∞ in finite time. Of the others,
the leading one decides: paths stay away if it is positive, and can arrive if it is negative. The class then follows
from how the scale and speed densities behave, which for powers of y can be read off.

Where coefficients hold other states or the time, the signs must hold for all their values.
"""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from nsemgen.analysis.chart import frame_for
from nsemgen.analysis.frame import Exact
from nsemgen.analysis.proof.closed_forms import closed_form
from nsemgen.analysis.proof.enclosure import Region, enclose
from nsemgen.analysis.proof.prover import settle
from nsemgen.analysis.proof.regions import restricted
from nsemgen.analysis.proof.signs import fragile_parts, is_nonzero_inside, sign_of
from nsemgen.analysis.proof.supremum import nonpositive
from nsemgen.model.system import Face, System
from nsemgen.symbolic.algebra import factored, factors, is_zero, power, substitute, terms
from nsemgen.symbolic.calculus import JUMPING, unwrapped
from nsemgen.symbolic.limits import EPSILON, Leading, leading, towards
from nsemgen.symbolic.table import HeldReading, Reading

_HARMLESS = (2, -1)  # the rank of y² log y. A term of Q that is no larger keeps −log y finite
_MOST_TERMS = 3


@dataclass(frozen=True)
class End:
    """What was shown. `unreachable_if` is in the parameters that have no value."""

    reachable: bool | None = None
    kind: str = "unknown"
    unreachable_if: sp.Basic | None = None


class _UnsettledError(Exception):
    pass


def classify(
    system: System, face: Face, values: Exact, equation: tuple[sp.Expr, tuple[sp.Expr, ...]] | None = None
) -> End:
    """An end, which is a face whose bound may be infinite. `equation` stands in for its own drift and noise."""
    if any(i in transition.after for transition in system.transitions for i in system.weights_across(face)):
        return End()
    try:
        return _Test(system, face, values, *(equation or system.equation_across(face))).run()
    except _UnsettledError:
        return End()


class _Test:
    def __init__(self, system: System, face: Face, values: Exact, drift: sp.Expr, noise: tuple[sp.Expr, ...]) -> None:
        self.system, self.face = system, face
        variance = sp.Add(*(g**2 for g in noise))
        self.frame = frame = frame_for(system, values, face.state, [drift, variance])
        drift, variance = frame.per_unit(frame.view(drift), face.state), frame.view(variance)
        variance = frame.per_unit(frame.per_unit(variance, face.state), face.state)
        if system.constraints:  # the other states may cancel
            drift, variance = factored(drift), factored(variance)
        self.whole = frame.region(face.state, drift, variance)
        self.others: Region = {x: ends for x, ends in self.whole.items() if x != face.state}
        self.is_uniform = all(map(self._is_uniform, (drift, variance)))
        path = {face.state: towards(frame.face(face).bound, face.side)}
        b, a, y = substitute(face.side * drift, path), substitute(variance, path), EPSILON
        if b is None or a is None:
            raise _UnsettledError
        # Q = pull + sign · variance
        is_far = face.bound.is_infinite
        self.pull, self.variance, self.sign = (2 * y**3 * b, y**4 * a, 1) if is_far else (2 * y * b, a, -1)

    def _is_uniform(self, expr: sp.Expr) -> bool:
        """Whether its expansion in y holds alike for all bounded values of the other variables."""
        x, others = self.face.state, self.others.keys()
        jumps = (node for node in expr.atoms(*JUMPING, HeldReading) if x in node.free_symbols)
        if any(node.free_symbols & others for node in jumps):
            return False
        roots = {p.base for p in expr.atoms(sp.Pow) if unwrapped(p.exp).is_positive and x not in p.free_symbols}
        roots -= {p.base for p in expr.atoms(sp.Pow) if not unwrapped(p.exp).is_positive}
        for part in (part for part, _ in fragile_parts(expr) if part.free_symbols & others):
            low, high = enclose(part, self.whole)
            if not (low > 0 or high < 0 or (part in roots and not any(part in c.args for c in expr.atoms(sp.log)))):
                return False
        return True

    def run(self) -> End:
        if self.face.side in self.frame.cut_off:
            return End(False, unreachable_if=sp.true)
        if not self.is_uniform:
            return End()
        noise = leading(self.variance, {})
        if noise is None:
            return self._with_open_exponent()
        first = self._terms(self.pull + self.sign * self.variance)
        away = self._stays_away(first, noise)
        if self._holds(away):
            return End(False, self._unreachable_kind(noise), away)
        if first and first[0] is not None and first[0].rank <= noise.rank and self._arrives(first[0]):
            return End(True, self._reachable_kind(noise), away)
        return End(unreachable_if=away if away.free_symbols else None)

    def _terms(self, expr: sp.Expr) -> list[Leading | None]:
        """The terms of an expansion that matter, ending with None if not all were found."""
        found: list[Leading | None] = []
        while (term := leading(expr, {})) is not None and len(found) < _MOST_TERMS:
            if term.rank >= _HARMLESS:
                return found
            found.append(term)
            if term.order.is_infinite:
                break
            expr = sp.Add(*terms(expr)) - term.coefficient * EPSILON**term.order * (-sp.log(EPSILON)) ** term.logs
        return [*found, None]

    def _stays_away(self, found: list[Leading | None], noise: Leading) -> sp.Basic:
        """The leading term is positive; or it is not negative, and the same goes for the rest."""
        if not found or found[0] is None:
            return sp.S(not found)
        term, rest = found[0], self._stays_away(found[1:], noise)
        # In one dimension, a higher power of y than the noise's own cannot tip the balance.
        if not self.others and noise.logs == 0 and term.order > noise.order:
            return sp.true
        if not self.others and term.rank == noise.rank and self._is_power_series(found[1:], noise):
            rest = sp.true
        weakly = self._for_all(term.coefficient, strictly=False)
        return weakly if rest == sp.true else self._for_all(term.coefficient, strictly=True) | (weakly & rest)

    def _is_power_series(self, rest: list[Leading | None], noise: Leading) -> bool:
        return noise.logs == 0 and (not rest or (rest[0] is not None and rest[0].order > noise.order))

    def _for_all(self, expr: sp.Expr, strictly: bool) -> sp.Basic:
        """A condition on the parameters under which `expr` is positive, or at least 0, whatever the others are."""
        if (unit := self.frame.unit(self.face.state)).free_symbols:  # a width is positive, and would only clutter
            powers, known = factors(expr), factors(unit)
            if (n := max((powers.get(base, 0) // k for base, k in known.items() if base.free_symbols), key=abs)) != 0:
                expr = factored(expr / unit**n)
        region = restricted(self.others, expr)
        if not region:
            return nonpositive(-expr, strictly)
        top = closed_form(-expr, region)
        found = sp.false if top is None else top.at_most_zero(strictly)
        if found == sp.false and expr.free_symbols <= region.keys():
            return sp.S(settle(expr, region, strictly).method is not None)
        return found

    def _holds(self, test: sp.Basic) -> bool:
        return bool(self.system.for_user(test) == sp.true)

    def _is_positive_inside(self, expr: sp.Expr) -> bool:
        inside = sign_of(expr, self.others) == 1 and is_nonzero_inside(expr, self.others)
        return inside or self._holds(self._for_all(expr, strictly=True))

    def _is_negative(self, term: Leading) -> bool:
        """A noise whose size is a parameter is taken not to be 0."""
        noise = leading(self.variance, {})
        is_noise = self.sign < 0 and noise is not None and is_zero(term.coefficient + noise.coefficient)
        return (is_noise and not self.others) or self._is_positive_inside(-term.coefficient)

    def _is_negative_somewhere(self, expr: sp.Expr) -> bool:
        """At a point of the others, and so, being continuous, at points inside near it."""
        if self.system.constraints or not self.others or not expr.free_symbols <= self.others.keys():
            return False
        return (
            not expr.has(*JUMPING, Reading) and settle(expr, restricted(self.others, expr)).counterexample is not None
        )

    def _arrives(self, term: Leading) -> bool:
        """It must also be that the states which it depends on cannot run away meanwhile."""
        if not self._is_negative(term) and not self._is_negative_somewhere(term.coefficient):
            return False
        system, x, seen = self.system, self.face.state, {self.face.state}
        pending = [state for state in system.states if state in self.others]
        while pending:
            i = system.states.index(state := pending.pop())
            seen.add(state)
            for expr in (system.drift[i], *system.noise_sizes[i]):
                pending += [s for s in system.states if s in expr.free_symbols and s not in seen]
                if x in expr.free_symbols and ((near := leading(expr, self.face.approach)) is None or near.diverges):
                    return False
        return True

    def _unreachable_kind(self, noise: Leading) -> str:
        """Paths can start from it if 2yb is larger than y², and else it is natural."""
        pushes = self._terms(self.pull + (self.sign + 1) * self.variance)
        if not pushes:
            return "natural" if noise.rank >= _HARMLESS else "unknown"
        term = pushes[0]
        is_entrance = term is not None and term.order < 2 and self._is_positive_inside(term.coefficient)
        return "entrance" if is_entrance else "unknown"

    def _reachable_kind(self, noise: Leading) -> str:
        """It is regular if the speed measure is finite there. With a ~ y^p, that is when 2yb/a tends to over p − 1."""
        first = self._terms(self.pull + self.sign * self.variance)[0]
        if first is None or not self._is_negative(first):
            return "unknown"
        if first.rank < noise.rank:  # the drift overwhelms the noise
            return "exit" if first.order < noise.order or first.logs > noise.logs else "unknown"
        if noise.order.is_infinite or noise.logs != 0:
            return "unknown"
        margin = first.coefficient + (2 - noise.order) * noise.coefficient
        if is_zero(margin):
            excess = leading(self.pull + (self.sign + 2 - noise.order) * self.variance, {})
            return "exit" if excess is not None and excess.order > noise.order else "unknown"
        share = factored(margin / noise.coefficient)
        return (
            "regular" if self._is_positive_inside(share) else "exit" if self._is_positive_inside(-share) else "unknown"
        )

    def _with_open_exponent(self) -> End:
        """For a variance A y^p, where p holds parameters: the condition alone."""
        size, order, pulls = sp.S.One, sp.S.Zero, self._terms(self.pull)
        for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(self.variance)):
            term, exponent = leading(base, {}), unwrapped(exponent)
            if term is None or term.logs != 0 or term.order.is_infinite or exponent.has(EPSILON) or self.others:
                return End()
            size, order = size * power(term.coefficient, exponent), order + term.order * exponent
        if not pulls:
            away = sp.true if self.sign > 0 else nonpositive(2 - order)
        elif (first := pulls[0]) is None or first.logs != 0 or first.order.is_infinite:
            return End()
        else:
            balanced = sp.Eq(order, first.order) & nonpositive(-first.coefficient - self.sign * size)
            away = balanced | (nonpositive(first.order - order, True) & nonpositive(-first.coefficient, True))
            away |= nonpositive(order - first.order, True) if self.sign > 0 else sp.false
        return End(False if self._holds(away) else None, unreachable_if=away)
