"""What a name means where it stands: a differential, a call, or a factor."""

from __future__ import annotations

import re
from typing import Any

import sympy as sp

from nsemgen.errors import suggestion, warn
from nsemgen.reading.arithmetic import ALSO_PARAMETERS, FUNCTIONS
from nsemgen.reading.grammar import Expressions, Term
from nsemgen.reading.scope import PI
from nsemgen.reading.tokens import CLOSERS, Token
from nsemgen.symbolic.delays import delayed

_CALL_BRACKETS = ("(", "[", "{")


class Parser(Expressions):
    """Reads a sum of `Term`s. With `is_rate`, the equation is written as dx/dt, and ξ_t is noise."""

    is_rate = False

    def _name(self, token: Token) -> list[Term]:
        scope, name = self.scope, token.text
        if name == scope.change or scope.is_time_step(name):
            return [Term(name if name == scope.change else "dt", sp.S.One, token)]
        if scope.is_channel(token):
            return [Term(self._channel(token), sp.S.One, token)]
        if (white := scope.white_noise(name)) and (self._take_time() or (white[1] and self.is_rate)):
            return [Term(scope.channels.named(white[0]), sp.S.One, token, rate=True)]
        if white and self.is_rate:
            raise token.error(f"{name} has no value. For white noise write {name}(t) or dW/dt; else give it a value.")
        with self._nested():
            value = self._declared(token) if scope.is_declared(name) else self._undeclared(token)
        return [Term(None, value, token)]

    def _take_time(self) -> bool:
        found = self._ahead(3) in (["(", "t", ")"], ["(", self.scope.time, ")"])
        self.position += 3 * found
        return found

    def _channel(self, token: Token) -> str:
        """dW with any label, as in dW_t^1, dW^{(2)} or dW^S(t)."""
        mark = self._next
        texts = self._superscript()
        self._take_time()
        if token.touches(self._next) and self._holds_one_number():
            raise self._next.error("This may be a label or a factor. Write dW_2, or put the factor before dW.")
        if texts is None:
            return self.scope.channels.named(token.text)
        words = [text.removesuffix("_t") for text in texts if text not in ("{", "}", "(", ")")]
        if len(words) != 1 or not words[0].isalnum():
            raise mark.error("Noise cannot be squared, or raised to any power. A label is a number or a name.")
        is_label = texts[:2] == ["{", "("] and mark.typed != "**"
        return self.scope.channels.named(token.text, words[0], mark if words == ["2"] and not is_label else None)

    def _superscript(self) -> list[str] | None:
        """The texts of a short superscript, if one comes next. Raised text counts as if in braces."""
        mark = self._next
        if mark.kind == "raised":
            self.position += 1
            return ["{", *re.findall(r"\w+|\S", mark.text), "}"]
        if not self._take("^"):
            return None
        texts = self._ahead(6)
        closer = CLOSERS.get(texts[0])
        texts = texts[: texts.index(closer) + 1 if closer in texts else 1]
        self.position = min(self.position + len(texts), len(self.tokens) - 1)
        return texts

    def _declared(self, token: Token) -> sp.Expr:
        """A state, a parameter or a shorthand. A bracket after one is a factor, unless it looks like an argument."""
        scope, name = self.scope, self.scope.plain(token.text)
        if self._next.text != "(" or name in scope.bound:
            return scope.value(token)
        if name in scope.arguments and (token.touches(self._next) or self._holds_one_variable()):
            return scope.call(token, self._arguments(token)[0])
        value, texts = scope.value(token), self._bracketed()
        depends_on = scope.variables_in(value)
        is_list = texts[1::2] == [","] * (len(texts) // 2)
        if (
            scope.as_declared(name) in scope.states
            and texts in (["t"], [scope.time])
            and any(s.of_time for s in scope.states.values())
        ):
            self.position += 3
        elif name in scope.shorthands and is_list and self._is_own_call(texts[::2], depends_on):
            self.position += len(texts) + 2
        elif scope.as_declared(name) in scope.states and texts[:2] in ([scope.time, "-"], [scope.time, "+"]):
            return self._delayed(token, value)
        else:
            self._refuse_argument(token, texts, depends_on)
            if texts[:2] == [scope.time, "-"] and name != scope.time and token.touches(self._next):
                typed = f"({' '.join(texts)})"
                warn(f"{name}{typed} looks like a delay, but only a state has one. It is read as {name}*{typed}.")
        return value

    def _delayed(self, token: Token, state: sp.Expr) -> sp.Expr:
        """x(t - tau). The model checks the delay."""
        time = sp.Symbol(self.scope.time)
        self._expect("(")
        delay = time - self.plain(self._enclosed(self.tokens[self.position - 1]))
        if delay.is_negative:
            raise token.error(
                f"This is {token.text} in the future. A delay looks back, as in {token.text}({time} - 1)."
            )
        return delayed(state, delay)

    def _refuse_argument(self, token: Token, texts: list[str], depends_on: set[str]) -> None:
        """Refuse a bracket that may be the argument of the name before it, and not a factor."""
        name, time = self.scope.plain(token.text), self.scope.time
        if texts == [time]:
            raise token.error(f"{name}(t) may be {name} at time t, or a product. Write {name}, or {name}*t.")
        is_scaled_time = texts[-1:] == [time] and len(texts) <= 3 and not {"+", "-"} & set(texts)
        if name in self.scope.states and (texts[:1] == [time] or is_scaled_time):
            raise token.error(
                f"This looks like {name} at another time, but a delay must be constant, as in {name}({time} - tau). "
                f"For a product, write {name}*(...)."
            )
        if name in self.scope.states and self._holds_one_number():
            raise token.error(
                f"{name}({texts[0]}) may be a start, or a product. Name a parameter for it, or write {texts[0]}*{name}."
            )
        if name != time and (self._holds_one_variable() or self._may_be_call(token, texts, depends_on)):
            raise token.error(
                f"This may be a call or a product. Define {name}(...) = ... for a call, or write {name}*(...)."
            )

    def _is_own_call(self, names: list[str], depends_on: set[str]) -> bool:
        """alpha(V), where alpha was defined by a formula in V, is alpha."""
        given = {self.scope.plain(name) for name in names}
        return (
            given <= {*self.scope.states, self.scope.time}
            and bool(given & depends_on)
            and given - {self.scope.time} <= depends_on
        )

    def _may_be_call(self, token: Token, texts: list[str], depends_on: set[str]) -> bool:
        """A shorthand in V that touches a bracket in V alone."""
        held = {self.scope.plain(text) for text in texts} & {*self.scope.states, self.scope.time}
        is_shorthand = self.scope.plain(token.text) in self.scope.shorthands
        return is_shorthand and token.touches(self._next) and bool(held) and held <= depends_on

    def _bracketed(self) -> list[str]:
        """The texts inside the bracket that comes next, as far as is needed to tell a call from a factor."""
        texts, depth = self._ahead(60), 0
        for k, text in enumerate(texts):
            depth += (text in CLOSERS) - (text in CLOSERS.values())
            if depth == 0:
                return texts[1:k]
        return texts[1:]

    def _holds_one_number(self) -> bool:
        return self._ahead(3)[::2] == ["(", ")"] and self.tokens[self.position + 1].kind == "number"

    def _holds_one_variable(self) -> bool:
        texts = self._bracketed()
        is_state = texts[:1] and (self.scope.plain(texts[0]) in self.scope.states or texts[0] == self.scope.time)
        return bool(is_state) and texts[1:] in ([], ["(", "t", ")"])

    def _undeclared(self, token: Token) -> sp.Expr:
        scope, name, following = self.scope, token.text, self._next
        function = scope.function(token)
        if function is not None and name.lower() in ALSO_PARAMETERS | {"γ"}:  # as a function it touches its bracket
            if following.text == "{" and self._ahead(2)[1:] == ["("] and token.is_latex:
                return self._function(token, *function)
            if following.text != "(" or not token.touches(following):
                function = None
            elif name == "gamma" and "-" in self._bracketed():
                raise token.error("This may be a call or a product. Write Gamma(...) or gamma*(...).")
        if function is not None:
            is_raised = following.text == "^" or following.kind == "raised"
            if following.text in _CALL_BRACKETS or ((token.is_latex or is_raised) and name.islower()):
                return self._function(token, *function)
            if name.islower() or name in scope.tables:
                raise token.error(f"{name} is a function, so it needs brackets: {name}(...).")
        if following.text == "(" and name not in PI and (token.touches(following) or self._holds_one_variable()):
            near = suggestion(name, [*FUNCTIONS, *scope.tables])
            raise token.error(
                f"{name!r} is not a known function. For a product, write {name}*(...), or give {name} a value."
                + (f" {near}" if near.startswith("Did") and near != f"Did you mean {name!r}?" else "")
            )
        if following.text == "{" and (self._ahead(2)[1:] == ["("] or token.typed.startswith("\\operatorname")):
            raise token.error(f"{name!r} is not a known function. For a product, write {name}*(...).")
        if token.typed.startswith("\\operatorname"):
            raise token.error(f"{name!r} is not a known function.")
        return scope.value(token)

    def _function(self, token: Token, function: Any, least: int, most: int) -> sp.Expr:
        r"""A call: f(x), or as LaTeX allows, \sin^2 x."""
        mark, power = self._next, None
        if mark.kind == "raised":
            power = self._exponent()
        elif self._take("^"):
            power = self.plain(self._tex_argument())
        if power is not None and not (power.is_Integer and power > 0):
            raise mark.error("Only a whole positive power may stand here. For an inverse, write asin and so on.")
        if self._next.text in _CALL_BRACKETS:
            values, tight_comma = self._arguments(token)
            if tight_comma and len(values) > least:
                raise tight_comma.error(
                    "Write a decimal with a point, as 0.5. Between arguments, put a space after the comma."
                )
        elif token.is_latex:
            values = [self.plain(self._power())]
            if not self._ends_argument(self._next):
                raise self._next.error(f"This may be inside or outside {token.typed}. Put its argument in brackets.")
        else:
            raise token.error(f"{token.text} is a function, so it needs brackets: {token.text}(...).")
        if not least <= len(values) <= most:
            wanted = str(least) if least == most else f"{least} to {most}"
            raise token.error(f"{token.text} takes {wanted} argument{'s' * (most > 1)}, not {len(values)}.")
        value = self.apply(token, function, *values)
        return value if power is None else self.scope.arithmetic.power(mark, value, power)

    def _ends_argument(self, token: Token) -> bool:
        """Whether an argument with no brackets surely ends here: at a sign, a differential or the next function."""
        if token.kind != "name":
            return token.text != "/" and not self._starts_factor(token)
        is_function = token.is_latex and token.text in FUNCTIONS.keys() - ALSO_PARAMETERS
        return is_function or self._is_differential(token) or not self._starts_factor(token)

    def _arguments(self, token: Token) -> tuple[list[Any], Token | None]:
        """The arguments in the brackets that come next, and any comma that may be a decimal point."""
        closers = [CLOSERS[self._next.text]]
        self.position += 1
        inner = self._bracketed() if closers == ["}"] and self._next.text == "(" else []
        if "," in inner and self._ahead(len(inner) + 3)[-1] == "}":
            closers, self.position = [")", "}"], self.position + 1  # sympy writes \operatorname{f}{\left(a, b\right)}
        values: list[Any] = []
        name, tight_comma, outer_bars, self.bars = token.text.lower(), None, self.bars, 0
        while True:
            if name == "piecewise":
                values.append(self._piece())
            else:
                values.append(self._condition() if name == "where" and not values else self.plain(self._sum()))
            before, comma = self.tokens[self.position - 1], self._take(",")
            if comma is None:
                break
            if before.kind == self._next.kind == "number" and before.touches(comma) and comma.touches(self._next):
                tight_comma = comma
        for closer in closers:
            self._expect(closer)
        self.bars = outer_bars
        return values, tight_comma

    def _piece(self) -> tuple[sp.Expr, sp.Basic]:
        self._expect("(")
        value = self.plain(self._sum())
        self._expect(",")
        test = sp.true if self._take("True", "true", "otherwise") else self._condition()
        self._expect(")")
        return value, test
