"""The picture of a posterior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.optional import require
from nsemgen.results.plots import label_of
from nsemgen.studies.fitting.laws import Law
from nsemgen.studies.posterior.priors import Prior


def plot_posterior(draws: Mapping[str, np.ndarray], priors: Mapping[str, Law], ax: Any) -> Any:
    """Two panels for each parameter."""
    if ax is None:
        size, pyplot = (9, 0.6 + 1.7 * len(draws)), require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(len(draws), 2, squeeze=False, figsize=size, width_ratios=(2, 3), layout="constrained")[1]
    if np.size(ax) != 2 * len(draws):
        raise ModelError(f"ax must hold {2 * len(draws)} Axes: for each parameter, its law and its traces.")
    panels = np.reshape(ax, (-1, 2))
    for (law, trace), (name, values) in zip(panels, draws.items(), strict=True):
        prior, (low, high) = Prior(priors[name]), np.quantile(values, [0.001, 0.999])
        bins = np.arange(np.floor(low) - 0.5, high + 1) if prior.is_count and high < low + 200 else 40
        edges = law.hist(values.ravel(), bins, range=(low, high), density=True, alpha=0.6, label="posterior")[1]
        places = np.linspace(edges[0], edges[-1], 400)
        heights = prior.distribution.pmf(places.round()) if prior.is_count else prior.distribution.pdf(places)
        law.plot(places, heights, color="0.25", linestyle="--", linewidth=1, label="prior", scaley=False)
        law.set(xlabel=label_of(name), yticks=[])
        trace.plot(values.T, linewidth=0.4, alpha=0.7)
        trace.set(xlabel="draw", ylabel=label_of(name))
    panels[0, 0].legend(fontsize="small", frameon=False)
    return ax
