"""Indices: their ranges, and how text that holds them is read."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsemgen.checks import as_count, name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.reading.channels import CHANNEL
from nsemgen.reading.tokens import CLOSERS, Token
from nsemgen.symbolic.indexing import axis_name, entry_of

MOST_INDEXED_STATES = 2**20  # a little over a million, so that a grid of 1,024 × 1,024 fits
_SUM_OVER = "sum_over_"  # the name that stands for \sum_j until its term has been found
_LONGEST_PLACES = 12  # tokens in the brackets of one entry
_ENDS_A_SUM = ("+", "-", ",", "=", "<", "<=", ">", ">=", "==", "dt", "∘", "")


@dataclass(frozen=True)
class Axis:
    """The range of an index."""

    size: int
    labels: tuple[Any, ...] | None = None

    @property
    def words(self) -> tuple[str, ...] | range:
        """What stands in the brackets of each entry: its label, if all are plain words, or else its position."""
        is_named = self.labels and all(isinstance(label, str) and label.isidentifier() for label in self.labels)
        return self.labels if self.labels and is_named else range(self.size)

    def position(self, word: str) -> int | None:
        """That of a position or a label, as text."""
        if word.isdecimal():
            return int(word) if int(word) < self.size else None
        return self.labels.index(word) if self.labels and word in self.labels else None


def read_indices(indices: Any) -> dict[str, Axis]:
    """From `{names: a size, or labels}`."""
    if not isinstance(indices, Mapping) or not indices:
        raise ModelError(
            f'indices must be a dict such as {{"i": 100}} or {{"a, b": ["young", "old"]}}, not {indices!r:.80}.'
        )
    found: dict[str, Axis] = {}
    for key, given in indices.items():
        place = f"The index {key!r:.40}"
        if isinstance(given, Axis):
            axis = given
        elif isinstance(given, str) or np.ndim(given) == 0:
            axis = Axis(as_count(given, f"The size of the index {key!r:.40}", 1, MOST_INDEXED_STATES))
        else:
            labels = tuple(
                label if isinstance(label, str | int | float) else str(label)
                for label in np.array(given, object).tolist()
            )
            if not labels or len(set(labels)) < len(labels):
                raise ModelError(f"{place} needs at least one label, and each only once.")
            axis = Axis(len(labels), labels)
        for name in re.split(r"[\s,]+", name_of(key, "indices").strip()):
            if not name.isidentifier() or name in found:
                raise ModelError(f"{place} must be a name, or some with commas between them, and each only once.")
            found[name] = axis
    return found


class Indexing:
    """Joins each name with the indices after it into one token. `families` grows with each that it meets."""

    def __init__(self, axes: Mapping[str, Axis], valued: Collection[str], families: Collection[str] = ()) -> None:
        self.axes, self._valued, self.families = axes, valued, set(families)
        self._labels = {word for axis in axes.values() for word in axis.words[:1000] if isinstance(word, str)}

    def prepared(self, text: str) -> str:
        r"""With LaTeX's subscripts in square brackets, and a name for each \sum."""
        names = "|".join(map(re.escape, sorted(self.axes, key=len, reverse=True)))
        if "\\" in text or "_{" in text:
            place = rf"\s*(?:{names})\s*(?:[-+]\s*\d+\s*)?"
            start = rf"\\sum\s*(?:\\limits\s*)?_\s*(?:({names})\b|\{{\s*({names})\s*(?:=\s*[01]\s*)?\}})"
            text = re.sub(start + r"(?:\s*\^\s*(\{[^{}]{0,20}\}|\w))?", self._sum, text)
            if match := re.search(r"\\sum.{0,20}", text):
                raise ModelError(
                    rf"A sum goes over the whole of one index, as \sum_j does, so {match[0]} cannot be read."
                )
            text = re.sub(rf"(\w*)_(?:\{{({place}(?:,?{place})?)\}}|({names})(?![A-Za-z0-9_]))", self._subscript, text)
            text = re.sub(r"\\dot\s*\{?\s*(\\?\w+)\s*\}?(\[[^\]]*\])", r"\\frac{d\1\2}{dt}", text)
        self.families.update(re.findall(rf"(\w+)\[(?:[^\[\]]*,)?\s*(?:{names})\s*(?:[-+−]\s*\d+\s*)?[,\]]", text))
        self.families.update([name[1:] for name in self.families if name[0] == "d"])
        return text

    def _sum(self, match: re.Match[str]) -> str:
        index, end = match[1] or match[2], (match[3] or "").strip("{ }")
        if end.isdecimal() and int(end) + ("0" in match[0].partition("^")[0]) != self.axes[index].size:
            raise ModelError(f"A sum goes over all {self.axes[index].size} of {index}, so {match[0]} cannot be read.")
        return f" {_SUM_OVER}{index} "

    def _subscript(self, match: re.Match[str]) -> str:
        inside = (match[2] or match[3]).replace(" ", "")
        if f"{match[1]}_{inside}" in self._valued or match[1] == _SUM_OVER[:-1]:
            return match[0]
        names = "|".join(map(re.escape, sorted(self.axes, key=len, reverse=True)))
        return f"{match[1]}[{','.join(re.findall(f'(?:{names})(?:[-+][0-9]+)?', inside))}]"

    def joined(self, tokens: list[Token]) -> list[Token]:
        """The tokens with each entry as one name, and each sum as a call."""
        found: list[Token] = []
        k = 0
        while k < len(tokens):
            token, texts = tokens[k], [each.text for each in tokens[k + 1 : k + _LONGEST_PLACES]]
            if token.kind == "name" and texts[:1] == ["["] and "]" in texts and self._is_entry(token, texts):
                k += (count := texts.index("]") + 1)
                token = replace(token, text=str(entry_of(token.text + "".join(texts[:count]))), end=tokens[k].end)
            found.append(token)
            k += 1
        for k in reversed([k for k, token in enumerate(found) if token.text.startswith(_SUM_OVER)]):
            found[k:] = _as_call(found[k], found[k + 1 :])
        return found

    def _is_entry(self, name: Token, texts: list[str]) -> bool:
        inside = "".join(texts[1 : texts.index("]")])
        entry, is_family = entry_of(f"_[{inside}]"), name.text in self.families
        is_plain = all(word.isdecimal() or word.isidentifier() for word in entry.words) and bool(entry.places)
        if not is_family:
            return is_plain and any(axis_name(word) in self.axes for word in entry.words)
        if not is_plain or len(entry.places) > 2:
            raise name.error(f"{name.text} takes one or two indices, each with a whole offset at most, as in [i+1].")
        for word in entry.words:
            if not (word in self.axes or word.isdecimal() or word in self._labels):
                raise name.error(f"{word!r} is not an index. {suggestion(word, [*self.axes, *sorted(self._labels)])}")
        return True


def _as_call(head: Token, rest: list[Token]) -> list[Token]:
    r"""\sum_j reaches to the end of its product."""
    depth, end = 0, len(rest)
    for k, token in enumerate(rest):
        is_sign_of_factor = token.text in "+-" and (k == 0 or rest[k - 1].text in "*/^")
        ends = (token.text in _ENDS_A_SUM and not is_sign_of_factor) or CHANNEL.fullmatch(entry_of(token.text).family)
        depth += (token.text in CLOSERS) - (token.text in CLOSERS.values())
        if depth < 0 or (depth == 0 and ends):
            end = k
            break
    opener, comma, closer = (replace(head, kind="sign", text=text) for text in "(,)")
    index = replace(head, text=head.text.removeprefix(_SUM_OVER))
    return [replace(head, text="sum"), opener, *rest[:end], comma, index, closer, *rest[end:]]
