"""Checks on the numbers and names that a user hands in. Exported modules use them too, so they import no sympy."""

import datetime
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from nsemgen.errors import ModelError, suggestion

_DEEPEST_ARRAY = 3
FILL_OR_DROP = "Fill what is missing, as with .filled(value) or .fillna(value), or leave it out."


def _is_sympy(value: Any) -> bool:
    return getattr(value, "is_number", False) is True


def refuse_disguised(value: Any, place: str, depth: int = 0) -> None:
    """Refuse what NumPy would turn into other numbers: times into ticks, and masked entries into what lies beneath."""
    if isinstance(value, (float, int)) or depth > _DEEPEST_ARRAY:
        return
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") or isinstance(value, (datetime.timedelta, datetime.date)):
        raise ModelError(
            f"{place} holds dates or timedeltas, and a model's time has no unit. "
            'Convert them to numbers, as in (times - start) / np.timedelta64(1, "D") for days.'
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ModelError(f"{place} has a masked entry. {FILL_OR_DROP}")
    for item in value if isinstance(value, (list, tuple)) else np.asarray(value).flat if kind == "O" else ():
        refuse_disguised(item, place, depth + 1)


def as_number(value: Any, place: str) -> float:
    """`value` as a finite float."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    refuse_disguised(value, place)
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
    refuse_disguised(value, place)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{place} must be a number or a regular array of numbers, not {value!r:.80}.") from None
    if not np.isfinite(array).all():
        first = array[~np.isfinite(array)].flat[0]
        raise ModelError(f"{place} must be finite, but it holds {first} (NaN or ∞). {FILL_OR_DROP}")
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
    if type(key).__name__ in ("IndexedBase", "Indexed"):
        return str(key).replace(" ", "")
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


def _by_label(x0: Any, names: Sequence[str]) -> Any:
    """A Series, DataFrame or DataArray as a dict, if its labels are names. Anything else is returned as it is."""
    if hasattr(x0, "to_pandas") and getattr(x0, "ndim", 0) in (1, 2):
        x0 = x0.to_pandas()
    if not hasattr(x0, "axes"):
        return x0

    def named(labels: Any) -> list[str]:
        return [str(label) for label in labels if isinstance(label, str) or getattr(label, "is_Symbol", False) is True]

    if x0.ndim == 2 and not set(named(x0.columns)) & set(names) and set(named(x0.index[:1])) & set(names):
        x0 = x0.T
    labels = x0.axes[-1]
    if (x0.ndim == 1 and len(names) == 1 and len(labels) > 1 and names[0] not in labels) or not named(labels):
        return x0  # the labels are those of paths, or mere positions
    if not labels.is_unique:
        raise ModelError(f"x0 gives {labels[labels.duplicated()][0]!r} twice.")
    return dict(x0.items())


def _refuse_shuffled(columns: Collection[Any]) -> None:
    indexes = [column.axes[0] for column in columns if hasattr(column, "axes")]
    if any(not index.equals(indexes[0]) and set(index) == set(indexes[0]) for index in indexes[1:]):
        raise ModelError("The entries of x0 list the same paths in different orders. Put them in one DataFrame.")


def read_starts(x0: Any, names: Sequence[str], paths: Any) -> np.ndarray:
    """x0 as (1, n), or as (paths, n)."""
    n, x0 = len(names), _by_label(x0, names)
    if isinstance(x0, Mapping):
        given = by_name(x0, names, "x0", "state")
        if missing := [name for name in names if name not in given]:
            raise ModelError(f"x0 has no value for {', '.join(map(repr, missing))}.")
        _refuse_shuffled(given.values())
        columns = [np.atleast_1d(as_numbers(given[name], f"x0 of {name}")) for name in names]
        if any(c.ndim > 1 or not c.size for c in columns) or len({len(c) for c in columns} - {1}) > 1:
            raise ModelError("Each entry of x0 must be a number, or a flat array with one for each path.")
        return np.ascontiguousarray(np.stack(np.broadcast_arrays(*columns), axis=1))
    starts = as_numbers(list(x0) if getattr(x0, "is_Matrix", False) is True else x0, "x0")
    if (starts.ndim < 2 and starts.size == n) or (n == 1 and starts.ndim == 1 and starts.size == paths):
        starts = starts.reshape(-1, n)
    if starts.ndim != 2 or starts.shape[1] != n or not len(starts):
        raise ModelError(
            f"x0 needs {n} value{'s' * (n > 1)}, for {', '.join(names[:12])}, or the shape (paths, {n}); "
            f"it has the shape {starts.shape}."
        )
    return np.array(starts, order="C")


def in_whole_grains(amount: Any, grain: Any) -> Any:
    """The nearest whole multiple, with the very bits that a jump there would give."""
    return np.floor(amount * float(1 / grain) + 0.5) / float(1 / grain)
