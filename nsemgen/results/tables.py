"""A run as a table: text, CSV, pandas and xarray."""

from __future__ import annotations

import csv
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nsemgen.errors import percent
from nsemgen.model.sde import model_text
from nsemgen.optional import require
from nsemgen.results.record import RunRecord
from nsemgen.results.reducers import Moments
from nsemgen.symbolic.display import printable

COUNTS = ("exits", "nonfinite", "fitted_steps", "substeps", "unresolved")
_MOST_ROWS_SHOWN = 40
_CSV_CHUNK = 100_000


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of a text table, with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def summary(run: RunRecord, most_rows: int = _MOST_ROWS_SHOWN) -> str:
    """What was run, and the mean, standard error and range of each output at the last saved time."""
    last = run.at_last_time()
    rows = [[f"t = {run.t[-1]:g}", "mean", "stderr", "min", "max"]]
    blocks = run._columns.blocks
    for name, block in list(blocks.items())[:most_rows]:  # a family has one row, for a typical entry
        values = (last.mean(name).mean(), last.stderr(name).mean(), last.min(name).min(), last.max(name).max())
        label = printable(name + f"[{','.join(block.indices)}]" * bool(block.indices))
        rows.append([label, *(f"{v:.{digits}g}" for v, digits in zip(values, (6, 2, 6, 6), strict=True))])
    facts = [*filter(None, [run.method]), f"{run.exits:,} exits"]
    facts += [f"{run.nonfinite:,} paths not finite"] * bool(run.nonfinite)
    facts += [f"{run.fitted_steps:.2%} of steps fitted"] * bool(run.fitted_steps)
    facts += [f"{run.substeps:.3g} steps for each step of the grid"] * (run.substeps > 1)
    facts += [f"{percent(run.unresolved)} unresolved"] * bool(run.unresolved)
    facts += [] if run.verified is None else ["verified" if run.verified else "failed its check"]
    facts += [f"{run.stopped.share:.2%} stopped, at a mean time of {run.stopped.mean:.6g}"] * (run.stop is not None)
    head = (
        f'Solution: {run.paths:,} path{"s" * (run.paths > 1)} of "{run.scheme}" '
        f"with h = {run.h:g} and seed {run.seed}; "
        f"{run.keep} kept at {len(run.t):,} time{'s' * (len(run.t) > 1)}"
    )
    more = [f"and {len(blocks) - most_rows} more"] * (len(blocks) > most_rows)
    return "\n".join([head, *aligned(rows), *more, "; ".join(facts)])


def intervals(run: RunRecord, names: Sequence[str]) -> str:
    """The mean and the central 95% of some outputs, at each time."""
    columns = {"time": run.t}
    for name in names:
        low, high = run.quantile([0.025, 0.975], name)
        columns |= {
            f"{printable(name)} {what}": v for what, v in (("mean", run.mean(name)), ("2.5%", low), ("97.5%", high))
        }
    rows = ([f"{time:.10g}", *(f"{value:.5g}" for value in row)] for time, *row in zip(*columns.values(), strict=True))
    return "\n".join(aligned([list(columns), *rows]))


def unused(name: str, taken: Collection[str]) -> str:
    """`name`, with underscores added until it is none of the user's own names."""
    while name in taken:
        name += "_"
    return name


def statistics(run: RunRecord) -> dict[str, np.ndarray]:
    """Each statistic, as (times, outputs)."""
    each = {kind: [getattr(run, kind)(name) for name in run._columns.blocks] for kind in Moments.statistics}
    return {kind: np.hstack([part.reshape(len(run.t), -1) for part in parts]) for kind, parts in each.items()}


def _statistic_columns(run: RunRecord) -> dict[str, np.ndarray]:
    return {f"{name}_{kind}": getattr(run, kind)(name) for name in run.names for kind in Moments.statistics}


def to_xarray(run: RunRecord) -> Any:
    """The run as a Dataset."""
    xarray = require("xarray", "data")
    facts = {
        "model": model_text(run.sde),
        "scheme": run.scheme,
        "h": run.h,
        "seed": str(run.seed),
        "paths": run.paths,
    }
    facts |= {name: getattr(run, name) for name in COUNTS}
    if any(block.indices for block in run._columns.blocks.values()):
        return xarray.Dataset(*_by_family(run), facts)
    if run.keep != "paths":
        variables = {kind: (("time", "state"), values) for kind, values in statistics(run).items()}
        return xarray.Dataset(variables, {"time": run.t, "state": list(run.names)}, facts)
    path, time = unused("path", run.names), unused("time", run.names)
    outputs: dict[str, Any] = {name: ((path, time), run[name]) for name in run.names}
    if run.stop is not None:
        outputs[unused("stop_time", run.names)] = ((path,), run.stop_time)
    return xarray.Dataset(outputs, {path: np.arange(run.paths), time: run.t}, facts)


def _by_family(run: RunRecord) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and the coordinates, with the indices as dimensions. Statistics are NAME_mean and so on."""
    blocks, axes = run._columns.blocks, run._columns.axes
    path, time = (unused(name, {*blocks, *axes}) for name in ("path", "time"))
    coordinates = {time: run.t} | {
        i: list(axes[i].labels or range(axes[i].size)) for b in blocks.values() for i in b.indices
    }
    if run.keep != "paths":
        pairs = ((name, kind) for name in blocks for kind in Moments.statistics)
        return {
            f"{name}_{kind}": ((time, *blocks[name].indices), getattr(run, kind)(name)) for name, kind in pairs
        }, coordinates
    variables: dict[str, Any] = {name: ((path, time, *block.indices), run[name]) for name, block in blocks.items()}
    variables |= {} if run.stop is None else {unused("stop_time", blocks): ((path,), run.stop_time)}
    return variables, coordinates | {path: np.arange(run.paths)}


def to_dataframe(run: RunRecord) -> Any:
    """The run as a DataFrame."""
    pandas = require("pandas", "data")
    if run.keep != "paths":
        return pandas.DataFrame(_statistic_columns(run), pandas.Index(run.t, name="time"))
    levels = [unused("path", run.names), unused("time", run.names)]
    index = pandas.MultiIndex.from_product([range(run.paths), run.t], names=levels)
    return pandas.DataFrame({name: run[name].ravel() for name in run.names}, index)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + name if name.lstrip()[:1] in tuple("=+-@") or name[:1] in ("\t", "\r") else name


def write_csv(run: RunRecord, path: Path) -> None:
    """The columns of `to_dataframe`, with every digit."""
    # Spreadsheets take a file for UTF-8 only if it has a byte-order mark.
    with path.open("w", newline="", encoding="utf-8" if "".join(run.names).isascii() else "utf-8-sig") as file:
        writer = csv.writer(file)
        if run.keep != "paths":
            columns = {"time": run.t} | _statistic_columns(run)
            writer.writerow(map(_as_text, columns))
            writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
            return
        writer.writerow([unused("path", run.names), unused("time", run.names), *map(_as_text, run.names)])
        outputs, times = [run[name] for name in run.names], len(run.t)
        for start in range(0, run.paths * times, _CSV_CHUNK):
            p, k = np.divmod(np.arange(start, min(start + _CSV_CHUNK, run.paths * times)), times)
            writer.writerows(zip(p.tolist(), run.t[k].tolist(), *(o[p, k].tolist() for o in outputs), strict=True))
