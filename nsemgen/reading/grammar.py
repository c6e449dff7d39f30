"""A recursive-descent parser for one side of an equation. Nothing in the text is ever evaluated."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import sympy as sp

from nsemgen.reading.arithmetic import FUNCTIONS
from nsemgen.reading.scope import Scope
from nsemgen.reading.tokens import CLOSERS, MOST_BRACKETS, Token, split_line

_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq}
_CONNECTIVES = ("and", "or")
_ROOTS = {"√": 2, "∛": 3, "∜": 4}
_ENCLOSING = {"|": sp.Abs, "⟦": sp.Abs, "⌊": sp.floor, "⌈": sp.ceiling}
_OPENERS = (*CLOSERS, *_ROOTS, "\\frac", "\\sqrt")
_STARRED = "A starred name cannot be read: write x_star. For a product, write x*(-y)."


@dataclass(frozen=True)
class Term:
    """A coefficient times `dt`, a channel, or neither (None). A `rate` is that differential over dt."""

    differential: str | None
    coefficient: sp.Expr
    token: Token
    rate: bool = False
    circled: bool = False  # whether ∘ stood before the differential


class Expressions:
    """The grammar of sums, products and powers. A subclass says what a name and its arguments mean.

    `before` is the token to point at if there are none.
    """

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

    def parse_condition(self) -> sp.Basic:
        """All the tokens, as comparisons."""
        condition = self._condition()
        self._expect("")
        return condition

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

    def _name(self, token: Token) -> list[Term]:
        raise NotImplementedError

    @property
    def _next(self) -> Token:
        return self.tokens[self.position]

    def _ahead(self, count: int) -> list[str]:
        return [token.text for token in self.tokens[self.position : self.position + count]]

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
            raise token.error(f"Expected {wanted}, but found {repr(token.typed) if token.text else 'the end'}.{advice}")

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
            last, token = self.tokens[self.position - 1], self._next
            if self._take("/"):
                factors, divided = self._divided(factors, self._signed(), first, token), True
            elif self._take("*"):
                self._refuse_star(last, token)
                factors.append(self._signed())
                divided = False
            elif self._take("∘"):
                factors.append([replace(term, circled=True) for term in self._signed()])
                if any(term.differential in (None, "dt") for term in factors[-1]):
                    raise token.error("∘ marks Stratonovich noise, and must stand just before dW.")
                divided = False
            elif self._starts_factor(token):
                if token.kind == "number":
                    raise token.error("Expected an operator before this number.")
                factors.append(self._signed())
                if divided and not all(term.differential for term in factors[-1]):
                    raise token.error("This may be above or below the line. Write a/(b*c) or a/b*c.")
                are_numbers = all(factor[0].coefficient.is_Rational for factor in factors[-2:])
                if token.text == "\\frac" and last.text.isdigit() and are_numbers:
                    raise token.error("This may be a mixed number or a product. Put + or * before the fraction.")
            else:
                return self._multiply(factors, first)

    def _refuse_star(self, last: Token, star: Token) -> None:
        """x∗ − x and x* - x are a starred name less x, as papers write a fixed point."""
        following = self._next
        if last.kind == "name" and last.touches(star) and star.typed in ("*", "∗"):
            is_sign = following.text in ("+", "-") and (star.typed == "∗" or not star.touches(following))
            if is_sign or (star.typed == "∗" and not star.touches(following)):
                raise star.error(_STARRED)

    def _starts_factor(self, token: Token) -> bool:
        if token.kind in ("name", "number"):
            return token.text not in _CONNECTIVES
        return token.text in _OPENERS or (token.text == "|" and not self.bars)

    def _is_differential(self, name: Token) -> bool:
        return self.scope.is_time_step(name.text) or self.scope.is_channel(name)

    def _divided(self, factors: list[list[Term]], below: list[Term], first: Token, token: Token) -> list[list[Term]]:
        """Over dt, a differential becomes its rate."""
        if [term.differential for term in below] == ["dt"]:
            above = self._multiply(factors, first)
            if all(term.differential not in (None, "dt") and not term.rate for term in above):
                factors, below = [[replace(term, rate=True) for term in above]], [replace(below[0], differential=None)]
        return [*factors, [Term(None, self.apply(token, sp.Pow, self.plain(below), -1), token)]]

    def _multiply(self, factors: list[list[Term]], first: Token) -> list[Term]:
        if len(factors) == 1:
            return factors[0]
        carriers = [factor for factor in factors if any(term.differential for term in factor)]
        steps = [factor for factor in carriers if [term.differential for term in factor] == ["dt"]]
        others = [self.plain(factor) for factor in factors if not any(factor is carrier for carrier in carriers)]
        if len(carriers) == 2 and len(steps) == 1:  # (f + g ξ) dt is f dt + g dW
            (rates,) = (carrier for carrier in carriers if carrier is not steps[0])
            if all(term.rate or not term.differential for term in rates):
                others.append(steps[0][0].coefficient)
                carriers = [[replace(term, differential=term.differential or "dt", rate=False) for term in rates]]
        if len(carriers) > 1:
            raise carriers[1][0].token.error("A term takes one dt or dW, and this has two. Is a + missing?")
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
        is_raised = self._ahead(2)[1:] == ["^"] or any(t.kind == "raised" for t in self.tokens[self.position + 1 :][:1])
        is_euler = first.text == "e" and is_raised and not self.scope.is_declared("e")
        base = [Term(None, sp.E, first)] if is_euler and self._take("e") else self._primary()
        token = self._next
        exponent = self._exponent()
        if exponent is None:
            return base
        if is_euler:
            return [Term(None, self.apply(token, FUNCTIONS["exp"][0], exponent), first)]
        return [Term(None, self.scope.arithmetic.power(token, self.plain(base), exponent), first)]

    def _exponent(self) -> sp.Expr | None:
        """What follows ^, or stands raised; None if there is neither."""
        token = self._next
        if token.kind == "raised":
            self.position += 1
            inner = [replace(token, kind=t.kind, text=t.text) for t in split_line(token.text, token.line, 20)]
            if _is_label([t.text for t in inner]) or sum(t.kind == "name" and len(t.text) for t in inner) > 1:
                raise token.error("This raised text cannot be read. Write it with ^, as in x^(a*b).")
            parser = type(self)(inner, token, self.scope)
            return parser.plain(parser.parse())
        if not self._take("^"):
            return None
        following = self._next
        if "*" in (following.text, self._ahead(2)[-1] * (following.text == "{")):
            raise following.error(_STARRED)
        is_lone_sign = following.text in ("+", "-") and not following.touches(self.tokens[self.position + 1])
        if is_lone_sign and token.touches(following):
            raise following.error("A raised sign cannot be read. For the positive part, write max(x, 0).")
        if following.text == "{" and _is_label(self._ahead(4)[1:]):
            raise following.error("This may be a label or a power. Write x_1 or x^1.")
        with self._nested():
            exponent = self.plain(self._signed())
        self._refuse_run_on("exponent", "a^(2*x) or a^2*x")
        return exponent

    def _refuse_run_on(self, what: str, forms: str) -> None:
        """√2x and e^2x have two readings. In LaTeX, one digit has only one."""
        last, token = self.tokens[self.position - 1], self._next
        runs_on = last.kind == "number" and token.kind == "name" and last.touches(token)
        if runs_on and not self._is_differential(token) and not (token.is_latex and len(last.text) == 1):
            raise token.error(f"This may be inside or outside the {what}. Write {forms}.")

    def _primary(self) -> list[Term]:
        token = self._next
        if token.kind not in ("number", "name") and token.text not in (*_OPENERS, "|"):
            raise token.error(
                f"Expected a number, a name or a bracket, but found {repr(token.typed) if token.text else 'the end'}."
            )
        self.position += 1
        if token.kind == "number":
            return [Term(None, self.scope.arithmetic.number(token), token)]
        if token.kind == "name":
            return self._name(token)
        with self._nested():
            if token.text == "\\frac":
                return self._multiply(self._divided([self._tex_argument()], self._tex_argument(), token, token), token)
            if token.text == "\\sqrt" or token.text in _ROOTS:
                return [Term(None, self._root(token), token)]
            terms = self._enclosed(token)
            if token.text in _ENCLOSING:
                return [Term(None, self.apply(token, _ENCLOSING[token.text], self.plain(terms)), token)]
            return terms

    def _enclosed(self, opener: Token) -> list[Term]:
        outer_bars, self.bars = self.bars, int(opener.text == "|")
        terms = self._sum()
        self.bars = outer_bars
        self._expect(CLOSERS.get(opener.text, "|"))
        return terms

    def _root(self, token: Token) -> sp.Expr:
        if token.text in _ROOTS:
            degree, radicand = sp.S(_ROOTS[token.text]), self.plain(self._power())
            self._refuse_run_on("root", "√(2*x) or √2*x")
        else:
            degree = self.plain(self._enclosed(opener)) if (opener := self._take("[")) else sp.S(2)
            radicand = self.plain(self._primary() if self._next.text == "(" else self._tex_argument())
        return self.scope.arithmetic.power(token, radicand, self.apply(token, sp.Pow, degree, -1))

    def _tex_argument(self) -> list[Term]:
        r"""A group in braces, or else one character or command, as in \tfrac12."""
        token = self._next
        is_word = token.kind in ("number", "name") and not token.is_latex and len(token.typed) > 1
        if is_word or re.fullmatch(r"\\[a-zA-Z]+[0-9]+", token.typed):
            if not token.text.isalnum():
                raise token.error("Put this argument in braces.")
            size = 1 if is_word else len(token.text.rstrip("0123456789"))
            cut = token.start + size + token.is_latex
            self.tokens[self.position : self.position + 1] = [replace(token, text=token.text[:size], end=cut)] + [
                replace(token, kind=t.kind, text=t.text, start=cut + t.start, end=cut + t.end)
                for t in split_line(token.text[size:], token.line, len(token.text))
            ]
        elif token.kind not in ("number", "name") and token.text not in ("{", "\\frac", "\\sqrt"):
            raise token.error("Put this argument in braces.")
        if (token := self._next).kind == "name":  # a bracket after it is no part of it
            self.position += 1
            return [Term(None, self.scope.value(token), token)]
        return self._primary()

    def _condition(self) -> sp.Basic:
        """Comparisons, which may be chained, joined by `and` and then by `or`."""
        first, choices, tests = self._next, [], []
        while True:
            left = self.plain(self._sum())
            if self._next.text not in _RELATIONS:
                raise self._next.error("Expected a comparison: <, <=, >, >= or ==.")
            while relation := self._take(*_RELATIONS):
                right = self.plain(self._sum())
                tests.append(self.apply(relation, _RELATIONS[relation.text], left, right))
                left = right
            if not self._take("and"):
                choices.append(self.apply(first, sp.And, *tests))
                tests = []
                if not self._take("or"):
                    return self.apply(first, sp.Or, *choices)


def _is_label(texts: list[str]) -> bool:
    return len(texts) == 3 and texts[0] == "(" and texts[1].isdigit() and texts[2] == ")"
