"""A table as series: rows in order of their group and their time."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from nsemgen.checks import as_number, as_numbers, name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.reading.data.cells import label_of, read_labels, read_numbers
from nsemgen.reading.data.dates import Calendar, dates_like, holds_dates, is_date, read_dates, read_unit, warn_of_packed
from nsemgen.reading.data.frames import INDEX, read_frame
from nsemgen.reading.data.table import Table
from nsemgen.reading.data.text_file import read_file

_MOST_LISTED = 5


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
    inputs: dict[str, np.ndarray]  # the columns that are given and not measured, such as doses
    calendar: Calendar | None
    header: tuple[str, ...]  # the names of all the table's columns
    summary: str  # what was read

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

    @cached_property
    def owners(self) -> np.ndarray:
        """The number of each row's series."""
        return np.searchsorted(self.firsts, np.arange(len(self.times)), side="right") - 1

    def from_first_values(self) -> Series:
        """Without the rows that come before the first value of their series. Their inputs have served by then."""
        is_seen = ~np.isnan(self.values).all(axis=1)
        seen = np.cumsum(is_seen)
        kept = seen > (seen - is_seen)[self.firsts][self.owners]
        arrays = {name: getattr(self, name) for name in ("times", "values", "groups", "numbers")}
        return replace(
            self,
            firsts=np.flatnonzero(np.diff(self.owners[kept], prepend=-1)),
            inputs={name: column[kept] for name, column in self.inputs.items()},
            **{name: a[kept] for name, a in arrays.items() if a is not None},
        )

    def with_held(self, names: Sequence[str]) -> Series:
        """These inputs keep each value until the next, and have the first one before that."""
        inputs, rows = dict(self.inputs), np.arange(len(self.times))
        for name in names:
            is_given = ~np.isnan(inputs[name])
            last = np.maximum.accumulate(np.where(is_given, rows, -1))
            following = np.minimum.accumulate(np.where(is_given, rows, len(rows) - 1)[::-1])[::-1]
            source = np.where(last >= self.firsts[self.owners], last, following)
            if (lacks := ~is_given[source] | (self.owners[source] != self.owners)).any():
                raise ModelError(
                    f"The column {name!r} has no value in the series of {self.place(int(lacks.argmax()))}."
                )
            inputs[name] = inputs[name][source]
        return replace(self, inputs=inputs)

    def rows_of(self, group: Any) -> range:
        """Those of the series with this label. With only one series, the label may be None."""
        if self.groups is None and group is not None:
            raise ModelError(f"group is {group!r:.40}, but the data were read with no column of groups.")
        labels = ["" if self.groups is None else str(self.groups[first]) for first in self.firsts]
        if group is None and len(labels) > 1:
            raise ModelError(f"The data have {len(labels):,} series, so name one, as in group={labels[0]!r}.")
        if group is not None and (wanted := str(label_of(group))) not in labels:
            raise ModelError(f"The data have no group {wanted!r:.40}. {suggestion(wanted, labels)}")
        return range(*self.spans[0 if group is None else labels.index(wanted)])

    def typed_times(self, words: Sequence[str], rows: range) -> Any:
        """Times or dates from a command line. One word +N means N more rows, as far apart as these usually are."""
        words = [part for word in words for part in word.split(",") if part.strip()]
        if len(words) == 1 and re.fullmatch(r"\+\d{1,6}", words[0]):
            gaps = np.diff(np.unique([self.since[rows[0]], *self.times[rows]]))
            return self.times[rows[-1]] + (np.median(gaps) if len(gaps) else 1) * np.arange(1, int(words[0]) + 1)
        return words if any(map(is_date, words)) else [float(word) for word in words]

    def later_times(self, given: Any, row: int) -> np.ndarray:
        """Some numbers or dates as the model's time. They must rise from this row's."""
        cells = list(given) if np.ndim(given) == 1 else [given]
        if any(map(is_date, cells)) or any(hasattr(cell, "to_timestamp") for cell in cells):
            if self.calendar is None:
                raise ModelError("times must be numbers, since the data have no dates.")
            times = self.calendar.times(dates_like(cells, "times", self.calendar.origin))
        else:
            times = np.array(as_numbers(given, "times"), ndmin=1)
        if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
            raise ModelError("times must be a flat list of at least one time, in rising order.")
        if times[0] < self.times[row]:
            raise ModelError(
                f"A forecast goes on from the last row, which is {self.place(row)}, but times starts at "
                f"{times[0]:.10g}. Give the times themselves, not their distance from that row. "
                "For the past, use smooth."
            )
        return times

    def place(self, row: int) -> str:
        """The words that name a row."""
        group = "" if self.groups is None else f", in {str(self.groups[row])!r:.40}"
        return f"{self.word} {self.numbers[row]} (t = {self.times[row]:.10g}{group})"

    def cell(self, row: int, column: int) -> str:
        """Those that name a value."""
        return f"{self.columns[column]} = {self.values[row, column]:.10g} in {self.place(row)}"


