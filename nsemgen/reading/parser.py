"""A recursive-descent parser for one side of an equation. Nothing in the text is ever evaluated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import sympy as sp

from nsemgen.errors import suggestion
from nsemgen.reading.arithmetic import FUNCTIONS, Arithmetic
from nsemgen.reading.tokens import CLOSERS, MOST_BRACKETS, Token

_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
_CONNECTIVES = ("and", "or")


@dataclass(frozen=True)
class Term:
    """A coefficient times `dt`, a channel, or neither (None)."""

    differential: str | None
    coefficient: sp.Expr
    token: Token


class Scope(Protocol):
    """What the parser needs to know about names."""

    arithmetic: Arithmetic
    tables: dict[str, sp.Lambda]

    def differential(self, token: Token) -> str | None:
        """`dt` or the channel that a name stands for, if it does."""

    def is_declared(self, name: str) -> bool:
        """Whether a name is a state, time, a shorthand or a parameter with a value."""

    def value(self, token: Token) -> sp.Expr:
        """What a name stands for."""


class Parser:
    """Reads a sum of `Term`s. `before` is the token to point at if there are none."""

    def __init__(self, tokens: Sequence[Token], before: Token, scope: Scope) -> None:
        last = tokens[-1] if tokens else before
        self.tokens = [*tokens, replace(last, kind="end", text="", start=last.end)]
        self.scope, self.apply = scope, scope.arithmetic.apply
        self.position = self.depth = self.bars = 0

    def parse(self) -> list[Term]:
        """All the tokens, as terms."""
        terms = self._sum()
        self._expect("")
        return terms

    def plain(self, terms: list[Term]) -> sp.Expr:
        """The sum of terms that may hold no differential."""
        for term in terms:
            if term.differential:
                raise term.token.error(
                    f"{term.differential} may only multiply a term of a state's equation. "
                    "It cannot be squared, divided by, or put in a function or a shorthand."
                )
        if len(terms) == 1:
            return terms[0].coefficient
        return self.apply(terms[0].token, sp.Add, *(term.coefficient for term in terms))

    @property
    def _next(self) -> Token:
        return self.tokens[self.position]

    def _take(self, *texts: str) -> Token | None:
        if self._next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def _expect(self, text: str) -> None:
        token = self._next
        if not self._take(text):
            wanted = repr(text) if text else "an operator"
            advice = " Write a decimal with a point, as 0.5, not a comma." if token.text == "," else ""
            raise token.error(f"Expected {wanted}, but found {repr(token.text) if token.text else 'the end'}.{advice}")

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MOST_BRACKETS:
            raise self._next.error(f"This nests deeper than the limit of {MOST_BRACKETS}.")
        yield
        self.depth -= 1

    def _sum(self) -> list[Term]:
        terms = self._product()
        while self._next.text in ("+", "-"):
            terms += self._product()
        return terms

    def _product(self) -> list[Term]:
        first = self._next
        factors, divided = [self._signed()], False
        while True:
            token = self._next
            if self._take("/"):
                factors.append([Term(None, self.apply(token, sp.Pow, self.plain(self._signed()), -1), token)])
                divided = True
            elif self._take("*", "∘"):
                factors.append(self._signed())
                divided = False
            elif self._starts_factor(token):
                if token.kind == "number":
                    raise token.error("Expected an operator before this number.")
                factors.append(self._signed())
                if divided and not all(term.differential for term in factors[-1]):
                    raise token.error("This may be above or below the line. Write a/(b*c) or a/b*c.")
            else:
                return self._multiply(factors, first)

    def _starts_factor(self, token: Token) -> bool:
        if token.kind in ("name", "number"):
            return token.text not in _CONNECTIVES
        return token.text in (*CLOSERS, "√") or (token.text == "|" and not self.bars)

    def _multiply(self, factors: list[list[Term]], first: Token) -> list[Term]:
        if len(factors) == 1:
            return factors[0]
        carriers = [factor for factor in factors if any(term.differential for term in factor)]
        if len(carriers) > 1:
            raise carriers[1][0].token.error("A term takes one dt or dW, and this has two. Is a + missing?")
        others = [self.plain(factor) for factor in factors if not carriers or factor is not carriers[0]]
        return [
            replace(term, coefficient=self.apply(first, sp.Mul, *others, term.coefficient))
            for term in (carriers[0] if carriers else [Term(None, sp.S.One, first)])
        ]

    def _signed(self) -> list[Term]:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign.text == "-"
        terms = self._power()
        return [replace(term, coefficient=-term.coefficient) for term in terms] if negative else terms

    def _power(self) -> list[Term]:
        first = self._next
        is_euler = first.text == "e" and self.tokens[self.position + 1].text == "^" and not self.scope.is_declared("e")
        base = [Term(None, sp.E, first)] if is_euler and self._take("e") else self._primary()
        token = self._next
        if token.kind == "raised":
            self.position += 1
            digits = token.text[token.text[0] in "+-" :]
            if not digits.isdigit() or len(digits) > 9:
                raise token.error("This raised number cannot be read.")
            exponent = sp.Integer(int(token.text))
        elif self._take("^"):
            with self._nested():
                exponent = self.plain(self._signed())
            self._refuse_run_on("exponent", "a^(2*x) or a^2*x")
        else:
            return base
        if is_euler:
            return [Term(None, self.apply(token, FUNCTIONS["exp"][0], exponent), first)]
        return [Term(None, self.scope.arithmetic.power(token, self.plain(base), exponent), first)]

    def _refuse_run_on(self, what: str, forms: str) -> None:
        """√2x and e^2x have two readings."""
        last, token = self.tokens[self.position - 1], self._next
        if (
            last.kind == "number"
            and token.kind == "name"
            and last.touches(token)
            and not self.scope.differential(token)
        ):
            raise token.error(f"This may be inside or outside the {what}. Write {forms}.")

    def _primary(self) -> list[Term]:
        token = self._next
        if token.kind not in ("number", "name") and token.text not in (*CLOSERS, "√", "|"):
            raise token.error(
                f"Expected a number, a name or a bracket, but found {repr(token.text) if token.text else 'the end'}."
            )
        self.position += 1
        if token.kind == "number":
            return [Term(None, self.scope.arithmetic.number(token), token)]
        if token.kind == "name":
            return self._name(token)
        with self._nested():
            if token.text == "√":
                radicand = self.plain(self._power())
                self._refuse_run_on("root", "√(2*x) or √2*x")
                return [Term(None, self.apply(token, sp.sqrt, radicand), token)]
            outer_bars, self.bars = self.bars, int(token.text == "|")
            terms = self._sum()
            self.bars = outer_bars
            self._expect(CLOSERS.get(token.text, "|"))
            return [Term(None, self.apply(token, sp.Abs, self.plain(terms)), token)] if token.text == "|" else terms

    def _name(self, token: Token) -> list[Term]:
        name, following = token.text, [later.text for later in self.tokens[self.position : self.position + 3]]
        if differential := self.scope.differential(token):
            self.position += 3 * (following == ["(", "t", ")"] and differential != "dt")
            return [Term(differential, sp.S.One, token)]
        if not self.scope.is_declared(name):
            is_function = name in self.scope.tables or name.lower() in FUNCTIONS
            if is_function and following[0] in CLOSERS:
                with self._nested():
                    return [Term(None, self._call(token), token)]
            if is_function and (name.islower() or name in self.scope.tables):
                raise token.error(f"{name} is a function, so it needs brackets: {name}(...).")
            if following[0] == "(" and token.touches(self._next) and name not in ("pi", "π"):
                near = suggestion(name, [*FUNCTIONS, *self.scope.tables])
                raise token.error(
                    f"{name!r} is not a known function. For a product, write {name}*(...)."
                    + (f" {near}" if near.startswith("Did") else "")
                )
        elif following == ["(", "t", ")"]:
            raise token.error(f"{name}(t) may be {name} at time t, or a product. Write {name}, or {name}*t.")
        return [Term(None, self.scope.value(token), token)]

    def _call(self, token: Token) -> sp.Expr:
        name = token.text
        function, least, most = (
            (self.scope.tables[name], 1, 1) if name in self.scope.tables else FUNCTIONS[name.lower()]
        )
        closer = CLOSERS[self._next.text]
        self.position += 1
        args: list[Any] = []
        tight_comma = None
        while True:
            if name.lower() == "piecewise":
                args.append(self._piece())
            else:
                args.append(self._condition() if name.lower() == "where" and not args else self.plain(self._sum()))
            before, comma = self.tokens[self.position - 1], self._take(",")
            if comma is None:
                break
            if before.kind == self._next.kind == "number" and before.touches(comma) and comma.touches(self._next):
                tight_comma = comma
        self._expect(closer)
        if tight_comma and len(args) > least:
            raise tight_comma.error(
                "Write a decimal with a point, as 0.5. Between arguments, put a space after the comma."
            )
        if not least <= len(args) <= most:
            wanted = str(least) if least == most else f"{least} to {most}"
            raise token.error(f"{name} takes {wanted} argument{'s' * (most > 1)}, not {len(args)}.")
        return self.apply(token, function, *args)

    def _piece(self) -> tuple[sp.Expr, sp.Basic]:
        self._expect("(")
        value = self.plain(self._sum())
        self._expect(",")
        test = sp.true if self._take("True", "true", "otherwise") else self._condition()
        self._expect(")")
        return value, test

    def _condition(self) -> sp.Basic:
        """Comparisons, which may be chained, joined by `and` and then by `or`."""
        first, choices, tests = self._next, [], []
        while True:
            left = self.plain(self._sum())
            if self._next.text not in _RELATIONS:
                raise self._next.error("Expected a comparison: <, <=, > or >=.")
            while relation := self._take(*_RELATIONS):
                right = self.plain(self._sum())
                tests.append(self.apply(relation, _RELATIONS[relation.text], left, right))
                left = right
            if not self._take("and"):
                choices.append(self.apply(first, sp.And, *tests))
                tests = []
                if not self._take("or"):
                    return self.apply(first, sp.Or, *choices)
