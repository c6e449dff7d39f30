"""Pictures of a run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.checks import name_of
from nsemgen.errors import ModelError
from nsemgen.model.sde import system_of
from nsemgen.optional import require
from nsemgen.results.record import RunRecord
from nsemgen.symbolic.display import printable
from nsemgen.symbolic.indexing import entry_of
from nsemgen.symbolic.numeric import evaluate

_MOST_PANELS, _MOST_TICKS = 12, 20


def label_of(name: str) -> str:
    """A user's name, which matplotlib must not take for a formula."""
    return printable(name).replace("$", r"\$")


def plot_solution(run: RunRecord, symbols: Sequence[Any], ax: Any, samples: int, data: Mapping[str, np.ndarray]) -> Any:
    """Draw some outputs of a run: on new panels, on one Axes, or on one Axes each."""
    pyplot = require("matplotlib.pyplot", "plot")
    states = [name for name in run._columns.states if name in run._columns.blocks]
    names = [name_of(symbol, "plot") for symbol in symbols] or [*dict.fromkeys([*data, *states] or run._columns.blocks)]
    means = [run.mean(name) for name in names]
    if ax is None and len(names) > _MOST_PANELS:
        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    elif ax is None:
        columns = 1 if len(names) <= 3 else 2
        rows = math.ceil(len(names) / columns)
        figure = pyplot.figure(figsize=(3 + 4 * columns, 1.8 + 1.8 * rows), layout="constrained")
        panels = [figure.add_subplot(rows, columns, k + 1) for k in range(len(names))]
        ax = panels[0] if len(names) == 1 else np.array(panels)
    axes = list(np.ravel(ax))
    if len(axes) not in (1, len(names)):
        raise ModelError(f"ax must be one Axes, or one for each of the {len(names)} outputs, not {len(axes)}.")

    shared = len(axes) < len(names)
    for k, (name, mean) in enumerate(zip(names, means, strict=True)):
        panel, label = axes[0 if shared else k], label_of(name)
        if run._columns.find(name)[1]:
            _draw_family(run, name, mean, panel)
            continue
        _draw(run, name, mean, panel, samples // len(names) if shared else samples, label if shared else None)
        if name in data:
            panel.plot(*data[name], ".", color="0.15", markersize=4, zorder=4, label="data")
        panel.set(xlabel=str(run.sde.time or "t"), ylabel="value" if shared else label)
        _draw_faces(run, name, panel, labelled=k == 0)
    if len(names) <= _MOST_PANELS and axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(fontsize="small", frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _draw_family(run: RunRecord, name: str, mean: np.ndarray, panel: Any) -> None:
    columns, time = run._columns, str(run.sde.time or "t")
    indices, title = columns.blocks[entry_of(name).family].indices, "mean of " * (run.paths > 1) + label_of(name)
    if len(indices) == 1:
        picture = panel.pcolormesh(run.t, np.arange(mean.shape[1]), mean.T, shading="nearest", rasterized=True)
    else:
        picture, title = panel.imshow(mean[-1], origin="lower"), f"{title} at {time} = {run.t[-1]:g}"
    panel.set(xlabel=label_of((time, *indices)[-1 if len(indices) > 1 else 0]), ylabel=label_of(indices[0]))
    for index, axis in zip(indices, (panel.yaxis, panel.xaxis), strict=False):
        if (labels := columns.axes[index].labels) and len(labels) <= _MOST_TICKS:
            axis.set_ticks(range(len(labels)), [label_of(str(label)) for label in labels])
    panel.figure.colorbar(picture, ax=panel, label=title)


def _draw(run: RunRecord, name: str, mean: np.ndarray, panel: Any, samples: int, label: str | None) -> None:
    marker = "o" if len(run.t) == 1 else None
    (line,) = panel.plot(
        run.t,
        mean,
        marker=marker,
        linewidth=2,
        zorder=3,
        label=label or ("mean" if run.paths > 1 else "path"),
    )
    if run.paths == 1:
        return
    if run.keep == "paths" and not run._data:
        (low, high), meaning = run.quantile([0.05, 0.95], name), "90% of paths"
        for p in range(min(samples, run.paths)):
            panel.plot(
                run.t,
                run[name][p],
                color=line.get_color(),
                linewidth=0.6,
                alpha=0.5,
                label=None if p or label else "sample paths",
            )
    elif run.keep != "stats":  # a fan, whose bands darken one another
        *inner, (low, high) = (run.quantile([level, 1 - level], name) for level in (0.25, 0.05, 0.005))
        for band in inner:
            panel.fill_between(run.t, *band, color=line.get_color(), alpha=0.18, linewidth=0)
        meaning = "50%, 90% and 99% of paths"
    else:
        spread = np.sqrt(run.var(name))
        low, high = np.maximum(mean - spread, run.min(name)), np.minimum(mean + spread, run.max(name))
        meaning = "± one s.d., within the range"
    panel.fill_between(
        run.t, low, high, color=line.get_color(), alpha=0.18, linewidth=0, label=None if label else meaning
    )


def _draw_faces(run: RunRecord, name: str, panel: Any, labelled: bool) -> None:
    if run.sde.indices:
        return
    system = system_of(run.sde)
    values = {p: np.asarray(run.params[p.name]) for p in system.parameters}
    bounds: list[sp.Expr] = [face.bound for face in system.faces if face.state.name == name]
    for k, bound in enumerate(bounds):
        levels = np.unique(evaluate(bound, values))
        for level in {levels[0], levels[-1]}:
            first = labelled and k == 0 and level == levels[0]
            panel.axhline(level, color="0.25", linestyle="--", linewidth=1, label="face of the box" if first else None)
