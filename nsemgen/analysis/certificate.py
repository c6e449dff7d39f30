"""The `Certificate`: all that the analysis found about one model at one set of parameter values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis import report
from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.bounds.constants import Bound, Constant, Name
from nsemgen.analysis.bounds.corner import corner_bound
from nsemgen.analysis.bounds.denominators import phi, step_symbol
from nsemgen.analysis.bounds.step_sizes import Risk, paper_step
from nsemgen.analysis.faces.boundaries import Boundary, boundaries_of
from nsemgen.analysis.faces.conditions import Finding, Kind, Requirement
from nsemgen.analysis.faces.hypotheses import check_hypotheses
from nsemgen.analysis.faces.landing import landing_place
from nsemgen.analysis.frame import Frame
from nsemgen.analysis.scope import Scope
from nsemgen.checks import as_number, by_name
from nsemgen.console import for_console
from nsemgen.errors import ModelError, suggestion
from nsemgen.model import declarations
from nsemgen.model.sde import SDE, default_values, system_of
from nsemgen.model.system import Face, require_values
from nsemgen.model.transitions import Transition
from nsemgen.symbolic.calculus import derivative
from nsemgen.symbolic.decimals import exact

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


class Certificate:
    """Whether a model keeps to its box, and the constants that its solvers need. `print` gives the report.

    `sde` is the model, and `params` the values that were used. Each other member is worked out when it is
    first read.
    """

    def __init__(self, sde: SDE, values: Mapping[sp.Symbol, float], scope: Scope | None = None) -> None:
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

    def __reduce__(self) -> tuple[Any, ...]:
        scope = {} if self._scope is None else vars(self._scope)
        return partial(analyze, **scope), (self.sde, self.params)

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
        if self.verdict != "invariant" or Frame(self._system, self._values).valued(general.test) == sp.true:
            return general
        # These values were proved, though no formula covers them.
        used = {p for key in invariance.keys for p in invariance.involved[key]} & self._values.keys()
        return Requirement(general.test | sp.And(*(sp.Eq(p, self._values[p]) for p in used)), exact=False)

    @property
    def parameter_conditions(self) -> sp.Basic:
        """A sympy Boolean in the user's parameters under which the box is invariant.

        It states the signs that those parameters were declared to have.
        """
        return self._system.stated(self._requirement.test)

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

    @cached_property
    def _d_faces(self) -> list[tuple[float, float]]:
        return self._constant("D").per_place(self._values)

    @cached_property
    def _s_faces(self) -> list[tuple[float, float]]:
        return self._constant("S").per_place(self._values)

    @cached_property
    def D(self) -> Bound:
        """The largest mean of −∂f_i/∂x_i from a face: the α that keeps the drift step in the box."""
        return self._constant("D").bound(self._d_faces)

    @cached_property
    def S(self) -> Bound:
        """The largest ratio of a state's noise to its distance from a face."""
        return self._constant("S").bound(self._s_faces)

    @cached_property
    def corner_D(self) -> Bound:
        """The paper's D, which is too small for some systems."""
        return corner_bound(self._system, self._system.drift, self._values)

    @cached_property
    def corner_S(self) -> Bound:
        """The paper's S."""
        return corner_bound(self._system, [g for row in self._system.noise for g in row.values()], self._values)

    def _slope(self, expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
        return self._system.for_user(derivative(expr, x))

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
        if d.expr is None or d.expr == sp.oo:
            return phi(sp.Float(d.upper), h) if d.upper < math.inf else None
        return h if d.lower == d.upper == 0 else phi(d.expr, h)

    def _risk(self, scheme: str) -> Risk | None:
        """None if no step is known to be safe."""
        if scheme not in _RISKY_SCHEMES:
            raise ModelError(
                f"There is no step bound for the scheme {scheme!r}. {suggestion(str(scheme), _RISKY_SCHEMES)}"
            )
        if self._system.rules or self._system.constraints or self._system.transitions:  # D and S say nothing of these
            return None
        if not self._system.faces:
            return Risk((), 0.0)
        if self.verdict != "not_invariant" and math.inf not in (self.D.lower, self.S.lower):
            open_question = self.verdict == "conditional" or math.inf in (self.D.upper, self.S.upper)
            require_values(self._system.parameters if open_question else (), self._values, self._system)
        if self.verdict != "invariant" or math.inf in (self.D.upper, self.S.upper):
            return None
        faces = tuple((d[1], s[1]) for d, s in zip(self._d_faces, self._s_faces, strict=True))
        if self._limits is not None:  # the step's own α may then be larger than this D, which helps only if D > 0
            return Risk(tuple((max(d, 0.0), s) for d, s in faces), 0.0 if scheme == "em" else max(self.D.upper, 0.0))
        return Risk(faces, 0.0 if scheme == "em" else self.D.upper)

    def h0(self, eps: float, scheme: str = "nsem") -> float:
        """The paper's h₀: below it, one step leaves the box with a chance under `eps`."""
        eps, risk = _between(eps, "eps", 0.5), self._risk(scheme)
        if risk is None or not risk.faces:
            return 0.0 if risk is None else math.inf
        return paper_step(self.D.upper, self.S.upper, self._system.channels, eps, euler=scheme == "em")

    def max_step(self, eps: float, T: float, scheme: str = "nsem") -> float:
        """The largest h ≤ T below which a whole path leaves the box with a chance under `eps`."""
        eps, duration, risk = _between(eps, "eps", 1.0), _between(T, "T"), self._risk(scheme)
        return 0.0 if risk is None else risk.max_step(eps, duration)

    def exit_probability(self, h: float, T: float, scheme: str = "nsem") -> float:
        """A bound on the chance that a path with steps of h leaves the box before T."""
        h, duration, risk = _between(h, "h"), _between(T, "T"), self._risk(scheme)
        return 1.0 if risk is None else risk.exit_probability(h, duration)

    def to_json(self) -> str:
        """The report as JSON, with a `version`. Infinite numbers are the strings "inf" and "-inf"."""
        return report.as_json(self)

    def __str__(self) -> str:
        return for_console(report.as_text(self))

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return report.as_latex(self)


def _between(value: Any, name: str, high: float = math.inf) -> float:
    number = as_number(value, name)
    if not 0 < number < high:
        raise ModelError(f"{name} must be above 0{f' and below {high:g}' * (high < math.inf)}, not {number:g}.")
    return number


def analyze(sde: SDE, params: Mapping[Any, Any] | None = None, *, x0: Any = None, within: Any = None) -> Certificate:
    """Prove or refute that the model stays in its box. The verdict always speaks of the whole box.

    Args:
        sde: The model.
        params: Overrides of its own values.
        x0: A start. D, S and the step sizes are then taken over what the conservation laws leave to it.
        within: `{state: (low, high)}`, a working range over which to take them.
    """
    system = system_of(sde)
    given = by_name(params, [p.name for p in system.parameters], "params", "parameter")
    overrides = {system.symbols[name]: np.float64(as_number(v, f"The parameter {name!r}")) for name, v in given.items()}
    values = default_values(sde) | overrides
    certificate = Certificate(sde, values, Scope.read(system, x0, within))
    if certificate.verdict != "not_invariant":  # else the user knows that something is wrong
        for i, (x, (low, high)) in enumerate(sde.domain.items()):
            declarations.check_range(
                x,
                low,
                high,
                "Give it a domain, or drop the declaration.",
                i in system.whole and system.grain.get(i, sp.S.One).is_Integer,
            )
        for p, value in values.items():
            declarations.check_value(system.originals[p], value)
    return certificate
