"""The likelihood of one state that is observed exactly: the product of its transition densities."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.codegen.formulas import caller_of, compile_formulas
from nsemgen.errors import ModelError
from nsemgen.ir.face_values import with_face_limits
from nsemgen.kernels.abi.launch import address, set_fields, structure_of
from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.filters.density import MEMORY
from nsemgen.kernels.filters.likeliest_path import MOVES_DTYPE
from nsemgen.model.system import is_rough
from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.gaussian import MomentFilter
from nsemgen.studies.fitting.laws import EXACT
from nsemgen.studies.fitting.method import Method, Score, Trace, UnsuitedError, side_by_side
from nsemgen.studies.fitting.model import Model
from nsemgen.symbolic.algebra import node_count
from nsemgen.symbolic.calculus import JUMPING, derivative
from nsemgen.symbolic.numeric import Values, evaluate
from nsemgen.symbolic.table import Reading

_WEIGH_MOVES = Kernel("nsemgen.kernels.filters.density", "weigh_moves")
_Moves = structure_of(MOVES_DTYPE)
_MOST_NODES, _DOUBTFUL = 400, 0.05  # of the formulas that are differentiated four times; an error in the log-likelihood


def _code(model: Model) -> dict[str, Any]:
    system = model.system
    (x,), (f,), (sizes,) = system.states, system.drift, system.noise_sizes
    variance = sp.Add(*(g**2 for g in sizes))
    functions = {"coefficients": [with_face_limits(expr, system) for expr in (f, variance)]}
    kinks = (node for e in (f, *sizes) for node in e.atoms(*JUMPING, Reading, sp.Abs, sp.Max, sp.Min) if node.has(x))
    if not (system.depends_on_time or any(kinks) or node_count(f + variance) > _MOST_NODES):
        sigma = sizes[0] if len(sizes) == 1 else sp.sqrt(variance)
        mu = f / sigma - derivative(sigma, x) / 2
        potential = [(mu**2 + sigma * derivative(mu, x)) / 2]
        for _ in range(2):
            potential.append(sigma * derivative(potential[-1], x))
        functions["potential"] = [sigma, derivative(sigma, x), mu, *potential]
    try:
        return compile_formulas(functions, [system.time, x], list(model.parameters.values()))
    except ModelError as error:
        raise UnsuitedError(str(error)) from None


class Density(Method):
    """Each density comes with an estimate of its error."""

    name, is_exact = "density", True

    def __init__(self, model: Model, series: Series, threads: int) -> None:
        super().__init__(model, series, threads)
        system, start = model.system, model.start[0]
        if len(model.names) > 1 or len(model.laws) > 1 or not model.shown:
            raise UnsuitedError("it needs one state, and one column that shows it exactly")
        if system.transitions or not system.noise[0]:
            raise UnsuitedError("it needs noise, and no jumps or events")
        seen = np.flatnonzero(~np.isnan(series.values[:, 0]))
        owner = np.searchsorted(series.firsts, seen, side="right") - 1
        self._opens = np.diff(owner, prepend=-1) > 0
        since = np.where(self._opens, series.since[series.firsts][owner], np.roll(series.times[seen], 1))
        ends, gaps = series.values[seen, 0], series.times[seen] - since
        if start is not None and start.kind != EXACT and gaps[self._opens].any():
            raise UnsuitedError("its start has a law, and comes before the first value")
        self._rows, self._moves = seen, np.stack([since, gaps, np.roll(ends, 1), ends], axis=1)
        self._blank = _Moves(is_timed=system.depends_on_time)
        self._code = model.derived(_code)
        set_fields(self._blank, **{name: each.address for name, each in self._code.items()})
        for face in system.faces:
            side = "low" if face.side > 0 else "high"
            mirrors = face.rule is not None or is_rough(system.noise_sizes[0], face)
            set_fields(self._blank, **{f"{side}_absorbs": face.rule == "absorb", f"{side}_mirrors": mirrors})

    def _at_the_start(self, values: Values, firsts: np.ndarray) -> np.ndarray:
        """The log-density of values that are seen at t0."""
        law = self.model.start[0]
        if law is None or law.kind == EXACT:
            same = law is None or np.isclose(firsts, evaluate(law.args[0], values), rtol=1e-9, atol=0)
            return np.where(same, np.zeros(len(firsts)), -np.inf)
        from scipy import stats

        name, args = law.family.in_scipy(*(evaluate(arg, values) for arg in law.args))
        frozen = getattr(stats, name)(*args)
        return np.asarray(frozen.logpdf(firsts) if hasattr(frozen, "pdf") else frozen.logpmf(firsts))

    def score(self, values: Values, seed: int) -> Score:
        """The moves are shared among the threads."""
        start, moves, packed = self.model.start[0], self._moves.copy(), self.packed(values)
        low, high = (evaluate(bound, values) for bound in self.model.system.float_bounds[0])
        if (outside := (moves[:, 3] < low) | (moves[:, 3] > high)).any():
            return Score(-math.inf, fault=f"{self.series.cell(self._rows[outside.argmax()], 0)} is outside the box")
        if start is not None:
            moves[self._opens, 2] = evaluate(start.args[0], values)
        results, is_move = np.zeros((len(moves), 2)), moves[:, 1] > 0
        results[~is_move, 0] = self._at_the_start(values, moves[~is_move, 3])
        shares = [np.flatnonzero(is_move)[k :: self.threads] for k in range(self.threads)]
        parts = [(moves[share], np.empty((len(share), 2)), np.empty(MEMORY)) for share in shares]
        records = [_Moves.from_buffer_copy(self._blank) for _ in parts]
        for record, (own, found, memory) in zip(records, parts, strict=True):
            set_fields(record, count=len(own), moves=address(own), results=address(found), memory=address(memory))
            set_fields(record, parameters=address(packed), low=low, high=high)

        def cancel() -> None:
            for record in records:
                record.cancelled = 1

        side_by_side([partial(caller_of(_WEIGH_MOVES), record) for record in records], self.threads, cancel)
        for share, (_, found, _) in zip(shares, parts, strict=True):
            results[share] = found
        return self._total(*results.T)

    def _total(self, logs: np.ndarray, errors: np.ndarray) -> Score:
        if (wrong := ~np.isfinite(logs)).any():
            cell = self.series.cell(self._rows[wrong.argmax()], 0)
            cause = "The model has no noise there, or the value is on a face or differs from x0"
            return Score(-math.inf, fault=f"{cell} has no density, from the value before it. {cause}")
        error, cell = float(errors.sum()), self.series.cell(self._rows[errors.argmax()], 0)
        size = f"by {error:.2g}" if error < math.inf else "by any amount"
        doubt = f"The log-likelihood may be off {size}: the density of {cell} is hard to solve for at these values."
        return Score(float(logs.sum()), error, doubts=(doubt,) * (error > _DOUBTFUL))

    def trace(self, values: Values, seed: int) -> Trace:
        """The state is known where it was seen. The rest comes from the moment equations, where they serve."""
        seen = self.series.values
        try:
            found = MomentFilter(self.model, self.series, 1).trace(values, seed)
        except UnsuitedError:
            found = Trace(*np.full((3, *seen.shape), np.nan))
        is_seen = ~np.isnan(seen)
        return Trace(np.where(is_seen, seen, found.means), np.where(is_seen, 0, found.deviations), found.residuals)
