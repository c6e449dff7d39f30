"""The law of the start, cut to the box; and particles drawn from it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nsemgen.ensemble.arguments import check_constraint, whole_starts
from nsemgen.errors import percent
from nsemgen.studies.fitting.laws import EXACT
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.numeric import Values, evaluate

_NOTICED = 1e-3


class CutLaw(NamedTuple):
    """A family of scipy's, with its arguments for each series; and its distribution function at the ends of the box."""

    family: Any
    args: np.ndarray
    shares: np.ndarray
    box: tuple[float, float]

    @property
    def inside(self) -> np.ndarray:
        """The chance of the box."""
        return np.asarray(self.shares[1] - self.shares[0])


def cut_law(model: Model, i: int, values: Values) -> CutLaw | None:
    """That of one state; None if it starts at a point."""
    law = model.start[i]
    if law is None or law.kind == EXACT or not np.any(evaluate(law.moments[1], values)):
        return None
    from scipy import stats

    name, args = law.family.in_scipy(*(evaluate(arg, values) for arg in law.args))
    family, (low, high) = getattr(stats, name), (evaluate(b, values) for b in model.system.float_bounds[i])
    table = np.array(np.broadcast_arrays(*args)).reshape(len(args), -1)
    return CutLaw(family, table, family.cdf([[np.nextafter(low, -np.inf)], [high]], *table), (low, high))


def cut_off(model: Model, values: Values, fate: str = "and was cut off") -> tuple[float, tuple[str, ...]]:
    """The largest share of a start's law that lies outside the box, and a doubt for each that matters."""
    bounded = dict.fromkeys(face.index for face in model.system.faces if model.start[face.index] is not None)
    lost = {i: float(1 - law.inside.min()) for i in bounded if (law := cut_law(model, i, values))}
    return max(lost.values(), default=0.0), tuple(
        f"{percent(share)} of the law of {model.names[i]} at the start is outside the box, {fate}. "
        "Choose a law that fits the box."
        for i, share in lost.items()
        if share > _NOTICED
    )


class Starts:
    """Calling it gives (particles, n) for one series. A covariate in `values` has a value for each series."""

    def __init__(self, model: Model, values: Values, first_rows: np.ndarray, count: int) -> None:
        self._model, self._values, self._count, self._fixed = model, values, count, first_rows.copy()
        for i, law in ((i, law) for i, law in enumerate(model.start) if law is not None):
            self._fixed[:, i] = np.where(np.isnan(first_rows[:, i]), evaluate(law.moments[0], values), first_rows[:, i])
        self._laws = {i: cut for i in range(len(model.names)) if (cut := cut_law(model, i, values))}
        self.doubts = cut_off(model, values)[1]
        # A count that is not a plain number is rounded at random, which keeps its mean and the likelihood continuous.
        varies = {i for i, law in enumerate(model.start) if law is not None and (law.free_symbols or i in self._laws)}
        self._rounded = {i: per_unit or 1 for i, (_, per_unit) in model.system.counts.items() if i in varies}
        self._fixed = whole_starts(self._fixed, {i: c for i, c in model.system.counts.items() if i not in varies})

    def __call__(self, series: int, generator: np.random.Generator) -> np.ndarray:
        """Each state's draws are stratified."""
        starts = np.tile(self._fixed[series], (self._count, 1))
        for i, (family, args, shares, box) in self._laws.items():
            low, high = shares[:, (own := series % args.shape[1])]
            places = (generator.permutation(self._count) + generator.uniform(1e-12, 1, self._count)) / self._count
            starts[:, i] = np.clip(family.ppf(low + places * (high - low), *args[:, own]), *box)  # only for rounding
        shift = generator.random(self._count) if self._rounded else 0
        for k, (i, per_unit) in enumerate(self._rounded.items()):  # in turn up and down, so that N − I0 and I0 add up
            starts[:, i] = np.floor(starts[:, i] * per_unit + (1 - shift if k % 2 else shift)) / per_unit
        for constraint in self._model.system.constraints:
            check_constraint(starts, str(constraint), *constraint.in_floats(evaluate(constraint.bound, self._values)))
        return starts
