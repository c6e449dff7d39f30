"""A column of dates as the model's time. One format must fit the whole column."""

from __future__ import annotations

import calendar
import datetime as dt
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from nsemgen.errors import ModelError, suggestion, warn
from nsemgen.optional import require
from nsemgen.reading.data.cells import is_number, plain_text, texts_of
from nsemgen.reading.data.date_formats import DAY_FIRST, MONTH_FIRST, PIVOT, SURE, YEAR_FIRST, readings, span_of
from nsemgen.reading.data.table import Table

_SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SECONDS |= {unit: months * 365.25 / 12 * 86400 for unit, months in _MONTHS.items()}
_YEAR_AND_MONTH, _DAY = r"(1[89]|20)\d\d(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED = re.compile(rf"{_YEAR_AND_MONTH}({_DAY}([01]\d|2[0-4])([0-5]\d){{0,2}})?")
_UNIX_YEARS = 3e8, 4e9  # seconds from 1970 to about 1980 and 2100
_SERIAL_DAYS = 30_000, 60_000  # days from 1900 to about 1980 and 2060


class Calendar(NamedTuple):
    """How dates become times: since `origin`, in `unit`, and by whole months if `is_monthly`."""

    origin: dt.datetime
    unit: str
    is_monthly: bool

    def to_record(self) -> list[Any]:
        """As plain data, with the name of the time zone if it has one."""
        return [self.origin.isoformat(), getattr(self.origin.tzinfo, "key", None), self.unit, self.is_monthly]

    @classmethod
    def from_record(cls, record: Sequence[Any]) -> Calendar:
        """What `to_record` wrote."""
        origin = dt.datetime.fromisoformat(record[0])
        return cls(origin.astimezone(ZoneInfo(record[1])) if record[1] else origin, *record[2:])

    def times(self, dates: Sequence[dt.datetime | None]) -> np.ndarray:
        """NaN where a date is missing."""
        start = self.origin
        if self.is_monthly and are_whole_months(start, dates):
            months = (np.nan if d is None else 12 * (d.year - start.year) + d.month - start.month for d in dates)
            return np.fromiter(months, float) / _MONTHS[self.unit]
        start = start if start.tzinfo is None else start.astimezone(dt.UTC)  # else Python subtracts the wall clocks
        return (
            np.fromiter((np.nan if d is None else (d - start).total_seconds() for d in dates), float)
            / _SECONDS[self.unit]
        )


def are_whole_months(origin: dt.datetime, dates: Sequence[dt.datetime | None]) -> bool:
    """Whether all are at one time of day, on one day of the month or on its last."""
    known = [origin, *filter(None, dates)]
    if len({date.time() for date in known}) > 1:
        return False
    return len({d.day for d in known}) == 1 or all(d.day == calendar.monthrange(d.year, d.month)[1] for d in known)


def read_unit(unit: Any) -> str | None:
    """The model's unit of time, if one was given."""
    if unit is not None and (word := str(unit).strip().lower().removesuffix("s")) not in _SECONDS:
        raise ModelError(f"time_unit cannot be {unit!r:.40}. {suggestion(str(unit), _SECONDS)}")
    return None if unit is None else word


def is_time(text: str) -> bool:
    """Whether a cell could be a time: a number, a date or a time of day."""
    text = plain_text(text)
    return bool(text) and (is_number(text) or span_of(text) is not None or bool(readings(text)))


def is_date(value: Any) -> bool:
    """Whether a moment is given as a date or a clock's time, and not as a number."""
    kinds = dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or (isinstance(value, str) and not is_number(value))


