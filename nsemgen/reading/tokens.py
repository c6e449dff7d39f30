"""Split a line of model text into tokens, each of which knows its place."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from nsemgen.errors import ModelError
from nsemgen.symbolic.display import printable

MOST_CHARACTERS = 1_000_000
MOST_TOKENS = 100_000
MOST_BRACKETS = 40

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺⁽⁾ⁿⁱᵃᵇᶜᵈᵉᶠᵍʰʲᵏˡᵐᵒᵖʳˢᵗᵘᵛʷˣʸᶻᴬᴮᴰᴱᴳᴴᴵᴶᴷᴸᴹᴺᴼᴾᴿᵀᵁⱽᵂᵅᵝᵞᵟᶿᵠᵡ"
_FRACTIONS = "½¼¾⅐⅑⅒⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
_LETTER = rf"[^\W\d{_RAISED}{_FRACTIONS}]"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u2060\u2061\ufeff]+|#.*|\\(?:label|tag\*?)\s{0,9}\{[^{}]{0,200}\})"
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?|[{_FRACTIONS}])"
    rf"|(?P<name>{_LETTER}(?:{_LETTER}|[0-9\u0302-\u0305\u0307])*['′’]*)"
    r"|(?P<command>\\(?:[a-zA-Z]+|.?))"
    rf"|(?P<raised>[{_RAISED}]+)"
    r"|(?P<sign>\*\*|<=|>=|==|\$\$?|[-+*/^=(),.<>|√∛∜;&~'′’\[\]{}⌊⌋⌈⌉−–‐‑·⋅∙×∗\u2062÷⁄∕≤≥∘◦])"
)
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "◦": "∘", "$$": "$"} | dict.fromkeys("′’", "'")
_SPELLINGS |= dict.fromkeys("−–‐‑", "-") | dict.fromkeys("·⋅∙×∗\u2062", "*") | dict.fromkeys("÷⁄∕", "/")
_SPELLINGS |= {char: str(Fraction(unicodedata.numeric(char)).limit_denominator(10)) for char in _FRACTIONS}
_MARKS = str.maketrans({"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "′": "'", "’": "'"})
CLOSERS = {"(": ")", "[": "]", "{": "}", "⌊": "⌋", "⌈": "⌉", "⟦": "⟧"}  # the last is \left| ... \right|
_ADVICE = {
    ".": " A model has no attributes, and a number has at most one decimal point.",
    "∞": " Only a bound can be infinite.",
    "%": " Write a percentage as a decimal, a remainder as mod(a, b), and a comment after #.",
}


@dataclass(frozen=True, slots=True)
class Token:
    """A number, name, LaTeX command, raised text or sign, in a standard spelling."""

    kind: str
    text: str
    line: int
    start: int
    end: int
    source: str

    @property
    def typed(self) -> str:
        """The token as it stands in the line."""
        return self.source[self.start : self.end]

    @property
    def is_latex(self) -> bool:
        """Whether it was made from a LaTeX command."""
        return self.source.startswith("\\", self.start)

    def error(self, message: str) -> ModelError:
        """An error that shows the line and points at this token."""
        left = max(0, self.start - 60)
        before, shown = (printable(self.source[left:end].replace("\t", " ")) for end in (self.start, self.start + 60))
        return ModelError(f"Line {self.line}: {message}\n    {shown}\n    {' ' * len(before)}^")

    def meaningless(self) -> ModelError:
        """The error for a character that cannot stand here."""
        return self.error(f"The character {self.typed!r} has no meaning here.{_ADVICE.get(self.typed, '')}")

    def touches(self, following: Token) -> bool:
        """Whether the next token follows with no space."""
        return self.line == following.line and self.end == following.start


def plain_spelling(word: str) -> str:
    """One spelling for words that look alike: the micro sign and μ, x₁ and x1, Xₜ and X_t."""
    return unicodedata.normalize("NFKC", re.sub(r"(?<=[^ₐ-ₜᵢ-ᵪ_])ₜ$", "_t", word).translate(_MARKS))


def split_line(source: str, line: int, room: int) -> list[Token]:
    """The tokens of one line, of which there may be no more than `room`."""
    found, position, depth = [], 0, 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            raise Token("sign", source[position], line, position, position + 1, source).meaningless()
        kind, text, position = str(match.lastgroup), match.group(), match.end()
        if kind != "space":
            text = plain_spelling(text) if kind in ("name", "raised") else _SPELLINGS.get(text, text)
            text = text.replace("−", "-").removesuffix("." if kind == "number" else "")  # 2. may end a sentence
            found.append(Token(kind, text, line, match.start(), position, source))
            depth += (text in CLOSERS) - (text in CLOSERS.values())
            if len(found) > room:
                raise found[-1].error(f"The model is past the limit of {MOST_TOKENS:,} names, numbers and signs.")
            if depth > MOST_BRACKETS:
                raise found[-1].error(f"Brackets nest deeper than the limit of {MOST_BRACKETS}.")
    return found


def lines_of(text: str) -> list[str]:
    """The lines of a text that is within the limit."""
    if len(text) > MOST_CHARACTERS:
        raise ModelError(f"The model text is longer than the limit of {MOST_CHARACTERS:,} characters.")
    return re.split(r"\r\n|[\r\n]", unicodedata.normalize("NFC", text))
