r"""The grammar of LaTeX's names and layout. It leaves the parser only names, numbers and signs.

    name      = letter {subscript} {prime}
    letter    = word | Greek command | accent argument | font "{" word "}" | upright d name
    subscript = "_" (word | letter | "{" parts "}")

`\frac`, `\sqrt` and the functions go on to the parser, which reads their arguments.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace

from nsemgen.errors import ModelError, suggestion
from nsemgen.reading import commands
from nsemgen.reading.tokens import MOST_BRACKETS, Token, plain_spelling, split_line

BREAK, NEW_ROW, WIDE, COLUMN = ";", "\\\\", "\\quad", "&"  # the signs that lay statements out
_DOTTED = re.compile("(\\w)\u0307((?:_\\w+|[0-9]+)?)")


def read_line(source: str, line: int, room: int) -> list[Token]:
    """The tokens of one line, with its LaTeX resolved."""
    return _Typesetting(split_line(source, line, room)).read()


def standard_name(name: str) -> str:
    r"""The name that text such as `\bar{x}_1` or `x₁` stands for, so that keys match the equations."""
    if not name.isascii() or "\\" in name or "{" in name:
        try:
            tokens = read_line(unicodedata.normalize("NFC", name), 1, 100)
        except ModelError:
            tokens = []
        if len(tokens) == 1 and tokens[0].kind == "name":
            return tokens[0].text
    return plain_spelling(name).replace("{", "").replace("}", "").removeprefix("\\")


class _Typesetting:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.position, self.depth = tokens, 0, 0
        self.end = replace(tokens[-1], kind="end", text="", start=tokens[-1].end) if tokens else None

    def read(self) -> list[Token]:
        found: list[Token] = []
        while self.position < len(self.tokens):
            if self._starts_name():
                found += self._name_or_rate()
            elif (token := self._take()).kind == "command":
                found += self._command(token, token.text[1:], found)
            elif token.text != "~":
                found.append(token)
        return found

    def _peek(self, ahead: int = 0) -> Token:
        index = self.position + ahead
        return self.tokens[index] if index < len(self.tokens) else self.end  # type: ignore[return-value]

    def _take(self) -> Token:
        token = self._peek()
        self.position += token.kind != "end"
        return token

    def _since(self, first: Token, text: str, kind: str = "name") -> Token:
        """One token in place of all those from `first` to the last that was taken."""
        return replace(first, kind=kind, text=text, end=self.tokens[self.position - 1].end)

    def _group(self, owner: Token) -> list[Token]:
        """The tokens between a pair of braces."""
        if self._take().text != "{":
            raise owner.error(f"{owner.typed} needs an argument in braces.")
        first, depth = self.position, 1
        while depth:
            if (token := self._take()).kind == "end":
                raise owner.error(f"The braces after {owner.typed} are not closed on this line.")
            depth += (token.text == "{") - (token.text == "}")
        return self.tokens[first : self.position - 1]

    def _command(self, token: Token, word: str, before: list[Token]) -> list[Token]:
        def sign(text: str) -> list[Token]:
            return [self._since(token, text, "sign")]

        if word in commands.SIGNS:
            return sign(commands.SIGNS[word])
        if word in commands.FUNCTION_COMMANDS:
            if word == "log" and self._peek().text.startswith("_"):
                word += self._subscripts("")[1:]
                if word not in ("log2", "log10", "loge"):
                    raise token.error("A logarithm may have the base 2, 10 or e. For another, write log(x)/log(b).")
            return [self._since(token, word.removesuffix("e"))]
        if word in commands.OPENING or word in commands.CLOSING:
            bracket = self._take()
            text = commands.SIGNS.get(bracket.text[1:], "") if bracket.kind == "command" else bracket.text
            if text == "|":
                text = "⟦" if word in commands.OPENING else "⟧"
            if text == "." or (text == "(" and not before and self._peek().text == "\\begin"):  # a system's brace
                return []
            if not text or text not in "()[]⌊⌋⌈⌉⟦⟧":
                raise bracket.error(f"{token.typed} must be followed by a round, square or curly bracket, or a bar.")
            return sign(text)
        if word in ("begin", "end"):
            name = "".join(part.text for part in self._group(token)).removesuffix("*")
            if name not in commands.ENVIRONMENTS:
                raise token.error(f"The LaTeX environment {name!r} cannot be read. Use align, or no environment.")
            if word == "begin" and name.endswith("cases") and before and before[-1].text not in (BREAK, "$"):
                raise token.error("The environment cases cannot stand in a formula. Write where(x < 1, a, b).")
            if word == "begin" and name == "alignat":
                self._group(token)
            return sign(BREAK)
        if word == "\\":
            if self._peek().text == "[" and token.touches(self._peek()):  # a space, as in \\[2pt]
                while self._take().text not in ("]", ""):
                    pass
            return sign(NEW_ROW)
        if word in commands.DELIMITERS:
            return sign("$")
        if word in commands.WIDE_SPACES:
            return sign(WIDE)
        if word in commands.IGNORED or not word:
            return []
        near = suggestion(token.text, ["\\" + name for name in sorted(commands.ACCEPTED)])
        advice = commands.ADVICE.get(word, near if near.startswith("Did") else "docs/text.md lists those that can.")
        raise token.error(f"The LaTeX command {token.text} cannot be read. {advice}")

    def _starts_name(self) -> bool:
        token = self._peek()
        if token.kind == "command":
            word = token.text[1:]
            return (
                word in commands.LETTERS or word in commands.ACCENTS or word in commands.FONTS or word in ("dot", "dd")
            )
        return token.kind == "name" or (token.text == "{" and self._peek(1).text == "\\rm")

    def _name_or_rate(self) -> list[Token]:
        r"""A name. With a dot, \dot v is [dv/dt]."""
        first = self._peek()
        if first.text == "\\dot":
            self.position += 1
            name = self._subscripts(self._argument(first))
        elif first.kind == "name" and (match := _DOTTED.fullmatch(unicodedata.normalize("NFD", first.text))):
            self.position += 1
            name = match[1] + match[2]
        else:
            return self._name()
        if [self._peek(k).text for k in range(3)] == ["(", "t", ")"]:
            self.position += 3
            of_time = [("(", "sign"), ("t", "name"), (")", "sign")]
        else:
            of_time = []
        parts = [("[", "sign"), (f"d{name}", "name"), *of_time, ("/", "sign"), ("dt", "name"), ("]", "sign")]
        return [self._since(first, text, kind) for text, kind in parts]

    def _name(self) -> list[Token]:
        """A name, and then a superscript if that stood before its subscript: σ^2_v is σ_v^2."""
        first = self._peek()
        text = self._subscripts(self._letter())
        name = self._since(first, text)
        if self._peek().text != "^":
            return [name]
        start, hat, single = self.position, self._take(), self._peek()
        if single.text == "{" and any(token.text == "}" for token in self.tokens[self.position : self.position + 12]):
            self._group(hat)
        elif single.kind == "number" or single.text[1:] in commands.LETTERS:
            self.position += 1
        end, following = self.position, self._peek()
        if end == start + 1 or not following.text.startswith("_") or not self.tokens[end - 1].touches(following):
            self.position = start
            return [name]
        name = replace(name, text=self._subscripts(text))
        if single.kind == "command" and name.text != f"{text}_t":
            raise following.error(
                "This subscript may belong to the base or to the exponent. Put the exponent in braces."
            )
        return [name, *self._inner(self.tokens[start:end], hat)]

    def _inner(self, tokens: list[Token], owner: Token) -> list[Token]:
        if self.depth >= MOST_BRACKETS:
            raise owner.error(f"This nests deeper than the limit of {MOST_BRACKETS}.")
        inner = _Typesetting(tokens)
        inner.depth = self.depth + 1
        return inner.read()

    def _letter(self) -> str:
        token = self._take()
        word = token.text[1:]
        if token.kind == "name":
            before = self.tokens[self.position - 2]
            if token.text.startswith("_") and before.touches(token):
                raise before.meaningless() if before.text == "." else token.error("A subscript must follow a name.")
            return token.text
        if word in commands.LETTERS:
            digits = self._peek().text.isdigit() and token.touches(self._peek())
            return word + (self._take().text if digits else "")
        if word in commands.ACCENTS:
            stem, mark, rest = self._argument(token).partition("_")
            return stem + commands.ACCENTS[word] + mark + rest
        if token.text == "{":  # {\rm d}
            self.position -= 1
            text = self._one_name(self._group(token)[1:], token)
        else:
            text = "d" if word == "dd" else self._argument(token)
        if text != "d":
            return text
        while self._peek().kind == "command" and self._peek().text[1:] in commands.IGNORED:
            self.position += 1
        if self._peek().text in ("", "}", "/"):  # as in d/dt
            return text
        return "d" + self._argument(token, whole=True)

    def _argument(self, owner: Token, whole: bool = False) -> str:
        """The name that a command applies to: one in braces, or else one letter, or a `whole` word."""
        token = self._peek()
        if token.text == "{":
            return self._one_name(self._group(owner), owner)
        if not self._starts_name() or token.text == "\\dot":
            raise token.error(f"{owner.typed} must be followed by a name.")
        if token.kind == "name" and not whole and len(token.text) > 1:
            self.tokens[self.position] = replace(token, text=token.text[1:], start=token.start + 1)
            self.tokens.insert(self.position, replace(token, text=token.text[0], end=token.start + 1))
        self.depth += 1
        if self.depth > MOST_BRACKETS:
            raise owner.error(f"This nests deeper than the limit of {MOST_BRACKETS}.")
        letter = self._letter()
        self.depth -= 1
        return letter

    def _one_name(self, tokens: list[Token], owner: Token) -> str:
        inner = self._inner(tokens, owner)
        if len(inner) != 1 or inner[0].kind != "name":
            raise owner.error(f"{owner.typed} must hold one name here. Leave out any words, or put them after #.")
        return inner[0].text

    def _subscripts(self, text: str) -> str:
        """The name with the subscripts and primes that follow it."""
        while True:
            last, token = self.tokens[self.position - 1], self._peek()
            if text.endswith("_") and [self._peek(k).text for k in range(3)] == ["{", "t", "-"]:
                first = self.position  # X_{t - τ} is X(t - τ)
                self._group(last)
                for k, bracket in ((first, "("), (self.position - 1, ")")):
                    self.tokens[k] = replace(self.tokens[k], text=bracket)
                self.position = first
                return text[:-1]
            if text.endswith("_") and last.touches(token) and token.text == "{":
                text += self._subscript_parts(self._group(last), last)
            elif text.endswith("_") and last.touches(token) and token.kind == "command":
                if not self._starts_name() and token.text[1:] not in commands.FUNCTION_COMMANDS:
                    raise token.error(f"{token.typed} cannot be a subscript.")
                text += self._letter() if self._starts_name() else self._take().text[1:]
            elif last.touches(token) and (token.text == "'" or (token.kind == "name" and token.text.startswith("_"))):
                text += self._take().text
            elif text.endswith("_") and last.touches(token) and token.text in ("+", "-", "*", "("):
                raise token.error("Put this subscript in braces.")
            elif [self._peek(k).text for k in range(2)] == ["^", "\\prime"]:
                text, self.position = text + "'", self.position + 2
            elif [self._peek(k).text for k in range(4)] == ["^", "{", "\\prime", "}"]:
                text, self.position = text + "'", self.position + 4
            else:
                return text

    def _subscript_parts(self, tokens: list[Token], owner: Token) -> str:
        """k_{12}, W_{1,t}, k_{-1} and k_{on} give 12, 1_t, -1 and on."""
        parts = self._inner([token for token in tokens if token.text != "\\rm"], owner)
        text, last = "", None
        for token in parts:
            is_word = token.kind == "name" or token.text.isdigit()
            if not (is_word or token.text == "," or (token.text in "+-" and last is None)):
                delay = " For a delay, write x(t - tau)." * any(part.text == "t" for part in parts)
                raise token.error(f"A subscript may hold only letters, digits and commas.{delay}")
            apart = last is not None and last.kind != "sign" and is_word and not last.touches(token)
            text, last = text + "_" * apart + ("_" if token.text == "," else token.text), token
        if not text:
            raise owner.error("This subscript is empty.")
        return text
