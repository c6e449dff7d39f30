"""Find the wanted columns in a DataFrame, a dict or a CSV file."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsemgen.errors import ModelError, suggestion
from nsemgen.files import decode
from nsemgen.optional import require

MOST_BYTES, _MOST_TITLE_LINES = 200_000_000, 200
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|#|[A-Z/0]+[!?])|\s*##+ ")  # but not a spreadsheet's error
_SEPARATORS = (",", ";", "\t", "|", " ")


class Table(NamedTuple):
    """A pandas Series for each wanted column. Their index has the number of each line of a file, or of each row."""

    columns: dict[str, Any]
    word: str  # what those numbers count
    separator: str = ""


def _key(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip("\ufeff\u200b#'\" \t").casefold().split())


def _place_of(name: str, header: Sequence[Any]) -> int:
    places = [k for k, other in enumerate(header) if str(other).strip() == name]
    places = places or [k for k, other in enumerate(header) if _key(other) == _key(name)]
    if len(places) > 1:
        raise ModelError(f"The data have {len(places)} columns named {name!r}. Rename all but one.")
    if not places:
        raise ModelError(f"The data have no column {name!r}. {suggestion(name, (str(x).strip() for x in header))}")
    return places[0]


def read_table(data: Any, names: Sequence[str]) -> Table:
    """A name may differ from its column's in letter case and in spaces."""
    pandas = require("pandas", "data")
    if isinstance(data, str | os.PathLike):
        return _from_file(Path(data), names, pandas)
    if isinstance(data, pandas.DataFrame):
        header, columns = list(data.columns), [column for _, column in data.items()]
        for level, name in enumerate(data.index.names):
            if name is not None and _key(name) not in map(_key, header):
                header, columns = [*header, name], [*columns, data.index.get_level_values(level)]
    elif isinstance(data, Mapping):
        header, columns = list(data), list(data.values())
    else:
        raise ModelError(
            f"data must be a DataFrame, a dict of arrays or the path of a CSV file, not {type(data).__name__}."
        )
    chosen = {name: columns[_place_of(name, header)] for name in names}
    for name, column in chosen.items():
        if isinstance(column, str) or np.ndim(column) != 1:
            raise ModelError(f"The column {name!r} must be a flat list or array, with a value for each row.")
    if len({len(column) for column in chosen.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column):,}" for name, column in chosen.items())
        raise ModelError(f"The columns differ in length: {lengths}.")
    return Table({name: pandas.Series(column).reset_index(drop=True) for name, column in chosen.items()}, "row")


def _from_file(path: Path, names: Sequence[str], pandas: Any) -> Table:
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path!s:.200}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > MOST_BYTES:
        raise ModelError(f"The file is larger than the limit of {MOST_BYTES // 10**6} MB. Pass a DataFrame.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError("The file is a workbook or an archive. Save it as CSV, or read it with pandas.")
    lines = re.split(r"\r*\n|\r", decode(data).lstrip("\ufeff").rstrip("\0\x1a"))
    first, separator = _find_header(lines, names)
    records = _records(lines, first, separator)
    header = next(records)[1]
    places, width = [_place_of(name, header) for name in names], max(k for k, cell in enumerate(header) if cell) + 1
    head, numbers, rows = _key(header[places[0]]), [], []
    for number, cells in records:
        if any(cells[width:]) and (len(header) == width or any(cells[len(header) :])):
            raise ModelError(
                f"Line {number} has more cells than the header: {lines[number - 1]!r:.80}. "
                "If a number there holds a comma, put it in quotes, or write it with a decimal point."
            )
        row = [cells[k] if k < len(cells) else "" for k in places]
        if not (row[0][:1].isalpha() and _key(row[0]) == head) and not _is_remark(cells, lines[number - 1]):
            numbers.append(number)
            rows.append(row)
    frame = pandas.DataFrame(rows, index=numbers, columns=range(len(names)), dtype=object)
    return Table({name: frame[k] for k, name in enumerate(names)}, "line", separator)


def _is_remark(cells: Sequence[str], line: str) -> bool:
    """A comment, a rule, or a line of words alone, such as a source."""
    is_words = not any(cells[1:]) and bool(cells) and not cells[0][:1].isdigit() and cells[0][:1] not in "+-−."
    return is_words or bool(_COMMENT.match(line)) or not line.strip("-=|:+` \t")


def _records(lines: Sequence[str], first: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line from this one on."""
    rest = (line.strip() if separator == " " else line for line in lines[first:])
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=separator != "\t")
    number = first + 1
    try:
        for cells in reader:
            if reader.line_num + first > number + 20:
                raise csv.Error("a quote is opened and not closed")
            yield number, [cell.strip() for cell in cells]
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"Line {number} cannot be read: {error}.") from None


def _find_header(lines: Sequence[str], names: Sequence[str]) -> tuple[int, str]:
    """The first line that holds most of the names, and its separator."""
    wanted, best = set(map(_key, names)), ((0, 0), 0, ",")
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in _SEPARATORS if line.strip() else ():
            cells = next(_records([line], 0, separator))[1]
            found = len(wanted & set(map(_key, cells)))
            if separator != " " and found == len(wanted):
                return number, separator
            is_plain = separator != " " or not any(other in line for other in _SEPARATORS[:-1])
            best = max(best, ((found * is_plain, len(cells) > 1 and separator != " "), number, separator), key=_score)
    if not any(line.strip() for line in lines):
        raise ModelError("The file is empty.")
    return best[1:]


def _score(candidate: tuple[tuple[int, int], int, str]) -> tuple[int, int]:
    return candidate[0]