def read_series(
    data: Any, columns: Sequence[str], times: Any, group: Any, t0: Any, time_unit: Any, inputs: Sequence[str] = ()
) -> Series:
    """Rows with no time and no value are left out. With `times=None`, the times are the index of a DataFrame."""
    clock, group = (
        INDEX if times is None else name_of(times, "times"),
        None if group is None else name_of(group, "group"),
    )
    unit, is_file = read_unit(time_unit), isinstance(data, str | os.PathLike)
    names = list(dict.fromkeys([clock, *columns, *inputs, *filter(None, [group])]))
    if is_file and times is None:
        raise ModelError("times=None takes the index of a DataFrame, and a file has none. Name its column of times.")
    try:
        table = read_file(Path(data), names) if is_file else read_frame(data, names)
        return _read(table, columns, inputs, clock, group, t0, unit)
    except ModelError as error:
        is_named = not is_file or str(error).startswith("Cannot read")
        raise ModelError(str(error) if is_named else f"{os.fspath(data)}: {error}") from None


def _read(
    table: Table,
    columns: Sequence[str],
    inputs: Sequence[str],
    clock: str,
    group: str | None,
    t0: Any,
    unit: str | None,
) -> Series:
    are_dates, numbers = holds_dates(table.columns[clock]), table.columns[clock].index.to_numpy()
    read = read_numbers(table, [*columns, *inputs, *[clock] * (not are_dates)])
    for name in (name for name in (*columns, *inputs) if np.isnan(read[name]).all()):
        raise ModelError(f"The column {name!r} has no values.")
    labels = np.zeros(len(numbers)) if group is None else read_labels(table.columns[group])
    if are_dates:
        times, t0, calendar = read_dates(table, clock, unit, t0, labels)
    elif is_date(t0):
        raise ModelError(f"t0 is the date {t0}, but the column {clock!r} holds numbers.")
    else:
        times, calendar = read[clock], None
        warn_of_packed(times, clock, unit)
    t0 = None if t0 is None else as_number(float(t0) if isinstance(t0, str) else t0, "t0")
    values = np.stack([read[name] for name in (*columns, *inputs)], axis=1)
    is_kept, is_seen = ~np.isnan(times), ~np.isnan(values).all(axis=1)
    for name, lacks in ((clock, ~is_kept), (str(group), labels == "" if group else False)):
        if (wrong := lacks & is_seen).any():
            raise ModelError(
                f"{table.word.title()} {numbers[wrong][0]} has values, but nothing in the column {name!r}."
            )
        is_kept &= ~np.asarray(lacks)
    if len(times) > 2 and str(labels[-1]).lower().strip(":") in ("total", "sum") and (labels == labels[-1]).sum() == 1:
        raise ModelError(f"{table.cell(str(group), len(times) - 1)}, so it looks like a sum and no series. Remove it.")
    keys = labels if group is None else _ranks(labels, group)
    order = np.flatnonzero(is_kept)
    # Rows at one time keep the table's order where that matters, as it does around a dose.
    order = order[np.lexsort([*(() if inputs else values[order].T), times[order], keys[order]])]
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    series = Series(
        columns=tuple(columns),
        times=times[order],
        values=np.ascontiguousarray(values[order, : len(columns)]),
        firsts=firsts,
        t0=t0,
        groups=None if group is None else labels[order],
        numbers=numbers[order],
        word=table.word,
        inputs={name: read[name][order] for name in inputs},
        calendar=calendar,
        header=table.header,
        summary=_summary(
            table, {name: read[name] for name in (*columns, *inputs)}, clock, times[order], calendar, len(firsts)
        ),
    )
    if (early := series.times < series.since).any():
        raise ModelError(f"t0 = {t0:.10g} comes after {series.place(int(early.argmax()))}.")
    return series


def _summary(
    table: Table, read: dict[str, np.ndarray], clock: str, times: np.ndarray, calendar: Calendar | None, count: int
) -> str:
    counts = {name: int((~np.isnan(column)).sum()) for name, column in read.items()}
    columns = ", ".join(name + f" ({number:,} given)" * (number < len(times)) for name, number in counts.items())
    since = "" if calendar is None else f" {calendar.unit}s since {str(calendar.origin).removesuffix(' 00:00:00')}"
    lines = ", ".join(map(str, table.passed_over[:_MOST_LISTED])) + ", ..." * (len(table.passed_over) > _MOST_LISTED)
    return (
        f"Read {len(times):,} rows of {columns}{f' in {count:,} series' * (count > 1)}, with {clock} from "
        f"{times.min():.10g} to {times.max():.10g}{since}{f'; took these lines for remarks: {lines}' * bool(lines)}"
    )


def _ranks(labels: np.ndarray, name: str) -> np.ndarray:
    """The place of each label among them all, with 2 before 10."""
    texts = [str(label) for label in labels.tolist()]
    ordered = sorted(set(texts), key=lambda text: (len(text) if text.isdigit() else 0, text))
    if len({text.lower() for text in ordered}) < len(ordered):
        raise ModelError(f"Some labels in the column {name!r} differ only in letter case. Make them alike, or unlike.")
    places = {text: k for k, text in enumerate(ordered)}
    return np.array([places[text] for text in texts])