def holds_dates(column: Any) -> bool:
    """Whether most of its cells are dates or spans of time, and not numbers."""
    if column.dtype.kind in "Mm":
        return True
    some = [text for text in texts_of(column.iloc[:: len(column) // 40 + 1]) if text]
    if some and all(re.fullmatch(rf"{_YEAR_AND_MONTH}{_DAY}(\.0)?", text) for text in some):
        return True
    are_dates = (not is_number(text) and re.search(r"\d.*\d", text) for text in some)
    return column.dtype.kind == "O" and 2 * sum(map(bool, are_dates)) > len(some)


def warn_of_packed(times: np.ndarray, name: str, unit: str | None) -> None:
    """Numbers are the model's own time. Say so if they look like something else."""
    seen = times[~np.isnan(times)]
    texts = [f"{time:.0f}" for time in seen[:: len(seen) // 200 + 1]] if len(seen) and not (seen % 1).any() else [""]
    if all(map(_PACKED.fullmatch, texts)) and (unit or (len({text[:4] for text in texts}) > 1 and len(texts) > 5)):
        kind, remedy = "dates packed into numbers", "Write them as 2024-01-31"
    elif unit and any(
        ((_UNIX_YEARS[0] < seen / per) & (seen / per < _UNIX_YEARS[1])).all() for per in (1, 1e3, 1e6, 1e9)
    ):
        kind, remedy = "Unix times", "Convert them with pandas.to_datetime"
    elif unit not in (None, "day") and len(seen) and ((_SERIAL_DAYS[0] < seen) & (seen < _SERIAL_DAYS[1])).all():
        kind, remedy = "a spreadsheet's numbers for days", "Save them as dates"
    else:
        return
    warn(
        f"The column {name!r} is taken as plain numbers in the model's own time, to which time_unit does not apply. "
        f"But they look like {kind}, as {seen[0]:.0f} does. {remedy}."
    )


def read_dates(table: Table, name: str, unit: str | None, t0: Any, groups: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    """The times; t0 among them; and the `Calendar`, unless they are spans of time."""
    if unit is None:
        raise ModelError(f'The column {name!r} holds dates. Give the model\'s unit of time, as in time_unit="day".')
    if (seconds := _spans(table, name, groups)) is not None:
        start = _spans(_table_of("t0", [t0]), "t0", np.zeros(1)) if is_date(t0) else None
        if is_date(t0) and start is None:
            raise ModelError(f"t0 is {t0}, but the column {name!r} holds times with no date.")
        return seconds / _SECONDS[unit], t0 if start is None else start[0] / _SECONDS[unit], None
    dates, order = _dates(table, name)
    first = min(filter(None, dates))
    origin = dates_like([t0], "t0", first, order)[0] if is_date(t0) else first
    found = Calendar(origin, unit, unit in _MONTHS and are_whole_months(origin, dates))
    return found.times(dates), 0.0 if is_date(t0) else t0, found


def dates_like(given: Any, name: str, other: dt.datetime, order: str = "") -> list[dt.datetime]:
    """Some dates that go with the data's: in their time zone, and in their order of day and month."""
    dates = _dates(_table_of(name, given), name, order)[0]
    if None in dates or (other.tzinfo is None and any(date and date.tzinfo for date in dates)):
        raise ModelError(f"{name} must be given in full, and with no time zone if the data have none.")
    return [
        d.replace(tzinfo=other.tzinfo) if d.tzinfo is None else d.astimezone(other.tzinfo) for d in filter(None, dates)
    ]


def _table_of(name: str, cells: Any) -> Table:
    return Table({name: require("pandas", "data").Series(cells)}, "entry")


def _spans(table: Table, name: str, groups: np.ndarray) -> np.ndarray | None:
    """In seconds, if the column holds durations or times of day."""
    column = table.columns[name]
    if column.dtype.kind == "m" or any(isinstance(cell, dt.timedelta) for cell in column.iloc[:1]):
        return np.asarray(require("pandas", "data").to_timedelta(column).dt.total_seconds().to_numpy(dtype=float))
    if column.dtype.kind == "M" or span_of(next(filter(None, texts := texts_of(column)), "")) is None:
        return None
    found = [span_of(text) if text else np.nan for text in texts]
    if None in found:
        raise ModelError(f"{table.cell(name, found.index(None))}, which is not a time such as 08:30:00.")
    steps = np.diff(seconds := np.array(found, dtype=float)) * (groups[1:] == groups[:-1])
    if (steps < -_SECONDS["day"] / 2).any() and 2 * (steps < 0).sum() <= len(steps):
        raise ModelError(
            f"{table.cell(name, int(np.nanargmin(steps)) + 1)}, which may be on the next day. Add the dates."
        )
    return seconds


def _dates(table: Table, name: str, known_order: str = "") -> tuple[list[dt.datetime | None], str]:
    """Each date or None, and the order in which they were read."""
    column = table.columns[name]
    column = column.dt.to_timestamp() if str(column.dtype).startswith("period") else column
    if column.dtype.kind == "M":
        return [None if is_missing else cell for cell, is_missing in zip(column, column.isna(), strict=True)], ""
    texts = texts_of(column)
    options = {text: readings(text) for text in dict.fromkeys(texts) if text}
    orders = [DAY_FIRST, MONTH_FIRST, YEAR_FIRST]
    for text, found in options.items():
        if not found or not (orders := [order for order in orders if order in found or SURE in found]):
            fault = "fits no format that the dates before it do" if found else "is not a date"
            raise ModelError(f"{table.cell(name, texts.index(text))}, which {fault}. Write them as 2024-01-31.")
    columns = {order: {text: each.get(order) or each[SURE] for text, each in options.items()} for order in orders}
    if len({date.tzinfo is None for date in columns[orders[0]].values()}) > 1:
        raise ModelError(f"Some dates in the column {name!r} have a time zone, and some have none. Write them alike.")
    if known_order in orders:
        orders = [known_order]
    elif len(orders) > 1 and YEAR_FIRST in orders and "-" not in next(iter(options)):
        # Few put a short year first, unless with dashes. So that counts only if it brings the dates closer together.
        spans = {order: max(each.values()) - min(each.values()) for order, each in columns.items()}
        orders = orders[:-1] if spans[YEAR_FIRST] > min(spans.values()) or len(options) == 1 else orders
    for text, order in itertools.product(options, orders[1:]):
        if (one := columns[orders[0]][text]) != (other := columns[order][text]):
            raise ModelError(
                f"{table.cell(name, texts.index(text))}, and no date shows which is the day: it may be "
                f"{one:%d %B %Y} or {other:%d %B %Y}. Write them as 2024-01-31."
            )
    _check_short_years(table, name, texts, columns[orders[0]])
    is_shown = any(SURE not in found for found in options.values()) and len(orders) == 1
    return [columns[orders[0]].get(text) for text in texts], orders[0] if is_shown else ""


def _check_short_years(table: Table, name: str, texts: list[str], dates: dict[str, dt.datetime]) -> None:
    short = {text: date for text, date in dates.items() if not re.search(r"\d{4}", text)}
    if len({date.year % 100 < PIVOT for date in short.values()}) > 1:
        cell = table.cell(name, texts.index(next(iter(short))))
        raise ModelError(f"{cell}, whose century is unclear. Write years with four digits.")
    bare = [(text, date) for text, date in short.items() if re.fullmatch(r"[A-Za-z]+\W*\d+", text)]
    in_one_month = sum(a.month == b.month for (_, a), (_, b) in itertools.pairwise(bare))
    if 2 * in_one_month >= len(bare) > 1 and all(date.year % 100 <= 31 for _, date in bare):
        cell = table.cell(name, texts.index(bare[0][0]))
        raise ModelError(f"{cell}, whose number may be a day or a year. Write them as 2024-01-31.")
