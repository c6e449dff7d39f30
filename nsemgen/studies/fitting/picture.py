"""The picture of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.optional import require
from nsemgen.results.plots import label_of
from nsemgen.studies.fitting.method import Method, Trace
from nsemgen.symbolic.numeric import Values, evaluate

_MOST_PANELS, _MANY_ROWS = 4, 2000  # of the columns, and of the states


def plot_fit(method: Method, values: Values, trace: Trace, ax: Any) -> Any:
    """A panel for each column and for each state, and one for the residuals."""
    model, series = method.model, method.series
    columns, states = model.columns[:_MOST_PANELS], model.names[:_MOST_PANELS]
    count = len(columns) + len(states) + 1
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(count, sharex=True, figsize=(7, 1 + 1.6 * count), layout="constrained")[1]
    if len(panels := list(np.ravel(ax))) != count:
        raise ModelError(f"ax must hold {count} Axes: for the columns, the states, and the residuals.")

    def apart(each_row: Any) -> np.ndarray:
        """With a gap between series, so that no line joins them."""
        return np.insert(np.broadcast_to(each_row, series.times.shape).astype(float), series.firsts[1:], np.nan)

    t, dots = apart(series.times), {"marker": "." if len(series.times) < _MANY_ROWS else ",", "linestyle": ""}
    values = method.schedule.at(method.schedule.current, values)
    point = {**values, **dict(zip(model.system.states, trace.means.T, strict=True)), model.system.time: series.times}
    for k, (panel, name) in enumerate(zip(panels, columns, strict=False)):
        panel.plot(t, apart(evaluate(model.laws[k].moments[0], point)), label="at the filtered states")
        panel.plot(series.times, series.values[:, k], color="0.15", label="data", **dots)
        panel.set(ylabel=label_of(name))
        panels[-1].plot(series.times, trace.residuals[:, k], label=label_of(name), **dots)
    for i, (panel, name) in enumerate(zip(panels[len(columns) :], states, strict=False)):
        mean, spread = apart(trace.means[:, i]), 2 * apart(trace.deviations[:, i])
        band = np.clip([mean - spread, mean + spread], *(evaluate(b, values) for b in model.system.float_bounds[i]))
        panel.plot(t, mean, label="filtered mean")
        panel.fill_between(t, *band, alpha=0.25, linewidth=0, label="± two s.d., within the box")
        panel.set(ylabel=label_of(name))
    panels[-1].axhspan(-2, 2, color="0.92", zorder=0)
    panels[-1].set(xlabel=label_of(str(model.sde.time or "t")), ylabel="residual, in s.d.")
    for panel in (panels[0], panels[len(columns)], *panels[-1:] * (len(columns) > 1)):
        panel.legend(fontsize="small", frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
