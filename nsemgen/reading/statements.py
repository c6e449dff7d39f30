"""Cut model text into statements, and take off what only lays them out."""

from __future__ import annotations

import re
from collections.abc import Iterator

from nsemgen.reading.latex import BREAK, COLUMN, NEW_ROW, WIDE, read_line
from nsemgen.reading.tokens import CLOSERS, MOST_TOKENS, Token, lines_of

_LAYOUT = (WIDE, COLUMN)
_NUMBERING = re.compile(r"[(\[](?:[A-Z]\.?)?[0-9]+(?:\.[0-9]+)*[a-z]?[)\]]")
_LONGEST_NUMBERING = 8


def statements(text: str, first_line: int = 1) -> list[list[Token]]:
    """The tokens of each statement. A line with no `=` goes on from the line before; `;` ends one too."""
    found: list[list[Token]] = []
    room, in_maths = MOST_TOKENS, False
    for line, source in enumerate(lines_of(text), first_line):
        tokens = read_line(source, line, room)
        room -= len(tokens)
        for k, token in enumerate(tokens):
            if token.text == "$":
                in_maths, rest = not in_maths, tokens[k + 1 : k + 2]
                if k and rest and in_maths and tokens[k - 1].text not in (",", ".", BREAK, "$", WIDE):
                    raise token.meaningless()
        for part in filter(None, map(_trimmed, _parts(tokens))):
            if not found or any(token.text == "=" for token in part):
                found.append(part)
            elif found[-1][-1].text in ("+", "-", "*", "/", "^", "=", ",", *CLOSERS) or _continues(part[0]):
                found[-1] += part
            else:
                raise part[0].error("This line has no '='. To go on from the line before, start it with + or -.")
    for statement in found:
        if len(statement) > 1 and statement[-1].text == "," and any(token.text == "=" for token in statement):
            statement.pop()
        for token in (token for token in statement if token.text in (".", "'")):
            raise token.meaningless()
    return found


def _parts(tokens: list[Token]) -> Iterator[list[Token]]:
    """A line cut at each break, and at the comma or wide space before each further equation."""
    start, depth, gap, has_equals = 0, 0, None, False
    for k, token in enumerate(tokens):
        depth += (token.text in CLOSERS) - (token.text in CLOSERS.values())
        if token.kind == "sign" and token.text in (BREAK, NEW_ROW, "$"):
            yield tokens[start:k]
            start, gap, has_equals = k + 1, None, False
        elif depth == 0 and token.text in (",", *_LAYOUT) and has_equals:
            gap = gap if tokens[k + 1 : k + 2] and tokens[k + 1].text == "=" else k
        elif token.text == "=":
            if gap is not None:
                yield tokens[start:gap]
                start = gap + 1
            gap, has_equals = None, True
    yield tokens[start:]


def _trimmed(part: list[Token]) -> list[Token]:
    """A part without its layout, its full stop, and an equation number that stands clear of it."""
    while part and part[-1].text in _LAYOUT:
        part = part[:-1]
    if (k := numbering_at(part)) is not None and (k == 0 or part[k - 1].text in (",", ".", *_LAYOUT)):
        is_whole_value = k == 0 or (not any(token.text == "=" for token in part) and part[k - 1].text == ",")
        part = part if is_whole_value else part[:k]
    part = [token for token in part if token.text not in _LAYOUT]
    if [token.text for token in part] in ([","], ["."]):
        return []
    return part[:-1] if part and part[-1].text == "." else part


def numbering_at(tokens: list[Token]) -> int | None:
    """Where something like (2.3), [12] or (4a) begins, if the tokens end with one."""
    for k in range(len(tokens) - 1, max(-1, len(tokens) - _LONGEST_NUMBERING), -1):
        if tokens[k].text in ("(", "["):
            typed = tokens[k].text + "".join(token.typed for token in tokens[k + 1 : -1]) + tokens[-1].text
            return k if _NUMBERING.fullmatch(typed) else None
    return None


def _continues(first: Token) -> bool:
    return first.text in ("+", "-", "*", "/", ",", "dt", *CLOSERS.values()) or first.text.startswith("dW")
