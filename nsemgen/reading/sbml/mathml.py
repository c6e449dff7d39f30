"""libsbml's trees of MathML as sympy expressions, within the limits that hold for model text."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from nsemgen.optional import require
from nsemgen.reading.arithmetic import FUNCTIONS, Arithmetic
from nsemgen.reading.tokens import Token
from nsemgen.symbolic.decimals import exact
from nsemgen.symbolic.delays import delayed

_MOST_VISITS, _MOST_CALLS = 1_000_000, 40
_RELATIONS = {"EQ": sp.Eq, "NEQ": sp.Ne, "LT": sp.Lt, "LEQ": sp.Le, "GT": sp.Gt, "GEQ": sp.Ge}
_LOGIC = {"AND": sp.And, "OR": sp.Or, "XOR": sp.Xor, "NOT": sp.Not, "IMPLIES": sp.Implies}
_CONSTANTS = {"CONSTANT_E": sp.E, "CONSTANT_PI": sp.pi, "CONSTANT_TRUE": sp.true, "CONSTANT_FALSE": sp.false}
_FOR_INFINITY = 1e150
_AVOGADRO = sp.Rational("6.02214179e23")  # the value that SBML Level 3 fixes


def place_of(element: Any, words: str) -> Token:
    """A token through which an error names an element."""
    return Token("name", words, element.getLine(), 0, len(words), words)


def _number(value: sp.Basic) -> sp.Expr:
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def truth(value: sp.Basic) -> sp.Basic:
    """A number as a condition."""
    return value if isinstance(value, Boolean) and not isinstance(value, sp.Expr) else sp.Ne(value, 0)


def _toward_zero(value: sp.Expr) -> sp.Expr:
    return sp.sign(value) * sp.floor(abs(value))


_ARITHMETIC: dict[str, Callable[..., sp.Expr]] = {
    "PLUS": sp.Add,
    "TIMES": sp.Mul,
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": lambda a, b: a / b,
    "FUNCTION_LOG": lambda base, u=None: sp.log(base) / sp.log(10) if u is None else sp.log(u) / sp.log(base),
    "FUNCTION_FACTORIAL": lambda u: FUNCTIONS["gamma"][0](u + 1),
    "FUNCTION_QUOTIENT": lambda a, b: _toward_zero(a / b),
    "FUNCTION_REM": lambda a, b: a - b * _toward_zero(a / b),
}


class Mathematics:
    """Reads the formulas of one model, with its function definitions written out."""

    def __init__(
        self, model: Any, time: sp.Symbol, rate_of: Callable[[sp.Expr], sp.Expr], is_state: Callable[[str], bool]
    ) -> None:
        libsbml = require("libsbml", "sbml")
        self._kinds = {getattr(libsbml, name): name[4:] for name in dir(libsbml) if name.startswith("AST_")}
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self.time, self.arithmetic, self._visits, self._rate_of = time, Arithmetic(), 0, rate_of
        self._is_state = is_state

    def read(self, tree: Any, place: Token, meaning: Callable[[str], sp.Basic], calls: int = 0) -> sp.Basic:
        """`meaning` gives what an id stands for."""
        if tree is None:
            raise place.error("This has no formula.")
        self._visits += 1
        if self._visits > _MOST_VISITS or calls > _MOST_CALLS:
            raise place.error(f"Written out, this is past the limit of {_MOST_VISITS:,} parts or {_MOST_CALLS} calls.")
        kind = self._kinds.get(tree.getType(), "")
        if tree.isNumber():
            return _value(tree, place)
        if kind in _CONSTANTS or kind.startswith("NAME"):
            known = {**_CONSTANTS, "NAME_TIME": self.time, "NAME_AVOGADRO": _AVOGADRO}
            return known[kind] if kind in known else meaning(tree.getName())
        parts = [self.read(child, place, meaning, calls) for child in _operands(tree, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._call(tree.getName(), parts, place, calls)
        return self._operation(kind, tree.getName() or kind.lower(), parts, place)

    def number(self, tree: Any, place: Token, meaning: Callable[[str], sp.Basic]) -> sp.Expr:
        """The same, with a condition as 1 or 0."""
        return _number(self.read(tree, place, meaning))

    def _call(self, name: str, parts: list[sp.Basic], place: Token, calls: int) -> sp.Basic:
        definition = self._definitions.get(name)
        if definition is None or definition.getNumArguments() != len(parts):
            raise place.error(f"No function {name!r} of {len(parts)} arguments is defined.")
        arguments: Mapping[str, sp.Basic] = {definition.getArgument(k).getName(): part for k, part in enumerate(parts)}

        def meaning(argument: str) -> sp.Basic:
            if argument not in arguments:
                raise place.error(f"The function {name!r} uses {argument!r}, which is not one of its arguments.")
            return arguments[argument]

        return self.read(definition.getBody(), place, meaning, calls + 1)

    def _operation(self, kind: str, name: str, parts: list[sp.Basic], place: Token) -> sp.Basic:
        apply, (family, _, word) = self.arithmetic.apply, kind.partition("_")
        if family == "LOGICAL":
            return apply(place, _LOGIC[word], *map(truth, parts))
        if word == "PIECEWISE":
            tests = [*map(truth, parts[1::2]), sp.true]
            return apply(place, sp.Piecewise, *zip(map(_number, parts[::2]), tests, strict=False))
        numbers = [*map(_number, parts)]
        if family == "RELATIONAL":
            return apply(place, lambda: sp.And(*(_RELATIONS[word](a, b) for a, b in pairwise(numbers))))
        if "POWER" in (kind, word) and len(numbers) == 2:
            return self.arithmetic.power(place, *numbers)
        if word == "ROOT" and numbers:
            degree = numbers[0] if len(numbers) == 2 else sp.S(2)
            return self.arithmetic.power(place, numbers[-1], apply(place, sp.Pow, degree, -1))
        if word == "RATE_OF" and len(numbers) == 1:
            return self._rate_of(numbers[0])
        if word == "DELAY" and len(numbers) == 2:
            return self._earlier(*numbers)
        if word == "REM" and len(numbers) == 2 and numbers[0] == self.time:  # which is never negative
            return apply(place, sp.Mod, self.time, numbers[1] * (-1 if numbers[1].is_negative else 1))
        function = _ARITHMETIC.get(kind) or FUNCTIONS.get(word.lower().replace("arc", "a"), (None,))[0]
        if function is None:
            raise place.error(f"The function {word.lower() or name!r} is not supported.")
        return apply(place, function, *numbers)

    def _earlier(self, expr: sp.Expr, delay: sp.Expr) -> sp.Expr:
        """A formula so long ago. The model checks that the delay is constant."""
        moved = {x: delayed(x, delay) for x in expr.free_symbols if self._is_state(x.name)}
        moved |= {node: delayed(node.args[0], node.delay + delay) for node in expr.atoms(delayed)}
        return expr.xreplace(moved | {self.time: self.time - delay})


def _operands(tree: Any, is_associative: bool) -> list[Any]:
    """libsbml nests a long sum to the left. It is undone without recursion."""
    found: list[Any] = []
    while True:
        children = [tree.getChild(k) for k in range(tree.getNumChildren())]
        if not (is_associative and children and children[0].getType() == tree.getType()):
            return children + found[::-1]
        tree = children[0]
        found += children[:0:-1]


def _value(tree: Any, place: Token) -> sp.Expr:
    if tree.isRational() and tree.getDenominator():
        return sp.Rational(tree.getNumerator(), tree.getDenominator())
    if math.isnan(tree.getValue()):
        raise place.error("This holds a number that is NaN.")
    return finite(tree.getValue())


def finite(value: float) -> sp.Expr:
    """A number of the file. INF is a number so large that it acts as ∞ does, but can be worked with."""
    return exact(value if math.isfinite(value) else math.copysign(_FOR_INFINITY, value))
