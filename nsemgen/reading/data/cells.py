"""Numbers and labels from the cells of a table. Where a spelling has two meanings, nothing is guessed."""

from __future__ import annotations

import math
import re
import statistics
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsemgen.errors import ModelError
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
_LABELS = {"na", "none", "-"}


def plain_text(text: str) -> str:
    """A cell in plain characters, which is empty if it is missing."""
    text = text.strip() if text.isascii() and "'" not in text else text.translate(_PLAIN).strip()
    return "" if text.lower() in _MISSING else text


def texts_of(column: Any) -> list[str]:
    """Each cell as plain text."""
    return [plain_text(str(cell)) for cell in column.tolist()]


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


def is_number(text: str) -> bool:
    """Under either decimal mark."""
    return any(_value(plain_text(text), mark) is not None for mark in ".,")


def fits_better(one: float, other: float, usual: Sequence[float]) -> bool:
    """Whether one reading of a cell is nearer in size than another to the rest of its column."""
    sizes = [math.log(abs(value)) for value in usual if value]
    middle = statistics.median(sizes) if sizes else -math.inf
    return abs(math.log(abs(one)) - middle) < abs(math.log(abs(other)) - middle)


def _has_thousands(text: str, whole: Sequence[float]) -> bool:
    """As 1.120 may have beside 963."""
    return "." in text and fits_better(float(text.replace(".", "")), float(text), whole[:200])


def _decimal_mark(table: Table, texts: dict[str, list[str]]) -> str:
    """The mark under which every number of the table can be read."""
    shown: dict[str, str] = {}
    doubt = ""
    for name, column in texts.items():
        is_always_marked = all("," in text or "." in text for text in column if text)
        whole = [float(text) for text in column if text.isdecimal()] if table.separator != "," else []
        for k, text in enumerate(column):
            if "," not in text and ("." not in text or (len(text.rpartition(".")[2]) != 3 and "." in shown)):
                continue
            marks = [mark for mark in ".," if _value(text, mark) is not None]
            if len(marks) == 1:
                shown.setdefault(marks[0], table.cell(name, k))
            elif marks and table.separator == ";" and "," in text and is_always_marked:
                shown.setdefault(",", table.cell(name, k))
            elif marks and ("," in text or table.separator == ";" or (not doubt and _has_thousands(text, whole))):
                doubt = doubt or table.cell(name, k)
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
                raise ModelError(f"{table.cell(name, values.index(None))}, which is not a number. {advice}")
            found[name] = np.array(values, dtype=float)
        else:
            found[name] = table.columns[name].to_numpy(dtype=float, na_value=np.nan)
        if (wrong := np.isinf(found[name])).any():
            raise ModelError(f"{table.cell(name, int(wrong.argmax()))}, which is not finite.")
    return found


def label_of(cell: Any) -> Any:
    """The name of a group, or an empty text if it is missing. "NA" may be a place, and "none" a treatment."""
    if not isinstance(cell, str):
        return "" if not plain_text(str(cell)) else int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell
    text = " ".join(unicodedata.normalize("NFC", cell).translate({0xFEFF: None, 0x200B: None}).split())
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text) if plain_text(text) or text.lower() in _LABELS else ""


def read_labels(column: Any) -> np.ndarray:
    """Those of a whole column."""
    return np.array([label_of(cell) for cell in column.tolist()], dtype=object)
