"""Expressions and words as LaTeX that needs amsmath alone. A user's name never becomes a command."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping

import sympy as sp
from sympy.printing.latex import LatexPrinter

from nsemgen.symbolic.display import as_decimal, printable
from nsemgen.symbolic.functions import plain

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega varepsilon vartheta varphi varrho varsigma varpi"
)
_IN_NAMES = {
    *_GREEK.split(),
    "bar",
    "hat",
    "tilde",
    "dot",
    "ddot",
    "vec",
    "mathrm",
    "mathit",
    "mathcal",
    "ell",
    "infty",
}
_SIGNS = {"φ": r"\varphi", "∞": r"\infty", "∂": r"\partial", "\\": r"\backslash", "^": r"\hat{}", "~": r"\sim"}
_SIGNS |= {char: "\\" + char for char in "_%&#${}"} | {char: char for char in "<>|"}
_NAME = re.compile(r"(?:\\?[A-Za-z0-9]+|\{[^{}_^]*\}|[ ,'*])+")


def _greek(char: str) -> str | None:
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, ""))
    name = match and match[2].lower().replace("lamda", "lambda")
    name = name and match and (name if match[1] == "SMALL" else name.title())
    return f"\\{name}" if name in _IN_NAMES else None


def _sign(char: str) -> str | None:
    if char in _SIGNS or char.isascii():
        return _SIGNS.get(char)
    return _greek(char) or rf"\mathrm{{U{ord(char):04X}}}"


def words(text: str) -> str:
    """Plain text, for math mode."""
    parts = []
    for is_plain, run in itertools.groupby(printable(text), lambda char: _sign(char) is None):
        piece = "".join(run)
        parts += [rf"\text{{{piece}}}"] if is_plain else [str(_sign(char)) for char in piece]
    return " ".join(parts)


def _is_safe(name: str) -> bool:
    """Whether it is some letters with at most one subscript and one superscript, and no command but a few."""
    flat = name
    while (inner := re.sub(r"([_^]?)\{[^{}]*\{[^{}_^]*\}[^{}]*\}", r"\1{x}", flat)) != flat:
        flat = inner
    parts = re.split("[_^]", flat)
    is_plain = all(_NAME.fullmatch(part) for part in parts) and max(flat.count("_"), flat.count("^")) <= 1
    is_ascii = re.fullmatch(r"(?:[A-Za-z0-9 ,'*+\-{}_^]|\\[A-Za-z])+", name)
    return bool(is_plain and is_ascii and _IN_NAMES.issuperset(re.findall(r"\\([A-Za-z]+)", name)))


class _Latex(LatexPrinter):
    def _print_Rational(self, number: sp.Rational) -> str:
        decimal = as_decimal(number)
        return decimal if decimal and "e" not in decimal else str(super()._print_Rational(number))

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if (decimal := as_decimal(coefficient)) is None or "e" in decimal:
            return str(super()._print_Mul(product))
        return str(super()._print_Mul(sp.Mul(sp.Float(decimal), *sp.Mul.make_args(rest), evaluate=False)))

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if symbol in self._settings["symbol_names"]:
            return str(self._settings["symbol_names"][symbol])
        if match := re.fullmatch(r"([^\[\]]+)\[([\w,'+-]+)\]", symbol.name, re.ASCII):  # an entry of a family
            stem, places = self._print_Symbol(sp.Symbol(match[1])), match[2].replace("_", r"\_")
            return f"{f'{{{stem}}}' if '_' in stem else stem}_{{{places}}}"
        name = symbol.name if symbol.name.isascii() else unicodedata.normalize("NFKC", symbol.name)
        name = "".join(f"{greek} " if (greek := _greek(char)) else char for char in name).strip()
        name = re.sub(r"(\\[A-Za-z]+) (\d+)$", r"\1_\2", name).replace(" _", "_")
        shown = str(super()._print_Symbol(sp.Symbol(name)))
        shown = re.sub(r"^[A-Za-z]{2,}", r"\\mathit{\g<0>}", shown)  # else it would read as a product
        return shown if _is_safe(shown) else f"{{{words(symbol.name)}}}"

    def _print_And(self, test: sp.And) -> str:
        parts = (rf"\left({self._print(a)}\right)" if isinstance(a, sp.Or) else self._print(a) for a in test.args)
        return r" \text{ and } ".join(sorted(parts))

    def _print_Or(self, test: sp.Or) -> str:
        return r" \text{ or } ".join(sorted(map(self._print, test.args)))


def latex(expr: sp.Basic, names: Mapping[sp.Symbol, str] | None = None) -> str:
    """`expr` in LaTeX, with these spellings of some of its symbols."""
    return str(_Latex({"symbol_names": dict(names or {})}).doprint(plain(expr)))


def aligned(rows: Iterable[str]) -> str:
    """Rows that each hold one &, as a block for math mode."""
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
