"""Find the wanted columns in a DataFrame, an xarray Dataset or a dict."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.optional import require
from nsemgen.reading.data.table import Table, key_of, place_of, places_of

INDEX = "the index"  # as the name of the column of times


def read_frame(data: Any, names: Sequence[str]) -> Table:
    """The first name is that of the times, and may be `INDEX`."""
    pandas, xarray = require("pandas", "data"), sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.Dataset):
        wanted = [[*data.variables][k] for name in names for k in places_of(name, [*data.variables])]
        data = data[[name for name in wanted if name in data.data_vars] or [*data.data_vars]].to_dataframe()
    elif isinstance(data, pandas.Series):
        data = data.to_frame()
    elif isinstance(data, Mapping) and names[0] == INDEX:
        if not all(isinstance(data[[*data][place_of(name, [*data])]], pandas.Series) for name in names[1:]):
            raise ModelError("times=None takes the index of a DataFrame, and these data have none. Name a column.")
        data = pandas.DataFrame({key: column for key, column in data.items() if isinstance(column, pandas.Series)})
    if isinstance(data, pandas.DataFrame):
        header, columns = _with_index(data, names)
    elif isinstance(data, Mapping):
        header, columns = list(data), list(data.values())
    else:
        raise ModelError(
            "data must be a DataFrame, an xarray Dataset, a dict of arrays or the path of a CSV file, "
            f"not {type(data).__name__}."
        )
    if not places_of(names[0], header) and isinstance(getattr(data, "index", None), pandas.DatetimeIndex):
        raise ModelError(f"The data have no column {names[0]!r}. To take the times from their index, pass times=None.")
    chosen = {name: columns[place_of(name, header)] for name in names}
    for name, column in chosen.items():
        if isinstance(column, str) or np.ndim(column) != 1:
            raise ModelError(f"The column {name!r} must be a flat list or array, with a value for each row.")
    if len({len(column) for column in chosen.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column):,}" for name, column in chosen.items())
        raise ModelError(f"The columns differ in length: {lengths}.")
    found = {name: pandas.Series(column).reset_index(drop=True) for name, column in _aligned(chosen, pandas).items()}
    return Table(found, "row", header=tuple(map(str, header)))


def _with_index(frame: Any, names: Sequence[str]) -> tuple[list[Any], list[Any]]:
    """The columns, and those levels of the index that have a name of their own or are the times."""
    header, columns, spare = list(frame.columns), [column for _, column in frame.items()], []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is not None and key_of(name) not in map(key_of, header):
            header, columns = [*header, name], [*columns, values]
        if name is None or key_of(name) not in map(key_of, names):
            spare.append(values)
    if names[0] == INDEX and len(spare) != 1:
        raise ModelError(f"times=None needs one index of times, and the data have {len(spare)}. Name it with times=.")
    return ([*header, INDEX], [*columns, *spare]) if names[0] == INDEX else (header, columns)


def _aligned(columns: dict[str, Any], pandas: Any) -> dict[str, Any]:
    """Series go together by their labels, as in a DataFrame."""
    labelled = {name: column for name, column in columns.items() if isinstance(column, pandas.Series)}
    first = next(iter(labelled), "")
    for name, column in labelled.items():
        index = labelled[first].index
        if column.index.equals(index) or not column.index.isin(index).any():
            continue
        if len(labelled) < len(columns) or not (
            column.index.is_unique and index.is_unique and index.isin(column.index).all()
        ):
            raise ModelError(
                f"The Series {first!r} and {name!r} have different indexes, so their rows may go together by label or "
                "by position. Put them in one DataFrame, or pass their arrays."
            )
        columns = columns | {name: column.reindex(index)}
    return columns
