"""A certificate as text, LaTeX and JSON."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import sympy as sp

from nsemgen.analysis.bounds.constants import Bound
from nsemgen.analysis.faces.conditions import BY_CONSTRAINTS, BY_RULE
from nsemgen.analysis.faces.invariance import BY_REPULSION
from nsemgen.model.records import is_plain
from nsemgen.model.sde import model_text
from nsemgen.symbolic.display import latex, printable, text
from nsemgen.version import __version__

if TYPE_CHECKING:
    from nsemgen.analysis.certificate import Certificate, Condition

# A reader of version 1 would take bounds over a part of the box for bounds over all of it.
# One of version 2 would take a face that a rule keeps for one that the equation keeps.
FORMAT_VERSION, VERSION_WITH_RANGES, VERSION_WITH_RULES = 1, 2, 3
_LONGEST_FORMULA = 160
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


def explain(certificate: Certificate) -> str:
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


def rule_advice(certificate: Certificate) -> str:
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
    line: Line = [f"{name} "]
    shown = bound.expr is not None and not bound.expr.is_Number and len(text(bound.expr)) <= _LONGEST_FORMULA
    number = str(bound).replace("inf", "∞") if bound.lower == math.inf else str(bound)
    if shown:
        line += ["= ", bound.expr, " "]
    if not (shown and bound.upper == math.inf > bound.lower):
        line.append(f"{'is' if number[0].isalpha() else '='} {number}")
    if bound.lower == math.inf and bound.face:
        line.append(f", because of the face {bound.face}")
    return line


def _lines(c: Certificate) -> Iterator[tuple[str, list[Line]]]:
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
    if c.params != {p.name: value for p, value in c.sde.params.items()}:
        verdict.append(["With " + ", ".join(f"{name} = {value:.15g}" for name, value in c.params.items())])
    verdict += [[law, " is conserved."] for law in c.conserved]
    between = " between jumps and events" * bool(c._system.transitions)
    verdict += [[law, f" is conserved{between}."] for law in c.conserved_nonlinear]
    heading = _VERDICTS[c.verdict] if c.conditions else "invariant. The box has no face."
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


def _own_bounds(c: Certificate) -> Iterator[Line]:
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


def _condition(k: Condition) -> Line:
    place: Line = [f"{k.leap or k.kind} at ", sp.Eq(k.state, k.bound, evaluate=False), ":  "]
    if k.method.startswith((BY_RULE.partition("{")[0], BY_CONSTRAINTS, BY_REPULSION)):  # the relation need not hold
        return [*place, f"kept by {k.method}"]
    return [*place, k.relation, f"  {k.status}{' by' if k.status in ('proved', 'refuted') else ':'} {k.method}"]


def _boundaries(c: Certificate) -> Iterator[Line]:
    for end in c.boundaries:
        place = f"{end.state} = {text(end.bound).replace('oo', '∞') if end.bound.is_infinite else text(end.bound)}"
        reach = {True: "reachable", False: "unreachable", None: "not settled"}[end.reachable]
        line: Line = [f"{place}:  {reach}" + f" ({end.kind})" * (end.kind != "unknown")]
        if end.unreachable_if is not None and end.unreachable_if.free_symbols:
            line += ["; unreachable if ", end.unreachable_if]
        yield line + [". Paths can explode in finite time."] * bool(end.reachable and end.bound.is_infinite)


def _scheme(c: Certificate) -> Iterator[Line]:
    if c.denominator is not None:
        shown = c.D.expr is not None and not c.D.expr.is_number and len(text(c.denominator)) <= _LONGEST_FORMULA
        yield ["φ = ", c.denominator] if shown or c.denominator.is_Symbol else ["φ = (1 - exp(-D h))/D"]
    elif c.D.lower == math.inf:
        yield ["α follows the state: it is the largest of 0, each -∂f_i/∂x_i, and each quotient that defines D."]
    if not c.conditions:
        return
    if c.sde.boundary or c.sde.constraints or c.sde.jumps or c.sde.events:
        yield [f"With rules, constraints, jumps or events, no safe step is known. {_STAYING}"]
    elif math.inf in (c.D.lower, c.S.lower):
        yield [f"No step is safe over {'the whole box' if c.ranges is None else 'this part of the box'}. {_STAYING}"]
        if c.ranges is None:
            yield ["analyze(sde, x0=...) and analyze(sde, within=...) give the bounds over a part of it."]
    elif c.verdict == "invariant" and max(c.D.upper, c.S.upper) < math.inf:
        yield [f'h0(0.01) = {c.h0(0.01):.6g}, against {c.h0(0.01, "em"):.6g} for "em". It bounds the risk of one step.']
        yield [f"max_step(0.01, T=1) = {c.max_step(0.01, 1):.6g}. It bounds the risk of a whole path."]
    else:
        yield [f"No safe step is known. {_STAYING}"]


def _nested(value: Any) -> Any:
    return [_nested(item) for item in value] if isinstance(value, list) else text(value)


def _flat(formula: sp.Basic) -> str:
    def join(value: Any) -> str:
        return f"[{', '.join(map(join, value))}]" if isinstance(value, list) else str(value)

    return join(_nested(formula.tolist())) if isinstance(formula, sp.MatrixBase | sp.NDimArray) else text(formula)


def as_text(certificate: Certificate, from_start: Certificate | None = None) -> str:
    """The report for a terminal, and then the bounds of a second certificate."""
    blocks, sections = [str(certificate.sde)], list(_lines(certificate))
    if from_start is not None:
        sections.append(("Bounds from the start", [*_own_bounds(from_start), *_scheme(from_start)]))
    for heading, lines in sections:
        body = ("".join(part if isinstance(part, str) else _flat(part) for part in line).rstrip() for line in lines)
        blocks.append("\n  ".join([heading, *map(printable, body)]))
    return "\n\n".join(blocks)


_LATEX_SIGNS = {
    "φ": r"\varphi",
    "∞": r"\infty",
    "∂": r"\partial",
    "\\": r"\backslash",
    "^": r"\hat{}",
    "~": r"\sim",
}
_LATEX_SIGNS |= {char: "\\" + char for char in "_%&#${}"}


def _latex_words(words: str) -> str:
    parts = re.split("([" + re.escape("".join(_LATEX_SIGNS)) + "])", printable(words))
    return " ".join(_LATEX_SIGNS.get(part, rf"\text{{{part}}}") for part in parts if part)


def as_latex(certificate: Certificate) -> str:
    """The report for a notebook or a paper."""
    rows = [certificate.sde._repr_latex_().strip("$")]
    for heading, lines in _lines(certificate):
        rows.append(rf"\textbf{{{heading}}}")
        rows += [
            r"\quad " + " ".join(_latex_words(p) if isinstance(p, str) else latex(p) for p in line) for line in lines
        ]
    return "$$\\begin{array}{l}\n" + " \\\\\n".join(rows) + "\n\\end{array}$$"


def _number(value: float | None) -> float | str | None:
    return value if value is None or math.isfinite(value) else str(value)


def _formula(expr: sp.Basic | None) -> str | None:
    return None if expr is None else str(expr)


def _bound_records(c: Certificate, *names: str) -> dict[str, Any]:
    bounds: dict[str, Bound] = {name: getattr(c, name) for name in names}
    return {
        name: {"expr": _formula(b.expr), "lower": _number(b.lower), "upper": _number(b.upper), "face": b.face}
        for name, b in bounds.items()
    }


def _scope_record(c: Certificate) -> dict[str, Any]:
    if c._scope is None or c.ranges is None:
        return {}
    return {
        "x0": c._scope.x0,
        "within": {name: list(map(_number, ends)) for name, ends in c._scope.within.items()},
        "ranges": {name: list(map(_number, ends)) for name, ends in c.ranges.items()},
    }


def _fields(record: Any) -> dict[str, Any]:
    return {key: _formula(value) if isinstance(value, sp.Basic) else value for key, value in vars(record).items()}


def as_json(c: Certificate, from_start: Certificate | None = None) -> str:
    """The report for a program, with the bounds of a second certificate under "from_start"."""
    conditions = [_fields(k) | {"value": _number(k.value)} for k in c.conditions]
    conditions = [{key: item for key, item in each.items() if key != "leap" or item} for each in conditions]
    has_rules = not is_plain(c.sde)
    record: dict[str, Any] = {
        "format": "nsemgen certificate",
        "version": VERSION_WITH_RULES if has_rules else FORMAT_VERSION if c.ranges is None else VERSION_WITH_RANGES,
        "nsemgen": __version__,
        "model": model_text(c.sde),
        "params": c.params,
        "verdict": c.verdict,
        "conditions": conditions,
        "boundaries": [_fields(end) for end in c.boundaries],
        "witness": c.witness,
        "parameter_conditions": _formula(c.parameter_conditions),
        "only_sufficient": c.only_sufficient,
        "hypotheses": c.hypotheses,
        "conserved": [_formula(law) for law in c.conserved],
        "conserved_nonlinear": [_formula(law) for law in c.conserved_nonlinear],
        **_bound_records(c, "D", "S", "corner_D", "corner_S"),
        "drift_jacobian": _nested(c.drift_jacobian.tolist()),
        "diffusion_jacobian": _nested(c.diffusion_jacobian.tolist()) if c.sde.channels else [],
        "denominator": _formula(c.denominator),
    }
    record |= _scope_record(c)
    if from_start is not None:
        record["from_start"] = _scope_record(from_start) | _bound_records(from_start, "D", "S")
        record["from_start"]["denominator"] = _formula(from_start.denominator)
    return json.dumps(record, indent=1, allow_nan=False)
