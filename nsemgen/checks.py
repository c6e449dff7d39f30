"""Checks on the numbers and names that a user hands in. Exported modules use them too, so they import no sympy."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from nsemgen.errors import ModelError, suggestion


def _is_sympy(value: Any) -> bool:
    return getattr(value, "is_number", False) is True


def as_number(value: Any, place: str) -> float:
    """`value` as a finite float."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    try:
        real = (isinstance(value, (int, numbers.Number)) or _is_sympy(value)) and not isinstance(value, (bool, complex))
        number = float(value) if real else math.nan
    except (TypeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        shown = "an integer too large for a float" if type(value) is int else repr(value)[:80]
        raise ModelError(f"{place} must be a finite number, not {shown}.")
    return number


def as_numbers(value: Any, place: str) -> np.ndarray:
    """`value` as an array of finite floats, of any shape."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{place} must be a number or a regular array of numbers, not {value!r:.80}.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{place} must be finite, but it holds {array[~np.isfinite(array)].flat[0]} (NaN or ∞).")
    return array


def as_count(value: Any, place: str, least: int, most: int) -> int:
    """`value` as a whole number in a range. 1e6 counts as one."""
    whole = isinstance(value, (int, numbers.Integral)) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or not least <= value <= most:
        raise ModelError(f"{place} must be a whole number from {least} to {most:,}, not {value!r:.80}.")
    return int(value)


def name_of(key: Any, place: str) -> str:
    """The name of a key that is a symbol or a name."""
    if isinstance(key, str) or getattr(key, "is_Symbol", False) is True:
        return key if isinstance(key, str) else str(key.name)
    raise ModelError(f"{place} takes symbols or their names, not {key!r:.80}.")


def by_name(mapping: Any, known: Collection[str], place: str, kind: str) -> dict[str, Any]:
    """A user's dict, keyed by name. Every key must be one of the `known` names, which are each a `kind`."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{place} must be a dict whose keys are {kind}s, not {type(mapping).__name__}.")
    named: dict[str, Any] = {}
    for key, value in mapping.items():
        name = name_of(key, place)
        if name not in known:
            raise ModelError(f"{place} names {name!r}, which is not a {kind} of this model. {suggestion(name, known)}")
        if name in named:
            raise ModelError(f"{place} gives {name!r} twice.")
        named[name] = value
    return named


def read_starts(x0: Any, names: Sequence[str], paths: Any) -> np.ndarray:
    """x0 as (1, n), or as (paths, n)."""
    n = len(names)
    if isinstance(x0, Mapping):
        given = by_name(x0, names, "x0", "state")
        if missing := [name for name in names if name not in given]:
            raise ModelError(f"x0 has no value for {', '.join(map(repr, missing))}.")
        columns = [np.atleast_1d(as_numbers(given[name], f"x0 of {name}")) for name in names]
        if any(c.ndim > 1 or not c.size for c in columns) or len({len(c) for c in columns} - {1}) > 1:
            raise ModelError("Each entry of x0 must be a number, or a flat array with one for each path.")
        return np.stack(np.broadcast_arrays(*columns), axis=1)
    starts = as_numbers(list(x0) if getattr(x0, "is_Matrix", False) is True else x0, "x0")
    if (starts.ndim < 2 and starts.size == n) or (n == 1 and starts.ndim == 1 and starts.size == paths):
        starts = starts.reshape(-1, n)
    if starts.ndim != 2 or starts.shape[1] != n or not len(starts):
        raise ModelError(
            f"x0 needs {n} value{'s' * (n > 1)}, for {', '.join(names[:12])}, or the shape (paths, {n}); "
            f"it has the shape {starts.shape}."
        )
    return np.array(starts, order="C")
