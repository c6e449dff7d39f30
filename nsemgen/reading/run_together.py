"""Names such as βSI, which may be one name or a product."""

from __future__ import annotations

from collections.abc import Callable

_LONGEST = 40


def parts_of(name: str, is_known: Callable[[str], bool]) -> list[str] | None:
    """The fewest known names, two or more, that spell `name` when run together."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, len(name) + 1 if len(name) <= _LONGEST else 0):
        ways = [[*best[k], name[k:end]] for k in best if (k, end) != (0, len(name)) and is_known(name[k:end])]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(name)) or None


def both_spellings(name: str, parts: list[str]) -> str:
    """The sentences that offer each reading."""
    return f"{name} may be one name or a product. Write {'*'.join(parts)} for the product; or give {name} a value."


def is_greek(char: str) -> bool:
    """Whether a character is a Greek letter."""
    return "\u0391" <= char <= "\u03c9"
