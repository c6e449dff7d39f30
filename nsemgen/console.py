"""Text for an output that cannot show every character, such as one in cp1252 or ASCII."""

import codecs
import sys
import unicodedata

SPELL_OUT = "nsemgen.spell_out"  # a handler for the `errors` of any encoding
_SIGNS = {
    "∂": "d", "∞": "inf", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "−": "-", "–": "-", "·": "*", "×": "*", "∘": "o",
    "√": "sqrt", "²": "^2", "³": "^3", "±": "+/-", "→": "->", "∈": "in", "⁄": "/", "λ": "lambda", "Λ": "Lambda",
}  # fmt: skip


def _in_ascii(char: str) -> str:
    if char in _SIGNS or char.isascii():
        return _SIGNS.get(char, char)
    if (parts := unicodedata.normalize("NFKD", char)) != char:
        return "".join(_in_ascii(part) for part in parts if not unicodedata.combining(part))
    words = unicodedata.name(char, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].title() if char.isupper() else words[-1].lower()
    return ascii(char)[1:-1]


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def for_console(text: str) -> str:
    """`text` with the characters that standard output cannot take spelt out, as σ by sigma."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)
