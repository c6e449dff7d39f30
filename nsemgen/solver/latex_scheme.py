"""A scheme in LaTeX, written out for one model."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from string import Template

import sympy as sp

from nsemgen.analysis.bounds.denominators import phi, step_symbol
from nsemgen.model.system import System
from nsemgen.schemes.base import Scheme
from nsemgen.symbolic.typesetting import aligned, latex, words

_LINE = 70  # characters of prose that fit beside a formula
_REMARKS = {
    "$delta": "δ corrects for the change of the drift within the step. Steps that are too long are split.",
    "$shaped": "Each ξ has the mean 0, and is the noise of the step with its size and shape fitted to the box. "
    "Coefficients are taken half way through the step in time.",
}


def scheme_in_latex(scheme: Scheme, system: System, denominators: Sequence[sp.Expr], remarks: Sequence[str]) -> str:
    """The update of each state, and then its denominator."""
    h, n = step_symbol(system), next((letter for letter in "nkmlq" if letter not in system.symbols), r"\ell")
    moving = [system.for_user(x) for x in (*system.states, system.time)]
    names = {x: _indexed(latex(x), n) for x in moving}
    is_shared = len(set(denominators)) == 1
    labels = ["" if is_shared else f"_{{{latex(x)}}}" for x in moving]
    rows, typeset = [], scheme.typeset
    for i, x in enumerate(moving[:-1] if typeset else ()):
        noise = [
            _factor(system.for_user(g), names) + rf"\,\Delta W_{{{f'{j + 1},' * (system.channels > 1)}{n}}}"
            for j, g in system.noise[i].items()
        ]
        parts = {
            "x": names[x], "h": latex(h), "n": n, "phi": rf"\varphi{labels[i]}", "noise": " + ".join(noise) or "0",
            "f": _factor(system.for_user(system.drift[i]), names), "delta": rf"\delta_{{{latex(x)},{n}}}",
            "shaped": rf"\xi_{{{latex(x)},{n}}}" if noise else "0",
        }  # fmt: skip
        right = re.sub(r" \+ 0(?=$|\})", "", Template(typeset).substitute(parts))
        rows.append(f"{_indexed(latex(x), f'{n}+1')} &= {right}")
        if "$shaped" in typeset and noise:
            rows.append(rf"{parts['shaped']} &\approx {parts['noise']}")
    for label, denominator in dict(zip(labels, denominators, strict=False)).items():
        if "$phi" in typeset or denominator != h:
            rows += _denominator(label, denominator, h, names, "alpha" in system.symbols)
    notes = [remark for key, remark in _REMARKS.items() if key in typeset] if typeset else [f"step: {scheme.formula}"]
    if system.rules or system.transitions or system.constraints:
        notes.append("The model's rules, constraints, jumps and events act beside this step.")
    return aligned([*rows, *(f"& {words(line)}" for note in (*notes, *remarks) for line in textwrap.wrap(note, _LINE))])


def _indexed(name: str, index: str) -> str:
    if re.search(r"_\{[^{}]*\}$", name):
        return f"{name[:-1]},{index}}}"
    return f"{{{name}}}_{{{index}}}" if re.search("[_^]", name) else f"{name}_{{{index}}}"


def _factor(expr: sp.Expr, names: Mapping[sp.Symbol, str]) -> str:
    shown = latex(expr, names)
    return rf"\left({shown}\right)" if expr.is_Add or shown.startswith("-") else shown


def _denominator(
    label: str, denominator: sp.Expr, h: sp.Symbol, names: Mapping[sp.Symbol, str], has_alpha: bool
) -> Iterator[str]:
    """With α on a line of its own, if it is the paper's function."""
    usual = denominator.args[-1].expr if isinstance(denominator, sp.Piecewise) else denominator
    rate = (r"\hat{\alpha}" if has_alpha else r"\alpha") + label
    for call in usual.atoms(sp.exp):
        alpha = -call.args[0] / h
        if not alpha.has(h) and (usual - phi(alpha, h)).doit() == 0:
            yield rf"\varphi{label} &= \frac{{1 - e^{{- {rate} {latex(h)}}}}}{{{rate}}}"
            if latex(alpha) != rate:
                yield f"{rate} &= {latex(alpha, names)}"
            return
    yield rf"\varphi{label} &= {latex(denominator, names)}"
