"""Saving and loading solutions."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from nsemgen.errors import ModelError
from nsemgen.files import PathLike, check_target, replacing
from nsemgen.model.indexed.records import decoded, encoded
from nsemgen.model.indexed.sde import IndexedSDE
from nsemgen.model.records import from_record, has_priorities, is_in_second_formats, is_plain, to_record
from nsemgen.model.sde import system_of
from nsemgen.optional import require
from nsemgen.results import tables
from nsemgen.results.archive import SOLUTION, write_archive
from nsemgen.results.columns import Columns
from nsemgen.results.past import Past
from nsemgen.results.record import RunRecord
from nsemgen.results.reducers import KEEPS, Moments
from nsemgen.results.stopped import Stopped
from nsemgen.symbolic.delays import delayed
from nsemgen.symbolic.trees import from_tree, to_tree
from nsemgen.version import __version__

Run = TypeVar("Run", bound=RunRecord)

# A file has the lowest version that can hold it. A reader of version 1 would drop quantiles, rules, constraints, jumps
# and events, and one of version 2, conserved quantities, grains and the options of events. Version 4 has priorities,
# version 5 delays, and version 6 indices or only some of the outputs.
FORMAT = SOLUTION
_PLAIN = ("scheme", "h", "seed", "paths", "exits", "nonfinite")
_LATER = ("counters", "substeps", "unresolved", "verified", "method")  # earlier files lack some of these
_ARRAYS = {"t": "t", "x0": "x0", "kept": "_kept", "stop_times": "_stop_times"}


def _version(run: RunRecord) -> int:
    if run._layout is not None or run.sde.indices:
        return 6
    if run.sde.history or system_of(run.sde).inputs or any(expr.has(delayed) for expr in run.observe.values()):
        return 5
    if has_priorities(run.sde):
        return 4
    return 3 if not is_in_second_formats(run.sde) else 1 if is_plain(run.sde) and run.keep != "quantiles" else 2


def _by_path(run: RunRecord) -> dict[str, Any]:
    """The parameters that are numbers, or have one for each path."""
    families = run.sde._template.families if isinstance(run.sde, IndexedSDE) else {}
    return {name: value for name, value in run.params.items() if not families.get(name)}


def _header(run: RunRecord) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": _version(run),
        "nsemgen": __version__,
        "model": to_record(run.sde),
        "options": {name: to_tree(sp.S(value)) for name, value in run.options.items()},
        "observe": {name: to_tree(expr) for name, expr in run.observe.items()},
        "stop": None if run.stop is None else to_tree(run.stop),
        # A parameter with a value for each path is null here, and an array in the file.
        "params": {name: None if np.ndim(value) else value for name, value in _by_path(run).items()},
        **(
            {"families": encoded({k: v for k, v in run.params.items() if k not in _by_path(run)})}
            if run.sde.indices
            else {}
        ),
        "t_span": run.t_span,
        "steps_before": run._steps_before,
        "origin": run._origin,
        **({"columns": [[name, block.indices] for name, block in run._layout.blocks.items()]} if run._layout else {}),
        **({"delayed": run._past.names} if run._past else {}),
        "stopped": [None if np.isnan(value) else value for value in run.stopped],
        "fitted_steps": run.fitted_steps,
        **{name: getattr(run, name) for name in _LATER},
        **{name: getattr(run, name) for name in _PLAIN},
    }


def _write_npz(run: RunRecord, path: Path) -> None:
    arrays = {key: getattr(run, name) for key, name in _ARRAYS.items() if getattr(run, name) is not None}
    arrays |= {reducer.name: reducer.cells for reducer in run._reduced}
    arrays |= {f"param_{k}": value for k, value in enumerate(_by_path(run).values()) if np.ndim(value)}
    arrays |= {f"data_{list(run._columns.blocks).index(name)}": values for name, values in run._data.items()}
    arrays |= {"past_times": run._past.times, "past": run._past.values} if run._past else {}
    write_archive(path, _header(run), arrays)


def _write_netcdf(run: RunRecord, path: Path) -> None:
    dataset = tables.to_xarray(run).assign_attrs(format=FORMAT, version=_version(run), header=json.dumps(_header(run)))
    inputs = {name: value for name, value in _by_path(run).items() if np.ndim(value)}
    whole = Columns.of(run.sde, ()).blocks
    starts = [(f"x0_{name}", run.x0[:, block.start]) for name, block in whole.items() if not block.indices]
    along = tables.unused("path", run._columns.blocks if run.keep == "paths" else ())
    for name, values in (*inputs.items(), *starts):
        coordinate = (along, values) if len(values) > 1 else values[0]
        dataset = dataset.assign_coords({tables.unused(name, {along, *dataset.variables}): coordinate})
    for name in [name for name in dataset.variables if "/" in name]:  # it would make a group
        dataset = dataset.rename({name: tables.unused(name.replace("/", "_"), dataset.variables)})
    image = io.BytesIO()  # HDF5 can crash the process when a write to its file fails
    # Given such a buffer, older versions of `to_netcdf` take another engine, or close it.
    with require("h5netcdf", "data").File(image, "w") as file:
        dataset.dump_to_store(require("xarray.backends", "data").H5NetCDFStore(file))
    path.write_bytes(image.getbuffer())


_WRITERS = {".npz": _write_npz, ".csv": tables.write_csv, ".nc": _write_netcdf}


def check_output(path: PathLike) -> None:
    """Refuse a file that `save` could not write, so that no run is wasted on it."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ModelError(f"Cannot tell the format of {path}. End its name with .npz, .csv or .nc (NetCDF).")
    check_target(path)
    for module in ("xarray", "h5netcdf", "h5py") if suffix == ".nc" else ():
        require(module, "data")


