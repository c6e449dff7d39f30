"""A certificate as lines of words and formulas, and those as text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.bounds.denominators import step_symbol, unused_symbol
from nsemgen.analysis.conclusions import Conclusions, Condition
from nsemgen.analysis.faces.conditions import BY_CONSTRAINTS, BY_RULE
from nsemgen.analysis.faces.invariance import BY_REPULSION
from nsemgen.analysis.facts import declared_signs
from nsemgen.symbolic.display import printable, text

_LONGEST_FORMULA = 240
_MOST_JACOBIAN_STATES = 6

Line = list[str | sp.Basic]  # words and formulas

_VERDICTS = {
    "invariant": "invariant. Every face condition is proved.",
    "not_invariant": "not invariant.",
    "undecided": "undecided. A face condition was neither proved nor refuted.",
    "conditional": "conditional. It depends on parameters that have no value.",
}
_STAYING = 'The schemes "matched" and "fitted" stay in the box at any step.'
_HYPOTHESES = {"local_lipschitz": "local Lipschitz condition", "linear_growth": "linear growth"}


def explain(certificate: Conclusions) -> str:
    """One sentence on the first condition that is refuted, or else on the first that is not proved."""
    for status in ("refuted", "undecided", "conditional"):
        for c in (c for c in certificate.conditions if c.status == status):
            subject, face = f"the {c.kind} of {c.state}", f"{c.state} = {text(c.bound)}"
            subject = c.leap or subject
            if status == "refuted" and c.leap:
                point = ", ".join(f"{name} = {value:.6g}" for name, value in (c.witness or {}).items())
                return f"{subject} takes {c.state} to {c.value:.6g}, past {text(c.bound)}, from {point:.300}"
            if status != "refuted":
                return f"{subject} at {face} is {status}: {c.method}"
            involved = {symbol.name for symbol in c.relation.free_symbols}
            others = ", ".join(
                f"{name} = {value:.10g}" for name, value in (c.witness or {}).items() if name in involved
            )
            need = "vanish" if c.kind == "noise" else f"not be {'negative' if c.side == 'lower' else 'positive'}"
            return f"{subject} is {c.value:.6g} at {face}{f' with {others}' * bool(others)}, and must {need} there"
    return "every face condition is proved"


def rule_advice(certificate: Conclusions) -> str:
    """The rules that would keep the first face that is refuted; nothing if that is a constraint."""
    refuted = [c for c in certificate.conditions if c.status == "refuted"]
    if not refuted or refuted[0].leap or refuted[0].state not in certificate.sde.state:
        return ""
    x, side = refuted[0].state, refuted[0].side

    is_outward = any((c.state, c.side, c.kind) == (x, side, "drift") for c in refuted)
    rule = '"reflect"' if is_outward else '"soft"'
    if not any(bound.is_infinite for bound in certificate.sde.domain[x]):
        rule = f"({rule}, None)" if side == "lower" else f"(None, {rule})"
    fits = "If that face is a wall" if is_outward else f"If {x} is a count in a Langevin model"
    others = "" if is_outward else 'if that face is a wall, "reflect"; '
    return f'{fits}, give boundary={{"{x}": {rule}}}; {others}if {x} stays there for good, "absorb".'


def _bound(name: str, bound: Bound) -> Line:
    formula, number = bound.bound, str(bound).replace("inf", "∞") if bound.lower == math.inf else str(bound)
    is_valued = bound.upper < math.inf or bound.lower == math.inf
    if formula is None or (formula.is_Number and is_valued) or (is_valued and not _is_short(formula)):
        cause = f", because of the face {bound.face}" * bool(bound.lower == math.inf and bound.face)
        return [f"{name} {'is' if number[0].isalpha() else '='} {number}{cause}"]
    if not _is_short(formula):
        return [f"{name} has a formula that is too long for this report. It is the member `bound`."]
    line: Line = [f"{name} = " if bound.is_exact else f"{name} has the bound ", "∞" if formula == sp.oo else formula]
    if is_valued and bound.expr is not None and not number[0].isalpha():
        return [*line, f" = {number}"]
    if bound.requires != sp.true:
        line += [", if ", bound.requires]
    return line + [f". At these values it is {number}"] * is_valued


def _is_short(formula: sp.Basic) -> bool:
    return len(text(formula)) <= _LONGEST_FORMULA


def known_facts(c: Conclusions) -> Iterator[tuple[str, sp.Basic]]:
    """What the formulas and the verdict may lean on."""
    declared = tuple(map(c._system.unsettled, declared_signs(c._system)))
    for words, facts in (("Declared: ", declared), ("Assumed: ", c.assume)):
        if facts:
            yield words, facts[0] if len(facts) == 1 else sp.And(*facts, evaluate=False)


def h0_for_report(c: Conclusions) -> sp.Expr | None:
    """h₀ in a symbol for ε, if it has a formula that says anything."""
    if not c._has_step_bound or None in (c.D.bound, c.S.bound):
        return None
    formula = c.h0_formula(unused_symbol(c._system, "epsilon", "eps"))
    return formula if formula.has(sp.erfinv) else None


def sections(c: Conclusions) -> Iterator[tuple[str, list[Line]]]:
    """Each heading of the report, with the lines under it."""
    verdict: list[Line] = []
    if c.verdict in ("not_invariant", "undecided"):
        sentence = explain(c)
        verdict += [[f"{sentence[0].upper()}{sentence[1:]}."]] + [[rule_advice(c)]] * bool(rule_advice(c))
    if c.parameter_conditions not in (sp.true, sp.false):
        lead, tail = ("when ", " (sufficient, perhaps not necessary)") if c.only_sufficient else ("exactly when ", "")
        verdict.append([f"The face conditions hold {lead}", c.parameter_conditions, tail])
    elif c.verdict == "conditional" and c.parameter_conditions == sp.false:
        verdict.append(["No condition on the parameters was found. Give them values."])
    verdict += [list(pair) for pair in known_facts(c)]
    values, own = (
        {
            str(name): value
            for name, value in each.items()
            if not (c.sde.indices and (np.ndim(value) or "[" in str(name)))
        }
        for each in (c.params, c.sde.params)
    )
    if values != own:
        verdict.append(["With " + ", ".join(f"{name} = {value:.15g}" for name, value in values.items())])
    verdict += [[law, " is conserved."] for law in c.conserved]
    between = " between jumps and events" * bool(c._system.transitions)
    verdict += [[law, f" is conserved{between}."] for law in c.conserved_nonlinear]
    heading = _VERDICTS[c.verdict] if c.conditions else "invariant. The box has no face."
    heading = heading.replace(".", ", under the facts that were assumed.", bool(c.assume and c.conditions))
    yield (
        f"Verdict: {heading.replace('is proved', 'is proved, or kept by a rule') if c.sde.boundary else heading}",
        verdict,
    )

    if c.conditions:
        yield "Face conditions", [_condition(k) for k in c.conditions if k.leap or not c._system.only_transitions]
    if c._system.only_transitions:
        return
    yield "Boundaries", list(_boundaries(c))
    hypotheses: list[Line] = [
        [f"{_HYPOTHESES[name]}: {status}" + (f" (see {cause})" if cause else "")]
        for name, (status, cause) in c._hypotheses.items()
    ]
    if c.conditions and set(c.hypotheses.values()) != {"holds"}:
        hypotheses.append(["So the verdict speaks of the face conditions; the theorem itself needs both."])
    yield "Hypotheses of Milian's theorem", hypotheses

    if len(c.sde.state) <= _MOST_JACOBIAN_STATES:
        jacobians = [("∂f/∂x = ", c.drift_jacobian), ("∂g/∂x = ", c.diffusion_jacobian)]
        short: list[Line] = [[name, J] for name, J in jacobians if len(J) and len(_flat(J)) <= _LONGEST_FORMULA]
        if short:
            yield "Jacobians", short
    yield (
        "Bounds",
        [*_own_bounds(c), _bound("the paper's corner D", c.corner_D), _bound("the paper's corner S", c.corner_S)],
    )
    yield 'The scheme "nsem"', list(_scheme(c))


def _own_bounds(c: Conclusions) -> Iterator[Line]:
    if c._scope is not None and c.ranges is not None:
        ranges = ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in c.ranges.items())
        start = ", ".join(f"{name} = {value:g}" for name, value in (c._scope.x0 or {}).items())
        yield [f"From the start {start}, " * bool(start) + f"{'o' if start else 'O'}ver {ranges.replace('inf', '∞')}."]
        if c._scope.within:
            yield ["These bounds and the step sizes hold only while a path stays there."]
    yield _bound("drift bound D", c.D)
    yield _bound("noise bound S", c.S)
    for name in (name for name in ("D", "S") if name in c._system.symbols):
        kind = "state" if c._system.symbols[name] in c._system.states else "parameter"
        yield [f"The bound {name} is the paper's constant. In a formula or a face, {name} is the model's {kind}."]


def is_excused(k: Condition) -> bool:
    """Whether something else keeps the face, so that the relation need not hold."""
    return k.method.startswith((BY_RULE.partition("{")[0], BY_CONSTRAINTS, BY_REPULSION))


def _condition(k: Condition) -> Line:
    place: Line = [f"{k.leap or k.kind} at ", sp.Eq(k.state, k.bound, evaluate=False), ":  "]
    if is_excused(k):
        return [*place, f"kept by {k.method}"]
    return [*place, k.relation, f"  {k.status}{' by' if k.status in ('proved', 'refuted') else ':'} {k.method}"]


def _boundaries(c: Conclusions) -> Iterator[Line]:
    for end in c.boundaries:
        place = f"{end.state} = {text(end.bound).replace('oo', '∞') if end.bound.is_infinite else text(end.bound)}"
        reach = {True: "reachable", False: "unreachable", None: "not settled"}[end.reachable]
        line: Line = [f"{place}:  {reach}" + f" ({end.kind})" * (end.kind != "unknown")]
        if end.unreachable_if is not None and end.unreachable_if.free_symbols:
            line += ["; unreachable if ", end.unreachable_if]
        yield line + [". Paths can explode in finite time."] * bool(end.reachable and end.bound.is_infinite)


def _scheme(c: Conclusions) -> Iterator[Line]:
    if c.denominator is not None:
        shown = c.denominator.free_symbols > {step_symbol(c._system)} and c.D.is_exact and _is_short(c.denominator)
        yield ["φ = ", c.denominator] if shown or c.denominator.is_Symbol else ["φ = (1 - exp(-D h))/D"]
    elif c.D.bound == sp.oo:
        yield ["α follows the state: it is the largest of 0, each -∂f_i/∂x_i, and each quotient that defines D."]
    if not c.conditions:
        return
    if not c._has_step_bound:
        yield [f"With rules, constraints, jumps or events, no safe step is known. {_STAYING}"]
        return
    if sp.oo in (c.D.bound, c.S.bound):
        yield [f"No step is safe over {'the whole box' if c.ranges is None else 'this part of the box'}. {_STAYING}"]
        if c.ranges is None:
            yield ["analyze(sde, x0=...) and analyze(sde, within=...) give the bounds over a part of it."]
        return
    formula = h0_for_report(c)
    has_numbers = c.verdict == "invariant" and max(c.D.upper, c.S.upper) < math.inf
    if formula is not None:
        eps, d = unused_symbol(c._system, "epsilon", "eps"), c._system.channels
        general = f"LambertW(D/({f'{d * d}*' * (d > 1)}S**2*erfinv(1 - {eps})**2))/(2*D)"
        yield [f"h0({eps}) = ", formula if _is_short(formula) else general]
    if has_numbers:
        yield [f'h0(0.01) = {c.h0(0.01):.6g}, against {c.h0(0.01, "em"):.6g} for "em".']
        yield [f"max_step(0.01, T=1) = {c.max_step(0.01, 1):.6g}."]
    if has_numbers or formula is not None:
        yield ["h0 bounds the risk that one step leaves the box, and max_step the risk that a whole path does."]
    elif c.verdict in ("invariant", "conditional") and len(c.params) < len(c._system.parameters):
        yield [f"h0 and max_step need values for the parameters. {_STAYING}"]
    else:
        yield [f"No safe step is known. {_STAYING}"]


def nested(value: Any) -> Any:
    """Lists of formulas, as lists of text."""
    return [nested(item) for item in value] if isinstance(value, list) else text(value)


def _flat(formula: sp.Basic) -> str:
    def join(value: Any) -> str:
        return f"[{', '.join(map(join, value))}]" if isinstance(value, list) else str(value)

    return join(nested(formula.tolist())) if isinstance(formula, sp.MatrixBase | sp.NDimArray) else text(formula)


def as_text(certificate: Conclusions, from_start: Conclusions | None = None, with_model: bool = True) -> str:
    """The report for a terminal, and then the bounds of a second certificate."""
    blocks, parts = [str(certificate.sde)] * with_model, list(sections(certificate))
    if from_start is not None:
        parts.append(("Bounds from the start", [*_own_bounds(from_start), *_scheme(from_start)]))
    for heading, lines in parts:
        body = ("".join(part if isinstance(part, str) else _flat(part) for part in line).rstrip() for line in lines)
        blocks.append("\n  ".join([heading, *map(printable, _folded(body) if certificate.sde.indices else body)]))
    return "\n\n".join(blocks)


def _folded(lines: Iterable[str]) -> Iterator[str]:
    """Of lines that differ only in their indices, the first stands for all."""
    alike: dict[str, list[str]] = {}
    for line in lines:
        alike.setdefault(re.sub(r"(?<=\w)\[[^]]*\]", "[]", line), []).append(line)
    for first, *others in alike.values():
        shown = first if len(first) <= 2 * _LONGEST_FORMULA else f"{first[:_LONGEST_FORMULA]} ... {first[-80:]}"
        yield shown + f"  (and {len(others):,} more like it)" * bool(others)
