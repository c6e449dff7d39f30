"""Settle all the face conditions of a model: in general, and at given parameter values."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from nsemgen.analysis.faces.conditions import (
    Claim,
    Finding,
    Kind,
    Requirement,
    all_of,
    coefficients_of,
    involved_parameters,
)
from nsemgen.analysis.faces.feller import classify
from nsemgen.analysis.faces.landing import Landing
from nsemgen.analysis.faces.restriction import restrict
from nsemgen.analysis.facts import Facts, box_order
from nsemgen.analysis.frame import Exact, Frame
from nsemgen.errors import ModelError
from nsemgen.model.system import Face, System
from nsemgen.model.transitions import Transition
from nsemgen.symbolic.algebra import in_order, substitute

KINDS: tuple[Kind, Kind] = ("drift", "noise")
BY_REPULSION = "Feller's test: the drift keeps paths from this face"

Key = tuple[Face, Kind | Transition]


def _transitions_across(system: System, face: Face) -> list[Transition]:
    """The transitions that move what a face bounds, but for those that plainly move it inward."""
    weights = system.weights_across(face)
    moves = (
        (transition, [w * transition.changes[i] for i, w in weights.items() if i in transition.changes])
        for transition in system.transitions_of(weights)
    )
    return [transition for transition, parts in moves if parts and not (face.side * sp.Add(*parts)).is_nonnegative]


def _claim(system: System, key: Key, values: Exact) -> Claim | Landing:
    face, kind = key
    return Landing(system, face, kind, values) if isinstance(kind, Transition) else Claim(system, face, kind, values)


def _involved(system: System, face: Face, kind: Kind | Transition) -> list[sp.Symbol]:
    if isinstance(kind, Transition):
        bounds = (bound for i in system.moving_bounds for bound in system.bounds[i])
        return system.parameters_in(*kind.expressions, *bounds, *system.bounds_under_constraints)
    return involved_parameters(system, face, kind)


class Invariance:
    """The conditions of one system. What does not depend on parameter values is worked out once."""

    def __init__(self, system: System) -> None:
        self.system, self._order = system, Facts(box_order(system))
        self.keys: list[Key] = [
            (face, kind) for face in system.walls for kind in (*KINDS, *_transitions_across(system, face))
        ]
        self.involved = {key: _involved(system, *key) for key in self.keys}
        self.claims = {key: _claim(system, key, {}) for key in self.keys}
        self._fixed = {key: claim.decide() for key, claim in self.claims.items() if not self.involved[key]}
        self.requirements = {key: self._requirement(self.claims[key], self._fixed.get(key)) for key in self.keys}
        for face in system.walls:
            noise = self.requirements[face, "noise"]
            if self.claims[face, "drift"].may_diverge and noise.test != sp.true:
                repelled = classify(system, face, {}).unreachable_if
                self.requirements[face, "noise"] = Requirement(
                    noise.test if repelled is None else noise.test | repelled, exact=False
                )
                self.involved[face, "noise"] = in_order({p for kind in KINDS for p in self.involved[face, kind]})

    def _requirement(self, claim: Claim | Landing, finding: Finding | None = None) -> Requirement:
        if finding is None and not claim.parameters:
            finding = claim.decide()
        if finding is not None:
            return Requirement(sp.true if finding.status == "proved" else sp.false, finding.status != "undecided")
        found = self._without_box_order(claim.requirement())
        if found.exact or found.test != sp.false:
            return found
        # Most models are meant for positive parameters, and many yield only then.
        free = [p for p in claim.parameters if not p.is_positive]
        twins = {p: sp.Dummy(p.name, positive=True) for p in free}
        test = _claim(self.system, (claim.model_face, claim.kind), {**claim.values, **twins}).requirement().test
        return Requirement(sp.And(test.xreplace({v: k for k, v in twins.items()}), *(p > 0 for p in free)), False)

    def _without_box_order(self, requirement: Requirement) -> Requirement:
        """low ≤ high goes without saying."""
        pairs = [self.system.bounds[i] for i in self.system.moving_bounds]
        given = {test: sp.true for low, high in pairs for test in (high >= low, low <= high) if test.is_Relational}
        test = requirement.test.xreplace(given)
        if not pairs:
            return replace(requirement, test=test)
        return replace(requirement, test=test.xreplace({r: self._order.reduced(r) for r in test.atoms(sp.Ge, sp.Le)}))

    @property
    def is_refuted_without_parameters(self) -> bool:
        """Whether a condition that holds no parameter is known to fail."""
        return any(f.status == "refuted" and self.requirements[key].exact for key, f in self._fixed.items())

    def on_face(self, face: Face, kind: Kind) -> sp.Expr:
        """The drift, or the size of the noise, on a face, for the report."""
        values = []
        for expr in coefficients_of(self.system, face, kind):
            found = restrict(expr, face, Frame(self.system, {}).region(face.state, expr))
            if found is None:
                values.append(sp.Limit(expr, face.state, face.bound, "+" if face.side > 0 else "-"))
            else:
                values.append(found.value * sp.oo if found.diverges else found.value)
        values = [value for value in values if value != 0]
        return values[0] if len(values) == 1 else sp.sqrt(sp.Add(*(value**2 for value in values)))

    def overall(self, only_with_parameters: bool = False) -> Requirement:
        """The condition on the parameters for the whole box."""
        return all_of([self.requirements[key] for key in self.keys if self.involved[key] or not only_with_parameters])

    def findings(self, values: Exact) -> dict[Key, Finding]:
        """Every condition, settled as far as the values allow."""
        found = {key: self._fixed.get(key) or self._finding(key, values) for key in self.keys}
        for face in self.system.walls:
            if found[face, "noise"].status != "proved" and self._may_be_repelled(face, found[face, "drift"], values):
                found[face, "noise"] = self._repelled(face, values, found[face, "noise"])
        return found

    def assuming(self, key: Key, values: Exact, known: Sequence[sp.Basic]) -> Finding | None:
        """A condition that the values leave open, if some facts about the other parameters settle it."""
        open_facts = [fact for whole in known if (fact := substitute(whole, values)) is not None and fact.is_Relational]
        facts, requirement = Facts(open_facts), self.requirements[key]
        test = substitute(requirement.test, values)
        settled = sp.false if test is None else facts.settled(test)
        if settled == sp.true or _claim(self.system, key, {**values, **facts.forward}).requirement().test == sp.true:
            return Finding("proved", "the facts that were assumed")
        example = {**facts.example(), **values}
        is_example = all(substitute(fact, example) == sp.true for fact in open_facts)
        if test is not None and settled == sp.false and requirement.exact and is_example:
            return self._refute_for_some_values(key, values, example)
        return None

    def _repelled(self, face: Face, values: Exact, finding: Finding) -> Finding:
        """Noise need not vanish on a face that paths never reach."""
        end = classify(self.system, face, values)
        if end.reachable is False:
            return Finding("proved", BY_REPULSION)
        if end.reachable is None and end.unreachable_if is not None and end.unreachable_if.free_symbols:
            return Finding("conditional", "it depends on parameters that have no value")
        reason = "the noise does not vanish, and the drift grows without bound but is not known to keep paths away"
        return Finding("undecided", reason) if finding.status == "refuted" else finding

    def _may_be_repelled(self, face: Face, drift: Finding, values: Exact) -> bool:
        """Milian's theorem is silent about dt/x + dW."""
        return drift.status != "refuted" and Claim(self.system, face, "drift", values).may_diverge

    def _finding(self, key: Key, values: Exact) -> Finding:
        requirement, general = self.requirements[key], self.claims[key]
        by_limit = "the limit from inside, and " * any(r is not None and r.by_limit for r in general.on_face)
        if general.excuse:
            return Finding("proved", general.excuse)
        if key[1] == "noise" and self.claims[key[0], "drift"].may_diverge:  # its requirement speaks of repulsion too
            requirement = self._requirement(general)
        if requirement.test == sp.true:
            zero = bool(general.on_face) and all(r is not None and r.value == 0 for r in general.on_face)
            return Finding(
                "proved", by_limit + ("substitution" if zero else "sign reasoning, for all parameter values")
            )
        if substitute(requirement.test, values) == sp.true:
            return Finding("proved", by_limit + "its condition on the parameters, in exact arithmetic")
        claim = _claim(self.system, key, values)
        if all(p in values for p in self.involved[key]):
            return claim.decide()

        remaining = self._requirement(claim) if claim.parameters and values else requirement
        if not claim.parameters:
            finding = claim.decide()
            if finding.status != "refuted":
                return finding
        elif remaining.test == sp.true:
            return Finding("proved", by_limit + "sign reasoning, for all values of the other parameters")
        elif self.system.for_user(remaining.test) == sp.true:
            return Finding("proved", by_limit + "the signs with which the parameters' symbols were declared")
        elif remaining.test != sp.false or not remaining.exact:
            return Finding("conditional", "it depends on parameters that have no value")
        return self._refute_for_some_values(key, values, values)

    def _refute_for_some_values(self, key: Key, values: Exact, chosen: Exact) -> Finding:
        """The condition fails whatever the free parameters are. A witness needs values for them."""
        trial = example_values(self.system, chosen)
        try:
            finding = _claim(self.system, key, trial).decide()
        except ModelError:
            finding = None
        if finding is None or finding.witness is None:
            return Finding("undecided", "it seems to fail for all parameter values, but no witness was found")
        return replace(finding, witness=finding.witness | {p: float(v) for p, v in trial.items() if p not in values})


def example_values(system: System, values: Exact) -> Exact:
    """The values, with ordinary ones added for the other parameters, chosen to leave the box open if they can."""
    free = [p for p in system.parameters if p not in values]
    for size, direction in itertools.product((1, 100, -1, -100), (1, -1)):
        steps = enumerate(free[::direction])
        trial = {**values, **{p: size * sp.Rational(k + 1, 2 * len(free) + 3) for k, p in steps}}
        try:
            system.check_values({p: np.float64(value) for p, value in trial.items()})
        except ModelError:
            continue
        break
    return trial
