"""Numbers and dates from the cells of a table. Where a spelling has two meanings, nothing is guessed."""

from __future__ import annotations

import datetime
import re
import warnings
from typing import Any

import numpy as np

from nsemgen.errors import ModelError, suggestion
from nsemgen.optional import require
from nsemgen.reading.data.table import Table

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#nv",
    "nan",
    "nat",
    "<na>",
    "null",
    "none",
    "\\n",
    "-",
    "--",
    "—",
    ".",
    "?",
}
_PLAIN = str.maketrans("−–\u00a0\u2009\u202f'’", "--     ", "\ufeff\u200b")
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_NUMBER = re.compile(r"[-+]?(\d[\d., ]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([ {other}]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})\b(.*)")
_SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SECONDS |= {unit: months * 365.25 / 12 * 86400 for unit, months in _MONTHS.items()}


def texts_of(column: Any) -> list[str]:
    """Each cell as plain text, which is empty where it is missing."""
    texts = (str(cell) for cell in column.tolist())
    plain = (text.strip() if text.isascii() and "'" not in text else text.translate(_PLAIN).strip() for text in texts)
    return ["" if text.lower() in _MISSING else text for text in plain]


def _value(text: str, mark: str) -> float | None:
    """The number that a text is under this decimal mark."""
    other = "," if mark == "." else "."
    if " " in text or other in text:
        if not _GROUPED[mark].fullmatch(text):
            return None
        text = text.replace(" ", "").replace(other, "")
    try:
        return float(text.replace(mark, ".")) if _NUMBER.fullmatch(text) else None
    except ValueError:
        return None


def _cell(table: Table, name: str, k: int) -> str:
    column = table.columns[name]
    return f"{table.word.title()} {column.index[k]} has {str(column.iloc[k]).strip()!r:.60} in the column {name!r}"


def _decimal_mark(table: Table, texts: dict[str, list[str]]) -> str:
    """The mark under which every number of the table can be read."""
    shown: dict[str, str] = {}
    doubt = ""
    for name, column in texts.items():
        is_always_marked = all("," in text or "." in text for text in column if text)
        for k, text in enumerate(column):
            if "," not in text and ("." not in text or (len(text.rpartition(".")[2]) != 3 and "." in shown)):
                continue
            marks = [mark for mark in ".," if _value(text, mark) is not None]
            if len(marks) == 1:
                shown.setdefault(marks[0], _cell(table, name, k))
            elif marks and table.separator == ";" and "," in text and is_always_marked:
                shown.setdefault(",", _cell(table, name, k))
            elif marks and ("," in text or table.separator == ";"):
                doubt = doubt or _cell(table, name, k)
    if len(shown) > 1:
        raise ModelError(f"The data have decimal points and decimal commas. {shown['.']}. {shown[',']}. Use one kind.")
    if doubt and not shown:
        raise ModelError(f"{doubt}, which may have a decimal mark or one for thousands. Save with none for thousands, "
                         "with decimal points, and with commas between the columns.")  # fmt: skip
    return next(iter(shown), ".")


