"""Python identifiers for symbols whose names may be any text."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Iterable

import sympy as sp

_LONGEST = 40


def _spelt(char: str) -> str:
    if char.isascii():
        return "_prime" if char == "'" else char
    words = unicodedata.name(char, "").split()
    if words[:1] != ["GREEK"]:
        return "_"
    letter = words[-1].replace("LAMDA", "LAMBDA")
    return letter.title() if "CAPITAL" in words else letter.lower()


class Namer:
    """Hands out symbols whose names are distinct ASCII identifiers, as near as may be to those asked for."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = {*reserved, *keyword.kwlist}
        self._counts: dict[str, int] = {}

    def fresh(self, wanted: str) -> sp.Symbol:
        """A symbol that has not been handed out before."""
        letters = (char for char in unicodedata.normalize("NFKD", wanted) if not unicodedata.combining(char))
        stem = re.sub(r"[^A-Za-z0-9]+", "_", "".join(map(_spelt, letters))).strip("_")[:_LONGEST]
        name = stem = stem if stem[:1].isalpha() else f"v{stem}"
        while name in self._taken:
            count = self._counts[stem] = self._counts.get(stem, 0) + 1
            name = f"{stem}_" if count == 1 else f"{stem}_{count}"
        self._taken.add(name)
        return sp.Symbol(name)
