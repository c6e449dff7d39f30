"""Draw the particles of a start."""

from __future__ import annotations

import numpy as np

from nsemgen.ensemble.arguments import check_constraint, whole_starts
from nsemgen.errors import percent
from nsemgen.studies.fitting.laws import EXACT
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.numeric import Values, evaluate

_NOTICED = 1e-3


class Starts:
    """Calling it gives (particles, n) for one series. A law is cut to the box, and `doubts` says if that matters."""

    def __init__(self, model: Model, values: Values, first_rows: np.ndarray, count: int) -> None:
        self._model, self._values, self._count, self._laws = model, values, count, {}
        self._fixed, self.doubts = first_rows.copy(), list[str]()
        for i, law in ((i, law) for i, law in enumerate(model.start) if law is not None):
            args = [float(evaluate(arg, values)) for arg in law.args]
            self._fixed[:, i] = evaluate(law.moments[0], values)
            if law.kind == EXACT or evaluate(law.moments[1], values) == 0:
                continue
            from scipy import stats

            name, args = law.family.in_scipy(*args)  # type: ignore[assignment]
            family, (low, high) = getattr(stats, name), (evaluate(b, values) for b in model.system.float_bounds[i])
            shares = family.cdf([np.nextafter(low, -np.inf), high], *args)
            self._laws[i] = family, args, shares, (low, high)
            if (lost := 1 - shares[1] + shares[0]) > _NOTICED:
                self.doubts.append(f"{percent(lost)} of the law of {model.names[i]} at the start is outside the box, "
                                   "and was cut off. Choose a law that fits the box.")  # fmt: skip
        # A count that is not a plain number is rounded at random, which keeps its mean and the likelihood continuous.
        varies = {i for i, law in enumerate(model.start) if law is not None and (law.free_symbols or i in self._laws)}
        self._rounded = {i: per_unit or 1 for i, (_, per_unit) in model.system.counts.items() if i in varies}
        self._fixed = whole_starts(self._fixed, {i: c for i, c in model.system.counts.items() if i not in varies})

    def __call__(self, series: int, generator: np.random.Generator) -> np.ndarray:
        """Each state's draws are stratified."""
        starts = np.tile(self._fixed[series], (self._count, 1))
        for i, (family, args, (low, high), box) in self._laws.items():
            places = (generator.permutation(self._count) + generator.uniform(1e-12, 1, self._count)) / self._count
            starts[:, i] = np.clip(family.ppf(low + places * (high - low), *args), *box)  # only for rounding
        shift = generator.random(self._count) if self._rounded else 0
        for k, (i, per_unit) in enumerate(self._rounded.items()):  # in turn up and down, so that N − I0 and I0 add up
            starts[:, i] = np.floor(starts[:, i] * per_unit + (1 - shift if k % 2 else shift)) / per_unit
        for constraint in self._model.system.constraints:
            check_constraint(starts, str(constraint), *constraint.in_floats(evaluate(constraint.bound, self._values)))
        return starts