def read_numbers(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """These columns as floats, with NaN for what is missing."""
    texts = {name: texts_of(table.columns[name]) for name in names if table.columns[name].dtype.kind not in "fiub"}
    mark, found = _decimal_mark(table, texts), {}
    for name in names:
        if name in texts:
            values = [_value(text, mark) if text else np.nan for text in texts[name]]
            if None in values:
                advice = "Write a plain number, or leave the cell empty; and remove any line that is not data."
                raise ModelError(f"{_cell(table, name, values.index(None))}, which is not a number. {advice}")
            found[name] = np.array(values, dtype=float)
        else:
            found[name] = table.columns[name].to_numpy(dtype=float, na_value=np.nan)
        if (wrong := np.isinf(found[name])).any():
            raise ModelError(f"{_cell(table, name, int(wrong.argmax()))}, which is not finite.")
    return found


def holds_dates(column: Any) -> bool:
    """Whether most of its cells are dates or spans of time, and not numbers."""
    if column.dtype.kind in "Mm":
        return True
    some = [text for text in texts_of(column.iloc[:: len(column) // 40 + 1]) if text]
    if some and all(re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?", text) for text in some):
        return True
    is_date = (_value(x, ".") is None and _value(x, ",") is None and re.search(r"\d\d.*\d|\d.*\d\d", x) for x in some)
    return column.dtype.kind == "O" and 2 * sum(map(bool, is_date)) > len(some)


def _in_iso_order(table: Table, name: str, texts: list[str]) -> list[str]:
    """Dates such as 01/02/2024 with the year first. Some date must show which is the day."""
    parts = {k: match.groups() for k, text in enumerate(texts) if (match := _DAY_AND_MONTH.fullmatch(text))}
    if not parts:
        return [text.removesuffix(".0") for text in texts]
    first = next(iter(parts))
    orders = [day for day in (0, 1) if all(int(each[1 - day]) <= 12 for each in parts.values())]
    orders = [0] if "." in texts[first][:3] else orders
    if len(orders) != 1 and any(int(each[0]) != int(each[1]) for each in parts.values()):
        raise ModelError(f"{_cell(table, name, first)}, and no date shows which is the day. Write them as 2024-01-31.")
    if len({int(each[2]) < 69 for each in parts.values() if len(each[2]) == 2}) > 1:
        raise ModelError(f"{_cell(table, name, first)}, whose century is unclear. Write years with four digits.")
    day, texts = (orders or [0])[0], list(texts)
    for k, each in parts.items():
        year = each[2] if len(each[2]) == 4 else ("20" if int(each[2]) < 69 else "19") + each[2]
        texts[k] = f"{year}-{int(each[1 - day]):02}-{int(each[day]):02}{each[3]}"
    return texts


def _as_dates(table: Table, name: str) -> Any:
    pandas, column = require("pandas", "data"), table.columns[name]
    if column.dtype.kind == "M":
        return pandas.to_datetime(column, utc=True)
    texts = pandas.Series(_in_iso_order(table, name, texts_of(column)), dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the formats that pandas had to find
        dates = pandas.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if (dates.isna() & (texts != "")).any():
            has_year = texts.str.contains(r"\d{4}")
            dates = pandas.to_datetime(texts.where(has_year), format="mixed", utc=True, errors="coerce")
    if (wrong := (dates.isna() & (texts != "")).to_numpy()).any():
        raise ModelError(f"{_cell(table, name, int(wrong.argmax()))}, which is not a date such as 2024-01-31.")
    return dates


def is_date(value: Any) -> bool:
    """Whether a start in time is given as one."""
    return isinstance(value, datetime.date | np.datetime64) or (isinstance(value, str) and _value(value, ".") is None)


def read_dates(table: Table, name: str, unit: Any, origin: Any) -> np.ndarray:
    """The time since a date, or since the first. Dates on one day of the month are whole months apart."""
    pandas, column = require("pandas", "data"), table.columns[name]
    if unit is None:
        raise ModelError(f'The column {name!r} holds dates. Give the model\'s unit of time, as in time_unit="day".')
    if (word := str(unit).strip().lower().removesuffix("s")) not in _SECONDS:
        raise ModelError(f"time_unit cannot be {unit!r:.40}. {suggestion(str(unit), _SECONDS)}")
    if column.dtype.kind == "m" or any(isinstance(cell, datetime.timedelta) for cell in column.iloc[:1]):
        return np.asarray(pandas.to_timedelta(column).dt.total_seconds().to_numpy(dtype=float) / _SECONDS[word])
    dates = _as_dates(table, name)
    start = dates.min() if origin is None else _as_dates(Table({"t0": pandas.Series([str(origin)])}, "row"), "t0")[0]
    known = pandas.DatetimeIndex([start]).append(pandas.DatetimeIndex(dates.dropna()))
    if word in _MONTHS and known.hour.nunique() == 1 and (known.day.nunique() == 1 or known.is_month_end.all()):
        months = 12 * (dates.dt.year - start.year) + dates.dt.month - start.month
        return np.asarray(months.to_numpy(dtype=float) / _MONTHS[word])
    return np.asarray((dates - start).dt.total_seconds().to_numpy(dtype=float) / _SECONDS[word])