def save(run: RunRecord, path: PathLike) -> None:
    """Write a run in the format that its file name ends with."""
    check_output(path)
    with replacing(path) as draft:
        _WRITERS[Path(path).suffix.lower()](run, draft)


def restored(header: Mapping[str, Any], arrays: Any, make: Callable[..., Run]) -> Run:
    """`make` a solution of the members of a .npz file."""
    return _checked(make(**_members(header, _as_floats(arrays))))


def _as_floats(arrays: Any) -> dict[str, np.ndarray]:
    """Another program may have stored them in another type or order."""
    known = {key for key in arrays if key in _ARRAYS or key.startswith(("param_", "past")) or key == Moments.name}
    return {
        key: np.ascontiguousarray(arrays[key].astype(float, casting="same_kind", copy=False))
        if key in known
        else arrays[key]
        for key in arrays
    }


def _checked(run: Run) -> Run:
    each = [value for value in (run._stop_times, *_by_path(run).values()) if isinstance(value, np.ndarray)]
    if any(value.shape != (run.paths,) for value in each) or (
        run._kept is not None and run._kept.shape != (len(run.t), run._columns.size, run.paths)
    ):
        raise ValueError("The arrays do not fit the header.")
    if (past := run._past) and (
        past.values.shape != (*past.times.shape, len(past.names), run.paths) or not past.times.size
    ):
        raise ValueError("The past does not fit the header.")
    return run


def _plain(option: sp.Basic) -> Any:
    return float(option) if option.is_Float else bool(option) if option in (sp.true, sp.false) else option


def _members(header: Mapping[str, Any], arrays: Any) -> dict[str, Any]:
    kinds = dict.fromkeys(kind for kinds in KEEPS.values() for kind in kinds)
    params = enumerate(header["params"].items())
    options = {name: from_tree(tree) for name, tree in header["options"].items()}
    sde = from_record(header["model"])
    whole = Columns.of(sde, ())
    layout = Columns(dict(header["columns"]), whole.states, whole.axes) if "columns" in header else None
    names = list((layout or Columns.of(sde, header["observe"])).blocks)
    return {
        "sde": sde,
        "_layout": layout,
        "_past": Past(tuple(header["delayed"]), arrays["past_times"], arrays["past"]) if "delayed" in header else None,
        "_data": {name: arrays[f"data_{k}"] for k, name in enumerate(names) if f"data_{k}" in arrays},
        "options": {name: _plain(value) for name, value in options.items()},
        "observe": {name: from_tree(tree) for name, tree in header["observe"].items()},
        "stop": header["stop"] and from_tree(header["stop"]),
        "params": {name: arrays[f"param_{k}"] if value is None else value for k, (name, value) in params}
        | decoded(header.get("families", ["dict"])),
        "_steps_before": int(header.get("steps_before", 0)),
        "_origin": header.get("origin") and tuple(header["origin"]),
        "t_span": tuple(header["t_span"]),
        "stopped": Stopped(*(np.nan if value is None else value for value in header["stopped"])),
        "counters": {"fitted_steps": header["fitted_steps"]},
        **{name: header[name] for name in _LATER if name in header},
        "_reduced": tuple(kind(header["paths"], arrays[kind.name]) for kind in kinds if kind.name in arrays),
        **{name: header[name] for name in _PLAIN},
        **{name: arrays[key] for key, name in _ARRAYS.items() if key in arrays},
    }
