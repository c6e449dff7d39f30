"""A table as series: rows in order of their group and their time."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from nsemgen.checks import as_number, name_of
from nsemgen.errors import ModelError
from nsemgen.reading.data.cells import holds_dates, is_date, read_dates, read_numbers, texts_of
from nsemgen.reading.data.table import read_table


@dataclass(frozen=True)
class Series:
    """`values` is (rows, columns), with NaN for what is missing. Series k has the rows from `firsts[k]` to the next."""

    columns: tuple[str, ...]
    times: np.ndarray
    values: np.ndarray
    firsts: np.ndarray
    t0: float | None
    groups: np.ndarray | None  # the label of each row
    numbers: np.ndarray  # of each row in the user's table
    word: str  # what those count

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The first row of each series, and that after its last."""
        return list(pairwise([*self.firsts.tolist(), len(self.times)]))

    @cached_property
    def since(self) -> np.ndarray:
        """For each row, the time of that before it, or of the start."""
        since = np.roll(self.times, 1)
        since[self.firsts] = self.times[self.firsts] if self.t0 is None else self.t0
        return since

    def from_first_values(self) -> Series:
        """Without the rows that come before the first value of their series."""
        owner = np.searchsorted(self.firsts, np.arange(len(self.times)), side="right") - 1
        is_seen = ~np.isnan(self.values).all(axis=1)
        seen = np.cumsum(is_seen)
        kept = seen > (seen - is_seen)[self.firsts][owner]
        arrays = {name: getattr(self, name) for name in ("times", "values", "groups", "numbers")}
        firsts = np.flatnonzero(np.diff(owner[kept], prepend=-1))
        return replace(self, firsts=firsts, **{name: a[kept] for name, a in arrays.items() if a is not None})

    def place(self, row: int) -> str:
        """The words that name a row."""
        group = "" if self.groups is None else f", in {str(self.groups[row])!r:.40}"
        return f"{self.word} {self.numbers[row]} (t = {self.times[row]:.10g}{group})"

    def cell(self, row: int, column: int) -> str:
        """Those that name a value."""
        return f"{self.columns[column]} = {self.values[row, column]:.10g} in {self.place(row)}"


def read_series(data: Any, columns: Sequence[str], times: Any, group: Any, t0: Any, time_unit: Any) -> Series:
    """Rows with no time and no value are left out."""
    clock, group = name_of(times, "times"), None if group is None else name_of(group, "group")
    try:
        return _read(data, columns, clock, group, t0, time_unit)
    except ModelError as error:
        is_file = isinstance(data, str | os.PathLike) and not str(error).startswith("Cannot read")
        raise ModelError(f"{os.fspath(data)}: {error}" if is_file else str(error)) from None


def _read(data: Any, columns: Sequence[str], clock: str, group: str | None, t0: Any, time_unit: Any) -> Series:
    table = read_table(data, list(dict.fromkeys([clock, *columns, *filter(None, [group])])))
    are_dates = holds_dates(table.columns[clock])
    read = read_numbers(table, [*columns, *[clock] * (not are_dates)])
    if is_date(t0) and not are_dates:
        raise ModelError(f"t0 is the date {t0}, but the column {clock!r} holds numbers.")
    times = read_dates(table, clock, time_unit, t0 if is_date(t0) else None) if are_dates else read[clock]
    t0 = None if t0 is None else 0.0 if is_date(t0) else as_number(float(t0) if isinstance(t0, str) else t0, "t0")
    values, numbers = np.stack([read[name] for name in columns], axis=1), table.columns[clock].index.to_numpy()
    labels = np.zeros(len(times)) if group is None else _labels(table.columns[group])
    is_kept, is_seen = ~np.isnan(times), ~np.isnan(values).all(axis=1)
    for name, lacks in ((clock, ~is_kept), (group, labels == "" if group else False)):
        if (wrong := lacks & is_seen).any():
            raise ModelError(
                f"{table.word.title()} {numbers[wrong][0]} has values, but nothing in the column {name!r}."
            )
        is_kept &= ~np.asarray(lacks)
    for name in (name for name in columns if np.isnan(read[name]).all()):
        raise ModelError(f"The column {name!r} has no values.")
    keys = labels if group is None else _ranks(labels, group)
    order = np.flatnonzero(is_kept)
    order = order[np.lexsort([*values[order].T, times[order], keys[order]])]
    series = Series(
        columns=tuple(columns),
        times=times[order],
        values=np.ascontiguousarray(values[order]),
        firsts=np.flatnonzero(np.diff(keys[order], prepend=-1)),
        t0=t0,
        groups=None if group is None else labels[order],
        numbers=numbers[order],
        word=table.word,
    )
    if (early := series.times < series.since).any():
        raise ModelError(f"t0 = {t0:.10g} comes after {series.place(int(early.argmax()))}.")
    return series


def _labels(column: Any) -> np.ndarray:
    """As they are, but for an empty text where one is missing. "NA" may be a place."""
    texts = texts_of(column)
    cells = (cell.strip() if isinstance(cell, str) else cell for cell in column.tolist())
    return np.array(
        [cell if text or cell == "NA" else "" for cell, text in zip(cells, texts, strict=True)], dtype=object
    )


def _ranks(labels: np.ndarray, name: str) -> np.ndarray:
    """The place of each label among them all, with 2 before 10."""
    texts = [str(label) for label in labels.tolist()]
    ordered = sorted(set(texts), key=lambda text: (len(text) if text.isdigit() else 0, text))
    if len({text.lower() for text in ordered}) < len(ordered):
        raise ModelError(f"Some labels in the column {name!r} differ only in letter case. Make them alike, or unlike.")
    places = {text: k for k, text in enumerate(ordered)}
    return np.array([places[text] for text in texts])
