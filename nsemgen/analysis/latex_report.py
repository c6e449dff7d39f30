"""A certificate in LaTeX."""

from __future__ import annotations

import math
from collections.abc import Iterator

import sympy as sp

from nsemgen.analysis import report
from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.bounds.denominators import step_symbol, unused_symbol
from nsemgen.analysis.conclusions import Conclusions
from nsemgen.symbolic.typesetting import aligned, latex, words

_VERDICTS = {
    "invariant": "The box is invariant",
    "not_invariant": "The box is not invariant",
    "undecided": "Whether the box is invariant is undecided",
    "conditional": "Whether the box is invariant depends on the parameters",
}


def for_notebook(certificate: Conclusions) -> str:
    """The whole report."""
    rows = [certificate.sde.latex()]
    for heading, lines in report.sections(certificate):
        rows.append(rf"\textbf{{{heading}}}")
        rows += [r"\quad " + _line(line) for line in lines]
    return "$$\\begin{array}{l}\n" + " \\\\\n".join(rows) + "\n\\end{array}$$"


def _line(line: report.Line) -> str:
    return " ".join(words(part) if isinstance(part, str) else latex(part) for part in line)


def for_paper(c: Conclusions) -> str:
    """The verdict, the conditions, D, S, φ and h₀."""
    lines: list[report.Line] = [[_VERDICTS[c.verdict] + " under these facts" * bool(c.assume) + "."]]
    lines += [list(pair) for pair in report.known_facts(c)]
    for k in c.conditions:
        if k.leap or not c._system.only_transitions:
            place: report.Line = [f"{k.leap or k.kind} at ", sp.Eq(k.state, k.bound, evaluate=False), ": "]
            remark = [f" ({k.status})"] * (k.status != "proved")
            lines.append([*place, f"kept by {k.method}"] if report.is_excused(k) else [*place, k.relation, *remark])
    if c.parameter_conditions not in (sp.true, sp.false):
        lines.append([f"These hold {'when' if c.only_sufficient else 'exactly when'} ", c.parameter_conditions])
    rows = [f"& {_line(line)}" for line in lines]
    if c.params:
        values = (f"{latex(sp.Symbol(name))} = {latex(sp.Float(value))}" for name, value in c.params.items())
        rows.append(f"& {words('Values: ')} " + r",\; ".join(values))
    return aligned(rows if c._system.only_transitions else [*rows, *_bounds(c)])


def _bounds(c: Conclusions) -> Iterator[str]:
    for name, (low, high) in (c.ranges or {}).items():
        ends = ", ".join(latex(sp.S(end)) for end in (low, high))
        yield rf"& {words('Over ')} {latex(sp.Symbol(name))} \in \left[{ends}\right]"
    d, s = (rf"\mathcal{{{name}}}" if name in c._system.symbols else name for name in "DS")
    yield from (f"& {name} {_relation(bound)}" for name, bound in ((d, c.D), (s, c.S)))
    h, eps = latex(step_symbol(c._system)), latex(unused_symbol(c._system, "epsilon", "eps"))
    if c.denominator is not None:
        yield rf"& \varphi({h}) = " + (h if c.denominator.is_Symbol else rf"\frac{{1 - e^{{- {d} {h}}}}}{{{d}}}")
    if report.h0_for_report(c) is not None:
        channels = c._system.channels
        spread = rf"{f'{channels**2} ' * (channels > 1)}{s}^{{2}} \operatorname{{erf}}^{{-1}}(1 - {eps})^{{2}}"
        root = rf"\frac{{1}}{{2 {d}}} \operatorname{{W}}_0\left(\frac{{{d}}}{{{spread}}}\right)"
        yield f"& h_0({eps}) = " + (rf"\frac{{1}}{{2 {spread}}}" if c.D.bound == 0 else root)


def _relation(bound: Bound) -> str:
    if bound.bound is None:
        return rf"\in {bound.latex()}" if bound.upper < math.inf else words(" has no known formula")
    is_sharp = bound.expr is not None and not bound.expr.is_Number and math.isclose(bound.lower, bound.upper)
    value = f" = {latex(sp.Float(f'{bound.upper:.6g}'))}" if is_sharp else ""
    return "= " * bound.is_exact + bound.latex() + value
