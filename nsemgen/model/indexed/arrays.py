"""The value of a family: a number, an array, a sparse matrix, or a labelled table."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsemgen.checks import as_number, as_numbers
from nsemgen.errors import ModelError
from nsemgen.model.indexed.template import Template
from nsemgen.reading.array_files import Labelled


def is_sparse(value: Any) -> bool:
    """Whether it is one of scipy's sparse matrices."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def read_array(value: Any, template: Template, indices: Sequence[str], place: str, by_path: bool = False) -> Any:
    """A number for all the entries, an array of the family's shape, or a CSR matrix. `by_path` allows one more axis."""
    shape = template.shape(indices)
    if is_sparse(value) and value.shape == shape:
        matrix = sys.modules["scipy.sparse"].csr_array(value, dtype=float, copy=True)
        matrix.sum_duplicates()
        _refuse_nonfinite(
            (entries := matrix.tocoo()).data, lambda k: (entries.row[k], entries.col[k]), template, indices, place
        )
        return matrix
    value = _in_order(value, template, indices, place)
    if not is_sparse(value) and np.ndim(value := _as_floats(value, place)) == 0:
        return np.float64(as_number(value, place))
    if value.shape != shape and not (by_path and value.shape[1:] == shape and len(value)):
        wanted = f"the shape {shape}, for [{','.join(indices)}]" if indices else "one number"
        raise ModelError(
            f"{place} needs {wanted}{', or one more axis in front for paths' * by_path}; it has {value.shape}."
        )
    _refuse_nonfinite(
        value.ravel(), lambda k: np.unravel_index(k, value.shape)[value.ndim - len(shape) :], template, indices, place
    )
    return np.array(value, order="C")


def _as_floats(value: Any, place: str) -> Any:
    """NaN is left in, so that its place can be named."""
    if type(value) is np.ndarray and value.dtype.kind in "fb":
        return value.astype(float, copy=False)
    try:
        return as_numbers(value, place)
    except ModelError as error:
        if "must be finite" in str(error):
            return np.asarray(value, dtype=float)
        raise


def _refuse_nonfinite(values: np.ndarray, where: Any, template: Template, indices: Sequence[str], place: str) -> None:
    if not (is_finite := np.isfinite(values)).all():
        k = int(is_finite.argmin())
        words = ",".join(str(template.axis(index).words[n]) for index, n in zip(indices, where(k), strict=True))
        raise ModelError(f"{place} must be finite, but it has {values[k]} at [{words}].")


def _in_order(value: Any, template: Template, indices: Sequence[str], place: str) -> Any:
    """A labelled value is put in the order of the index's labels. If the index has none, its own order holds."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        value = value.transpose(..., *indices) if set(indices) <= set(value.dims) else value
        value = Labelled(
            value.values, tuple(list(value.indexes[d]) if d in value.indexes else None for d in value.dims)
        )
    elif hasattr(value, "axes") and hasattr(value, "to_numpy"):
        is_counted = [type(axis).__name__ == "RangeIndex" for axis in value.axes]
        value = Labelled(
            value.to_numpy(), tuple(None if c else list(a) for a, c in zip(value.axes, is_counted, strict=True))
        )
    elif isinstance(value, dict) and len(indices) == 1:
        value = Labelled(np.array([*value.values()]), (list(value),))
    if not isinstance(value, Labelled):
        return value
    array, count = value.values, min(len(indices), value.values.ndim)
    for k in range(-count, 0):
        wanted, theirs = template.axis(indices[k]).labels, value.labels[k]
        if wanted is None or theirs is None:
            continue
        places = {str(label).strip(): n for n, label in enumerate(theirs)}
        if len(places) < len(theirs) or places.keys() != {str(label) for label in wanted}:
            names = {str(label) for label in wanted}
            fault = f"lacks {min(names - places.keys())!r}" if names - places.keys() else "has others, or has one twice"
            raise ModelError(
                f"The labels of {place[0].lower()}{place[1:]} do not match those of {indices[k]}: it {fault}."
            )
        array = np.take(array, [places[str(label)] for label in wanted], axis=k)
    return array
