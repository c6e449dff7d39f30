"""A vector or a matrix of parameters, from a CSV file that a model file names."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.files import decode

_MOST_BYTES = 200_000_000


class Labelled(NamedTuple):
    """An array, with the labels along each axis or None."""

    values: np.ndarray
    labels: tuple[list[Any] | None, ...]


def read_array(path: Path) -> Labelled:
    """A first row or a first column that is not numbers holds labels."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ModelError(f"{path} is larger than the limit of {_MOST_BYTES // 10**6} MB.")
        text = decode(path.read_bytes()).lstrip("\ufeff").rstrip("\0\x1a")
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and not line.lstrip().startswith(("#", "sep="))]
    mark = next((mark for mark in ";\t," if any(mark in line for line in lines)), " ")
    rows = [
        [cell.strip() for cell in row]
        for row in csv.reader(map(str.strip, lines) if mark == " " else lines, delimiter=mark, skipinitialspace=True)
    ]
    while rows and all(len(row) > 1 and not row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    if not rows:
        raise ModelError(f"{path} has no numbers.")

    def number(cell: str) -> float | None:
        try:
            return float(cell.replace("−", "-").replace(",", "." if mark != "," else ","))
        except ValueError:
            return None

    has_names = all(number(row[0]) is None for row in rows[-2:]) and len(rows[-1]) > 1
    has_header = len(rows) > 1 and (any(number(cell) is None for cell in rows[0][has_names:]) or not rows[0][0])
    header, body = rows[0] if has_header else None, rows[has_header:]
    has_names = has_names or (header is not None and not header[0])
    for k, row in enumerate(body, 1 + has_header):
        if len(row) != len(body[0]):
            raise ModelError(f"{path}: row {k} has {len(row)} cells, and the first has {len(body[0])}.")
        for cell in (cell for cell in row[has_names:] if number(cell) is None):
            raise ModelError(f"{path}: row {k} has {cell!r:.40}, which is not a number.")
    values = np.array([[number(cell) for cell in row[has_names:]] for row in body], dtype=float)
    labels = [row[0] for row in body] if has_names else None, header and header[-values.shape[1] :]
    if 1 in values.shape:
        return Labelled(values.ravel(), (labels[values.shape[1] > 1],))
    return Labelled(values, labels)
