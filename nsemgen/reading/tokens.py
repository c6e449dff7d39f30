"""Split model text into statements of tokens, each of which knows its place."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from itertools import pairwise

from nsemgen.errors import ModelError
from nsemgen.symbolic.display import printable

MOST_CHARACTERS = 1_000_000
MOST_TOKENS = 100_000
MOST_BRACKETS = 40

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_LETTER = rf"[^\W\d{_SUPERSCRIPTS}½¼¾]"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u2060\ufeff]+|#.*)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?|[½¼¾])"
    rf"|(?P<name>\\?{_LETTER}(?:_\{{\w+\}}|{_LETTER}|[0-9])*['′’]*)"
    rf"|(?P<raised>[{_SUPERSCRIPTS}]+)"
    r"|(?P<sign>\*\*|<=|>=|[-+*/^=(),<>|√;\[\]{}−–‐‑·⋅∙×∗÷≤≥∘\\])"
)
_SPELLINGS = {"**": "^", "÷": "/", "≤": "<=", "≥": ">=", "½": "0.5", "¼": "0.25", "¾": "0.75"}
_SPELLINGS |= dict.fromkeys("−–‐‑", "-") | dict.fromkeys("·⋅∙×∗", "*")
CLOSERS = {"(": ")", "[": "]", "{": "}"}
_ADVICE = {
    ".": " A model has no attributes, and a number has at most one decimal point.",
    "∞": " Only a bound can be infinite.",
    "%": " Write a percentage as a decimal, and a remainder as mod(a, b).",
}


@dataclass(frozen=True, slots=True)
class Token:
    """A number, name, raised number or sign, in a standard spelling."""

    kind: str
    text: str
    line: int
    start: int
    end: int
    source: str

    def error(self, message: str) -> ModelError:
        """An error that shows the line and points at this token."""
        left = max(0, self.start - 60)
        before, shown = (printable(self.source[left:end].replace("\t", " ")) for end in (self.start, self.start + 60))
        return ModelError(f"Line {self.line}: {message}\n    {shown}\n    {' ' * len(before)}^")

    def touches(self, following: Token) -> bool:
        """Whether the next token follows with no space."""
        return self.line == following.line and self.end == following.start


def standard_name(name: str) -> str:
    """One spelling for names that look alike: the micro sign and μ, x₁ and x1, x_{1} and x_1."""
    plain = unicodedata.normalize("NFKC", name).replace("′", "'").replace("’", "'")
    return plain.replace("{", "").replace("}", "").removeprefix("\\")


def _tokens(source: str, line: int, room: int) -> list[Token]:
    found, position, depth = [], 0, 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            char = source[position]
            bad = Token("sign", char, line, position, position + 1, source)
            raise bad.error(f"The character {char!r} has no meaning here.{_ADVICE.get(char, '')}")
        kind, text, position = str(match.lastgroup), match.group(), match.end()
        if kind != "space":
            text = standard_name(text) if kind in ("name", "raised") else _SPELLINGS.get(text, text)
            found.append(Token(kind, text.replace("−", "-"), line, match.start(), position, source))
            depth += (text in CLOSERS) - (text in CLOSERS.values())
            if len(found) > room:
                raise found[-1].error(f"The model is past the limit of {MOST_TOKENS:,} names, numbers and signs.")
            if depth > MOST_BRACKETS:
                raise found[-1].error(f"Brackets nest deeper than the limit of {MOST_BRACKETS}.")
    return found


def statements(text: str, first_line: int = 1) -> list[list[Token]]:
    """The tokens of each statement. A line with no `=` goes on from the line before; `;` ends one too."""
    if len(text) > MOST_CHARACTERS:
        raise ModelError(f"The model text is longer than the limit of {MOST_CHARACTERS:,} characters.")
    found: list[list[Token]] = []
    room = MOST_TOKENS
    for line, source in enumerate(re.split(r"\r\n|[\r\n]", unicodedata.normalize("NFC", text)), first_line):
        tokens = _tokens(source, line, room)
        room -= len(tokens)
        if tokens and tokens[-1].text == "\\":
            tokens.pop()
        cuts = [-1, *(k for k, token in enumerate(tokens) if token.text == ";"), len(tokens)]
        for part in filter(None, (tokens[a + 1 : b] for a, b in pairwise(cuts))):
            if not found or any(token.text == "=" for token in part):
                found.append(part)
            elif found[-1][-1].text in ("+", "-", "*", "/", "^", "=", ",", *CLOSERS) or _continues(part[0]):
                found[-1] += part
            else:
                raise part[0].error("This line has no '='. To go on from the line before, start it with + or -.")
    return found


def _continues(first: Token) -> bool:
    return first.text in ("+", "-", "*", "/", ",", "dt", *CLOSERS.values()) or first.text.startswith("dW")
