"""The names of noise: dW and its like, with their labels."""

from __future__ import annotations

import re
from typing import Any

from nsemgen.reading.tokens import Token
from nsemgen.symbolic.indexing import entry_of

CHANNEL = re.compile(r"d([WwBZ])(?:_t)??(?:_?([0-9]{1,9})|(_?)(\w+?))??(?:_t)?")
WHITE_NOISE = re.compile(r"(?:xi|ξ)((?:_?[0-9]{1,9}|_\w+?)??)(_t)?")

Key = tuple[str, int | str]  # the letter, and the label


class Channels:
    """The channels of one model, as they are met."""

    def __init__(self) -> None:
        self._names: dict[Key, str] = {}
        self._squares: list[Token] = []
        self._has_other_superscripts = False

    def named(self, name: str, superscript: str | None = None, square: Token | None = None) -> str:
        """The channel of a name that fits `CHANNEL`. `square` is a superscript that may have been meant as a power."""
        if entry_of(name).places:
            return self._names.setdefault((name, ""), name)
        match: Any = CHANNEL.fullmatch(name)
        letter, (number, underscore, label) = match[1].upper(), match.groups()[1:]
        label = number or ("" if (underscore, label) == ("_", "t") else label or "")
        shown = f"d{letter}" + re.sub(r"^_t(?=_)|_t$", "", name[2:])
        if superscript is not None:
            self._squares += [square] if square else []
            self._has_other_superscripts |= square is None
            label = f"{label}_{superscript}" if label else superscript
            shown = f"d{letter}{'' if label.isdigit() else '_'}{label}"
        return self._names.setdefault((letter, int(label) if label.isdecimal() and len(label) < 10 else label), shown)

    def ordered(self) -> list[str]:
        """By their numbers if all have one, else as they first appear."""
        if self._squares and not self._has_other_superscripts:
            raise self._squares[0].error("Noise cannot be squared. If this is a label, write dW_2 or dW^{(2)}.")
        numbered = all(isinstance(label, int) for _, label in self._names)
        return [self._names[key] for key in (sorted(self._names) if numbered else self._names)]
