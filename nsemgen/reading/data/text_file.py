"""Find the wanted columns in a text file. A row is taken only if its cells can be matched to the header in one way."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from nsemgen.errors import ModelError
from nsemgen.files import decode
from nsemgen.optional import require
from nsemgen.reading.data.cells import fits_better, is_number, plain_text
from nsemgen.reading.data.dates import is_time
from nsemgen.reading.data.table import UNIT, Table, key_of, place_of, places_of

MOST_BYTES, _MOST_TITLE_LINES, _MOST_LINES_IN_A_CELL = 200_000_000, 200, 20
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|#|[A-Z/0]+[!?])|\s*##+ ")  # but not a spreadsheet's error
_SEPARATORS = (",", ";", "\t", "|", " ")
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_DATE_AND_CLOCK = re.compile(r"(?<![^ \t])\d+[-/.]\d+[-/.]\d+ \d{1,2}:\d\d[^ \t]*( [AP]M\b)?|" + _WORD.pattern)


class _Row(NamedTuple):
    number: int
    cells: list[str]
    line: str


def read_file(path: Path, names: Sequence[str]) -> Table:
    """The first name is that of the times."""
    pandas, lines = require("pandas", "data"), _lines_of(path)
    first, separator, header = _find_header(lines, names)
    places, rows, passed_over = [place_of(name, header) for name in names], [], []
    width = max(k for k, cell in enumerate(header) if cell) + 1
    head = key_of(header[places[0]])
    for row in _records(lines, first + 1, separator, width):
        time = row.cells[places[0]] if places[0] < len(row.cells) else ""
        is_header = bool(head) and head in map(key_of, row.cells[: places[0] + 2]) and not is_time(time)
        if _COMMENT.match(row.line) and not is_header:
            is_data = len(row.cells) >= width and not any(row.cells[len(header) :]) and is_time(time)
        else:
            is_data = not is_header and not _is_remark(row, time, places[0], width)
        if is_data:
            rows.append(row)
        elif any(map(str.isalnum, row.line)):
            passed_over.append(row.number)
    if _has_row_names(rows, len(header), separator, places[0]):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    if separator == " ":
        rows = _by_alignment(rows, lines[first], width)
    for place in places if separator in ", " else ():
        _refuse_split_numbers(rows, place, separator)
    _check_lengths(rows, header, width, max(places), separator)
    cells = [[row.cells[k] if k < len(row.cells) else "" for k in places] for row in rows]
    frame = pandas.DataFrame(cells, index=[row.number for row in rows], columns=range(len(names)), dtype=object)
    return Table({name: frame[k] for k, name in enumerate(names)}, "line", separator, (*header,), (*passed_over,))


def _lines_of(path: Path) -> list[str]:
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
    if not any(line.strip() for line in lines):
        raise ModelError("The file is empty.")
    return lines


def _records(lines: Sequence[str], first: int, separator: str, width: int = 0) -> Iterator[_Row]:
    """Each row from this line on. Between spaces, a date and its time are one cell if there is no room for two."""
    if separator == " ":
        for number, line in enumerate(lines[first:], first + 1):
            yield _Row(number, [word[0].strip('"').strip() for word in _words(line, width)], line)
        return
    rest = (line.replace('"', "'") if _COMMENT.match(line) and line.count('"') % 2 else line for line in lines[first:])
    reader, number = csv.reader(rest, delimiter=separator, skipinitialspace=separator != "\t", strict=False), first + 1
    try:
        for cells in reader:
            text = "".join(lines[number - 1 : first + reader.line_num])
            if reader.line_num + first > number and (
                reader.line_num + first > number + _MOST_LINES_IN_A_CELL or text.count('"') % 2
            ):
                raise csv.Error("a quote is opened and not closed")
            yield _Row(number, [cell.strip() for cell in cells], lines[number - 1])
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"Line {number} cannot be read: {error}.") from None


def _words(line: str, width: int) -> list[re.Match[str]]:
    words = list(_WORD.finditer(line))
    return list(_DATE_AND_CLOCK.finditer(line)) if 0 < width < len(words) else words


def _headers(line: str, separator: str) -> Iterator[list[str]]:
    """The ways to read a line as names. Between spaces, a name may have a unit, or a single space within it."""
    line = re.sub(r"^\s*[#%]+ *" if separator != " " else r"^\s*[#%]+\s*", "", line)
    cells = next(_records([line], 0, separator), _Row(0, [], "")).cells
    if separator != " ":
        yield cells
        return
    joined: list[str] = []
    for cell in cells:
        joined[-1:] = [f"{joined[-1]} {cell}"] if joined and UNIT.fullmatch(cell) else [*joined[-1:], cell]
    yield joined
    yield [cell.strip('"') for cell in re.split(r"[ \t]{2,}|\t", line.strip())]


def _find_header(lines: Sequence[str], names: Sequence[str]) -> tuple[int, str, list[str]]:
    """The line that holds most of the names, its separator and its cells. Of several, that which fits the rows."""
    best: tuple[tuple[int, ...], int, str, list[str]] = (-1,), 0, ",", [""]
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if best[0][0] == len(names) and _is_row(line, best[2], best[3], names[0]):
            break
        for separator in _SEPARATORS if line.strip() else ():
            is_plain = separator != " " or not any(other in line for other in ",;|")
            for cells in _headers(line, separator):
                below = (other for other in lines[number + 1 : number + 10] if re.match(r"[^#]*\d", other))
                row = next(_records([next(below, "")], 0, separator, len(cells))).cells
                count, is_split = (
                    sum(bool(places_of(name, cells)) for name in names),
                    len(cells) > 1 and separator != " ",
                )
                rank = count * is_plain, not _COMMENT.match(line), is_split, len(row) == len(cells)
                best = max(best, (rank, number, separator, cells), key=lambda each: each[0])
    _, first, separator, header = best
    for number, line in enumerate(lines[:first] if best[0][0] == len(names) else (), 1):
        if _is_row(line, separator, header, names[0]) and not _COMMENT.match(line):
            raise ModelError(f"Line {number} looks like a row of data, but the header comes after it: {line!r:.80}.")
    return first, separator, header


def _is_row(line: str, separator: str, header: Sequence[str], clock: str) -> bool:
    cells, place = next(_records([line], 0, separator, len(header))).cells, places_of(clock, header)[0]
    return len(cells) == len(header) and is_time(cells[place]) and sum(map(is_time, cells)) > 1


def _is_remark(row: _Row, time: str, place: int, width: int) -> bool:
    """An empty line, a rule, or a line of words alone, such as a source."""
    if not row.line.strip('-=|:+`,; \t"') or not any(row.cells):
        return True
    if is_time(time) or row.cells[0][:1].isdigit() or row.cells[0][:1] in tuple("+-−."):
        return False
    if any(row.cells[1:]):
        return row.cells[0].endswith(":") and not any(map(is_number, row.cells[1:2]))
    parts = re.split("[,;\t|]", row.cells[0])  # a row with another separator is no remark
    return not (len(parts) == width and is_time(parts[place].strip()))


def _has_row_names(rows: Sequence[_Row], width: int, separator: str, time: int) -> bool:
    """R writes them in a first column that the header does not name."""
    if not rows or any(len(row.cells) != width + 1 for row in rows):
        return False
    labels, times = ([row.cells[k] for row in rows] for k in (0, time + 1))
    if (
        len(set(labels)) < len(labels)
        or not all(map(is_time, filter(None, times)))
        or not any(r.cells[-1] for r in rows)
    ):
        return False
    if all(row.line.lstrip().startswith('"') for row in rows) and not all(
        map(is_time, labels) if not labels[0].isdigit() else [0]
    ):
        return True
    numbers = [float(text) for text in times if re.fullmatch(r"-?\d+(\.\d*)?", text)]
    return separator != "," and labels == [str(k + 1) for k in range(len(rows))] and numbers == sorted(numbers)


def _by_alignment(rows: Sequence[_Row], header: str, width: int) -> list[_Row]:
    """In columns that are padded with spaces, a blank cell shows by where the others stand."""
    full = [[word.span() for word in _words(row.line, width)][-width:] for row in rows if len(row.cells) == width]
    names = [word.span() for word in _WORD.finditer(header) if word[0].strip("#%") and not UNIT.fullmatch(word[0])]
    spans = [*full, names] if len(names) == width else full
    if len(full) == len(rows) or not spans or not any("  " in line for line in (header, *(row.line for row in rows))):
        return list(rows)
    extents = [(min(a for a, _ in column), max(b for _, b in column)) for column in zip(*spans, strict=True)]
    if any(left[1] > right[0] for left, right in itertools.pairwise(extents)):
        return list(rows)

    def placed(row: _Row) -> _Row:
        words = list(_DATE_AND_CLOCK.finditer(row.line))
        under = [[k for k, (a, b) in enumerate(extents) if word.start() < b and a < word.end()] for word in words]
        cells = {places[0]: word[0].strip('"') for places, word in zip(under, words, strict=True) if len(places) == 1}
        is_clear = len(cells) == len(words) and "\t" not in row.line
        return row._replace(cells=[cells.get(k, "") for k in range(width)]) if is_clear else row

    return [placed(row) if len(row.cells) < width else row for row in rows]


def _refuse_split_numbers(rows: Sequence[_Row], place: int, separator: str) -> None:
    """1,120 with no quotes looks like two cells, if the next column has room for its end."""

    def is_split(row: _Row) -> bool:
        return bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}\n\d{3}(\.\d*)?", "\n".join(row.cells[place : place + 2])))

    suspects, others = [row for row in rows if is_split(row)], [row.cells[place:] for row in rows if not is_split(row)]
    if not suspects or any(is_number(cell) for cells in others for cell in cells[1:2]):
        return
    usual = [float(cells[0]) for cells in others if cells and re.fullmatch(r"[-+]?\d+(\.\d*)?", cells[0])]
    for row in suspects:
        first, whole = row.cells[place], "".join(row.cells[place : place + 2])
        if fits_better(float(whole), float(first), usual):
            raise ModelError(
                f"Line {row.number} may hold {first} and then another cell, or the one number {whole}: "
                f"{row.line!r:.80}. Write numbers with no {'comma' if separator == ',' else 'space'} for thousands."
            )


def _check_lengths(rows: Sequence[_Row], header: Sequence[str], width: int, last_wanted: int, separator: str) -> None:
    """A row may leave out columns at its end only if they hold no numbers, since then nothing can have shifted."""
    needed = width
    while needed > last_wanted + 1 and not any(
        is_number(cell) for row in rows for cell in row.cells[needed - 1 : needed]
    ):
        needed -= 1
    if separator == " " and not any(len(row.cells) == width for row in rows):
        needed = width  # a name may have a space in it
    for row in rows:
        if any(row.cells[len(header) :]):
            raise ModelError(
                f"Line {row.number} has more cells than the header: {row.line!r:.80}. "
                "If a number there holds a comma, put it in quotes, or write it with a decimal point."
            )
        if len(row.cells) < needed and (len(row.cells) > 1 or not is_time(plain_text(row.cells[0]))):
            raise ModelError(
                f"Line {row.number} has {len(row.cells)} cells where the header has {width}, so it is not clear "
                f"which is missing: {row.line!r:.80}. Write NA for a missing value, and no space in a name."
            )
