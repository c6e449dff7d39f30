"""A table of wanted columns, and how a name finds its column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from nsemgen.errors import ModelError, suggestion

UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")  # after a name, as in "t (s)"


class Table(NamedTuple):
    """A pandas Series for each wanted column. Their index has the number of each line of a file, or of each row."""

    columns: dict[str, Any]
    word: str  # what those numbers count
    separator: str = ""
    header: tuple[str, ...] = ()  # the names of all its columns
    passed_over: tuple[int, ...] = ()  # the lines below the header that are comments or remarks

    def cell(self, name: str, k: int) -> str:
        """The words that name one cell."""
        column = self.columns[name]
        return f"{self.word.title()} {column.index[k]} has {str(column.iloc[k]).strip()!r:.60} in the column {name!r}"


def key_of(name: Any) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip("\ufeff\u200b#'\" \t").casefold().split())


def places_of(name: str, header: Sequence[Any]) -> list[int]:
    """A name may differ from its column's in letter case and in spaces, and may leave out a unit in brackets."""
    places = [k for k, other in enumerate(header) if str(other).strip() == name]
    places = places or [k for k, other in enumerate(header) if key_of(other) == key_of(name)]
    return places or [k for k, other in enumerate(header) if UNIT.sub("", key_of(other)) == key_of(name)]


def place_of(name: str, header: Sequence[Any]) -> int:
    """The one column with this name."""
    if len(places := places_of(name, header)) > 1:
        raise ModelError(f"The data have {len(places)} columns named {name!r}. Rename all but one.")
    if not places:
        raise ModelError(f"The data have no column {name!r}. {suggestion(name, (str(x).strip() for x in header))}")
    return places[0]
