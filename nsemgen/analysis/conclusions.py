"""All that the analysis finds about one model at one set of parameter values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.bounds.constants import Constant, Name
from nsemgen.analysis.bounds.corner import corner_bound
from nsemgen.analysis.bounds.denominators import phi, step_symbol
from nsemgen.analysis.bounds.formulas import Formulas
from nsemgen.analysis.bounds.step_sizes import Risk, paper_step, paper_step_formula
from nsemgen.analysis.faces.boundaries import Boundary, boundaries_of
from nsemgen.analysis.faces.conditions import Finding, Kind, Requirement
from nsemgen.analysis.faces.hypotheses import check_hypotheses
from nsemgen.analysis.faces.landing import landing_place
from nsemgen.analysis.facts import box_order, declared_signs, read_assumptions
from nsemgen.analysis.frame import Frame
from nsemgen.analysis.scope import Scope
from nsemgen.checks import as_number
from nsemgen.errors import ModelError, suggestion
from nsemgen.model.sde import SDE, system_of
from nsemgen.model.system import Face, require_values
from nsemgen.model.transitions import Transition
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.tidying import tidied

_RISKY_SCHEMES = ("nsem", "em")


@dataclass(frozen=True)
class Condition:
    """One condition on one face.

    Attributes:
        state, bound, side: The face; `side` is "lower" or "upper". For a constraint, `state` is a sum of states.
        kind: "drift", "noise", "jump" or "event".
        relation: What must hold on the face, left unevaluated.
        status: "proved", "refuted", "undecided", or "conditional" on parameters that have no value.
        method: How that was found.
        requires: The condition on the parameters under which it holds.
        witness, value: For a refutation, the point, and the coefficient's value there, or where the transition lands.
        leap: The words that name the jump or the event.
    """

    state: sp.Symbol
    bound: sp.Expr
    side: str
    kind: str
    relation: sp.Basic
    status: str
    method: str
    requires: sp.Basic
    witness: dict[str, float] | None
    value: float | None
    leap: str | None = None


class Conclusions:
    """A `Certificate` without its reports, which are written from this."""

    def __init__(
        self, sde: SDE, values: Mapping[sp.Symbol, float], scope: Scope | None = None, assume: Any = None
    ) -> None:
        self.sde, self._system = sde, system_of(sde)
        self._analysis = Analysis.of(self._system)
        self.params = {p.name: float(value) for p, value in values.items()}
        self._values = {p: exact(value) for p, value in values.items()}
        self._system.check_values(values)
        if values:
            frame = Frame(self._system, self._values)
            for _, expr in self._system.coefficients:
                frame.valued(expr)
        self._scope, self._limits = scope, None if scope is None else scope.limits(self._system, self._values)
        self._findings = self._analysis.invariance.findings(self._values)
        self._assumed = read_assumptions(self._system, assume, self._values)
        self.assume = tuple(map(self._system.unsettled, self._assumed))
        for key, finding in self._findings.items() if self._assumed else ():
            if finding.status in ("conditional", "undecided"):
                known = [*box_order(self._system), *self._known]
                self._findings[key] = self._analysis.invariance.assuming(key, self._values, known) or finding
        self._per_place: dict[Name, list[tuple[float, float]]] = {}
        self._searches: dict[Name, Formulas] = {}

    @property
    def _known(self) -> list[sp.Basic]:
        return [*declared_signs(self._system), *self._assumed]

    @property
    def ranges(self) -> dict[str, tuple[float, float]] | None:
        """The range of each state over which D, S and the step sizes hold; None if that is the whole box."""
        if self._limits is None:
            return None
        return {x.name: (float(low), float(high)) for x, (low, high) in self._limits.hull.items()}

    @cached_property
    def _constants(self) -> dict[Name, Constant]:
        names: tuple[Name, Name] = "D", "S"
        return {name: Constant(self._system, name, self._limits) for name in names}

    def _constant(self, name: Name) -> Constant:
        return self._analysis.constant(name) if self._limits is None else self._constants[name]

    @cached_property
    def verdict(self) -> str:
        """One of "invariant", "not_invariant", "undecided", or "conditional" on parameters with no value."""
        statuses = {finding.status for finding in self._findings.values()}
        for status, verdict in (
            ("refuted", "not_invariant"),
            ("undecided", "undecided"),
            ("conditional", "conditional"),
        ):
            if status in statuses:
                return verdict
        return "invariant"

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        """A record for the drift and one for the noise, on each face; and one for each transition towards it."""
        return tuple(self._condition(*key, finding) for key, finding in self._findings.items())

    def _condition(self, face: Face, kind: Kind | Transition, finding: Finding) -> Condition:
        invariance, for_user = self._analysis.invariance, self._system.for_user
        if isinstance(kind, Transition):
            value, limit = for_user(landing_place(self._system, face, kind)), for_user(face.bound)
        else:
            value, limit = for_user(invariance.on_face(face, kind)), sp.S.Zero
        relation = sp.Eq if kind == "noise" else sp.Ge if face.side > 0 else sp.Le
        return Condition(
            state=for_user(face.state),
            bound=for_user(face.bound),
            side="lower" if face.side > 0 else "upper",
            kind=kind.kind if isinstance(kind, Transition) else kind,
            relation=relation(value, limit, evaluate=False),
            status=finding.status,
            method=finding.method,
            requires=for_user(invariance.requirements[face, kind].test),
            witness=finding.witness and {x.name: value for x, value in finding.witness.items()},
            value=finding.value,
            leap=kind.label if isinstance(kind, Transition) else None,
        )

    @property
    def witness(self) -> dict[str, float] | None:
        """For "not_invariant", a point at which a condition fails."""
        return next((c.witness for c in self.conditions if c.status == "refuted"), None)

    @cached_property
    def _requirement(self) -> Requirement:
        invariance = self._analysis.invariance
        general = invariance.overall()
        if self.verdict != "invariant":
            return general
        left = Frame(self._system, self._values).valued(general.test)
        if left == sp.true or (general.exact and left != sp.false):
            return general
        # These values and facts were proved, though no formula covers them.
        used = {p for key in invariance.keys for p in invariance.involved[key]}
        proved = [sp.Eq(p, self._values[p]) for p in used & self._values.keys()]
        proved += [fact for fact in self._known if fact.free_symbols & (used - self._values.keys())]
        return Requirement(general.test | sp.And(*proved), exact=False)

    @property
    def parameter_conditions(self) -> sp.Basic:
        """A sympy Boolean in the user's parameters under which the box is invariant.

        It is stated in full, even where the declared signs or `assume` imply it.
        """
        return self._system.unsettled(self._requirement.test)

    @property
    def only_sufficient(self) -> bool:
        """Whether the box may also be invariant where `parameter_conditions` fails."""
        return not self._requirement.exact

    @cached_property
    def boundaries(self) -> tuple[Boundary, ...]:
        """A record for each end of each state's range, infinite ends included."""
        return boundaries_of(self._system, self._values)

    @cached_property
    def _hypotheses(self) -> Mapping[str, tuple[str, str | None]]:
        return check_hypotheses(self._system, self._values)

    @property
    def hypotheses(self) -> dict[str, str]:
        """Whether "local_lipschitz" and "linear_growth" each "holds", "fails", or is "unknown"."""
        return {name: status for name, (status, _) in self._hypotheses.items()}

    @cached_property
    def conserved(self) -> tuple[sp.Expr, ...]:
        """The linear combinations of states that never change."""
        states = self._system.states
        sums = (sp.Add(*(weight * states[i] for i, weight in law.items())) for law in self._analysis.laws)
        return tuple(map(self._system.for_user, sums))

    @cached_property
    def conserved_nonlinear(self) -> tuple[sp.Expr, ...]:
        """The quantities that the model names as conserved, and the quadratic ones that drift and noise keep too."""
        return tuple(map(self._system.for_user, self._analysis.nonlinear_laws))

    def _enclosures(self, name: Name) -> list[tuple[float, float]]:
        if name not in self._per_place:
            self._per_place[name] = self._constant(name).per_place(self._values)
        return self._per_place[name]

    def _enclosed(self, name: Name) -> Bound:
        """D or S as a run needs it, with no search for a better formula."""
        return self._constant(name).bound(self._enclosures(name))

    def _formulas(self, name: Name) -> Formulas:
        if name not in self._searches:
            self._searches[name] = Formulas(self._constant(name), self._known, self._values)
        return self._searches[name]

    @cached_property
    def D(self) -> Bound:
        """The largest mean of −∂f_i/∂x_i from a face: the α that keeps the drift step in the box."""
        return self._formulas("D").completed(self._enclosed("D"), self._enclosures("D"))

    @cached_property
    def S(self) -> Bound:
        """The largest ratio of a state's noise to its distance from a face."""
        return self._formulas("S").completed(self._enclosed("S"), self._enclosures("S"))

    @cached_property
    def corner_D(self) -> Bound:
        """The paper's D, which is too small for some systems."""
        return corner_bound(self._system, self._system.drift, self._values)

    @cached_property
    def corner_S(self) -> Bound:
        """The paper's S."""
        return corner_bound(self._system, [g for row in self._system.noise for g in row.values()], self._values)

    def _slope(self, expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
        terms = (tidied(derivative(term, x)) for term in sp.Add.make_args(expr) if term.has(x))
        return self._system.for_user(tidied(sp.Add(*terms)))

    @cached_property
    def drift_jacobian(self) -> sp.ImmutableMatrix:
        """∂f_i/∂x_k, for the Itô drift."""
        return sp.ImmutableMatrix([[self._slope(f, x) for x in self._system.states] for f in self._system.drift])

    @cached_property
    def diffusion_jacobian(self) -> sp.ImmutableDenseNDimArray:
        """∂g_ij/∂x_k at [i, j, k], with any correlation mixed in."""
        system = self._system
        shape = len(system.states), system.channels, len(system.states)
        entries = [
            self._slope(row[j], x) if j in row else sp.S.Zero
            for row in system.noise
            for j in range(system.channels)
            for x in system.states
        ]
        return sp.ImmutableDenseNDimArray(entries, shape)

    @cached_property
    def denominator(self) -> sp.Expr | None:
        """The paper's φ(D, h), or None if D is not known to be finite."""
        d, h = self.D, step_symbol(self._system)
        if d.expr is not None and d.expr != sp.oo:
            return h if d.lower == d.upper == 0 else phi(d.expr, h)
        if d.upper < math.inf:
            return phi(sp.Float(d.upper), h)
        return None if d.bound is None or d.bound == sp.oo else phi(d.bound, h)

    @property
    def _has_step_bound(self) -> bool:
        """D and S say nothing of rules, constraints, jumps and events."""
        return not (self._system.rules or self._system.constraints or self._system.transitions)

    def _risk(self, scheme: str) -> Risk | None:
        """None if no step is known to be safe."""
        if scheme not in _RISKY_SCHEMES:
            raise ModelError(
                f"There is no step bound for the scheme {scheme!r}. {suggestion(str(scheme), _RISKY_SCHEMES)}"
            )
        if not self._has_step_bound:
            return None
        if not self._system.faces:
            return Risk((), 0.0)
        d, s = self._enclosed("D"), self._enclosed("S")
        if self.verdict != "not_invariant" and math.inf not in (d.lower, s.lower):
            open_question = self.verdict == "conditional" or math.inf in (d.upper, s.upper)
            require_values(self._system.parameters if open_question else (), self._values, self._system)
        if self.verdict != "invariant" or math.inf in (d.upper, s.upper):
            return None
        faces = tuple((a[1], b[1]) for a, b in zip(self._enclosures("D"), self._enclosures("S"), strict=True))
        if self._limits is not None:  # the step's own α may then be larger than this D, which helps only if D > 0
            return Risk(tuple((max(a, 0.0), b) for a, b in faces), 0.0 if scheme == "em" else max(d.upper, 0.0))
        return Risk(faces, 0.0 if scheme == "em" else d.upper)

    def h0(self, eps: float, scheme: str = "nsem") -> float:
        """The paper's h₀: below it, one step leaves the box with a chance under `eps`."""
        eps, risk = _between(eps, "eps", 0.5), self._risk(scheme)
        if risk is None or not risk.faces:
            return 0.0 if risk is None else math.inf
        d, s = self._enclosed("D").upper, self._enclosed("S").upper
        return paper_step(d, s, self._system.channels, eps, euler=scheme == "em")

    def h0_formula(self, eps: Any) -> sp.Expr:
        """The paper's h₀ in the model's parameters, by Lambert's W. `eps` is a number or a symbol.

        It is made of `D.bound` and `S.bound`, so it holds where their conditions and `parameter_conditions` do.
        """
        if not (isinstance(eps, sp.Expr) and eps.free_symbols):
            eps = exact(_between(eps, "eps", 0.5))
        if not self._has_step_bound or self.verdict in ("not_invariant", "undecided"):
            return sp.S.Zero
        if not self._system.faces:
            return sp.oo
        if sp.oo in (self.D.bound, self.S.bound):
            return sp.S.Zero
        for name, bound in (("D", self.D), ("S", self.S)):
            if bound.bound is None:
                raise ModelError(f"No formula was found for {name}, so h0 has none. With values, h0 gives its number.")
        return paper_step_formula(self.D.bound, self.S.bound, self._system.channels, eps)

    def max_step(self, eps: float, T: float, scheme: str = "nsem") -> float:
        """The largest h ≤ T below which a whole path leaves the box with a chance under `eps`."""
        eps, duration, risk = _between(eps, "eps", 1.0), _between(T, "T"), self._risk(scheme)
        return 0.0 if risk is None else risk.max_step(eps, duration)

    def exit_probability(self, h: float, T: float, scheme: str = "nsem") -> float:
        """A bound on the chance that a path with steps of h leaves the box before T."""
        h, duration, risk = _between(h, "h"), _between(T, "T"), self._risk(scheme)
        return 1.0 if risk is None else risk.exit_probability(h, duration)


def _between(value: Any, name: str, high: float = math.inf) -> float:
    number = as_number(value, name)
    if not 0 < number < high:
        raise ModelError(f"{name} must be above 0{f' and below {high:g}' * (high < math.inf)}, not {number:g}.")
    return number
