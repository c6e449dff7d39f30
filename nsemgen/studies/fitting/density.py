"""The likelihood of one state that is observed exactly: the product of its transition densities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nsemgen.reading.data.series import Series
from nsemgen.studies.fitting.bridges import bridge
from nsemgen.studies.fitting.diffusion_moves import DiffusionMoves
from nsemgen.studies.fitting.gaussian import MomentFilter
from nsemgen.studies.fitting.jump_moves import JumpMoves
from nsemgen.studies.fitting.laws import EXACT
from nsemgen.studies.fitting.legs import Leg, through_legs
from nsemgen.studies.fitting.method import Case, Method, Score, Trace, UnsuitedError
from nsemgen.studies.fitting.model import Model
from nsemgen.studies.fitting.schedule import Firings, are_known
from nsemgen.studies.fitting.starts import cut_law, cut_off
from nsemgen.symbolic.numeric import Values, evaluate

_DOUBTFUL, _POOR = 0.05, 1e-3  # errors: of the log-likelihood; of one move, past which it is taken leg by leg


class _Moves(NamedTuple):
    """Each goes from a row where the state was known, or from the start if that is −1, to a row where it was seen."""

    anchors: np.ndarray
    rows: np.ndarray
    firsts: np.ndarray  # the row whose gap it begins with


class Density(Method):
    """Each density comes with an estimate of its error."""

    name, is_exact = "density", True

    def __init__(self, model: Model, series: Series, threads: int) -> None:
        super().__init__(model, series, threads)
        system, start, schedule = model.system, model.start[0], self.schedule
        if len(model.names) > 1 or len(model.laws) > 1 or not model.shown:
            raise UnsuitedError("it needs one state, and one column that shows it exactly")
        if system.inputs:
            raise UnsuitedError("the model has a delay")
        if not system.noise[0] or not are_known(model):
            raise UnsuitedError("it needs noise, and no events but linear ones at known times")
        self._kernel: JumpMoves | DiffusionMoves = (
            model.derived(JumpMoves) if system.jumps else model.derived(DiffusionMoves)
        )
        is_seen, every = ~np.isnan(series.values[:, 0]), np.arange(len(series.times))
        known = np.maximum.accumulate(np.where(is_seen | (schedule.keep[:, 0] == 0), every, -1))
        rows = np.flatnonzero(is_seen)
        anchors, opening = np.append(-1, known[:-1])[rows], series.firsts[series.owners[rows]]
        self._moves = moves = _Moves(np.where(anchors < opening, -1, anchors), rows, np.maximum(anchors + 1, opening))
        if (
            start is not None
            and start.kind != EXACT
            and (series.times[rows] > series.since[opening])[moves.anchors < 0].any()
        ):
            raise UnsuitedError("its start has a law, and comes before the first value")
        # A dose or a new covariate at a row with no value is a stop within a move.
        acts = np.append(0, np.cumsum((schedule.add[:, 0] != 0) | (schedule.current != schedule.held).any(axis=1)))
        self._has_stops = acts[rows] > acts[moves.firsts]
        if system.jumps and (self._has_stops.any() or system.events):
            raise UnsuitedError("with jumps, it cannot take a dose, a covariate or an event between two values")

    def _at_the_start(self, values: Values, series: np.ndarray, starts: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The log-density of values that are seen at t0, in these series."""
        if (law := cut_law(self.model, 0, self.at_start(values))) is None:
            return np.where(np.isclose(seen, starts, rtol=1e-9, atol=0), 0.0, -np.inf)
        own = series % law.args.shape[1]
        logs = (law.family.logpdf if hasattr(law.family, "pdf") else law.family.logpmf)(seen, *law.args[:, own])
        return np.asarray(logs - np.log(law.inside[own]))

    def score(self, values: Values, seed: int) -> Score:
        """The moves are shared among the threads."""
        series, schedule, (anchors, rows, firsts), law = self.series, self.schedule, self._moves, self.model.start[0]
        low, high = (evaluate(bound, values) for bound in self.model.system.float_bounds[0])
        ends, since = series.values[rows, 0], series.since[firsts]
        if (outside := (ends < low) | (ends > high)).any():
            return Score(-math.inf, fault=f"{series.cell(rows[outside.argmax()], 0)} is outside the box")
        after = np.nan_to_num(series.values[:, 0]) * schedule.keep[:, 0] + schedule.add[:, 0]
        first = self.first_rows()[:, 0] if law is None else evaluate(law.args[0], self.at_start(values))
        starts = np.where(anchors < 0, np.broadcast_to(first, len(series.firsts))[series.owners[rows]], after[anchors])
        moves = np.stack([since, series.times[rows] - since, starts, ends], axis=1)
        firings = schedule.firings(values) if self.model.system.events else None
        has_stops = self._has_stops.copy()
        if firings is not None:
            has_stops |= np.searchsorted(firings.rows, firsts) < np.searchsorted(firings.rows, rows, side="right")
        results, is_move, weigh = (
            np.zeros((len(moves), 2)),
            moves[:, 1] > 0,
            partial(self._kernel.weigh, values=values, threads=self.threads),
        )
        results[~is_move, 0] = self._at_the_start(values, series.owners[rows[~is_move]], *moves[~is_move, 2:].T)
        if (is_plain := is_move & ~has_stops).any():
            results[is_plain] = weigh(moves[is_plain], schedule.held[firsts[is_plain]])
        is_poor = (results[:, 1] > _POOR) & bool(self._kernel.is_quick and self._kernel.waits)
        if (has_stops | is_poor).any():
            switches = schedule.switches(list(self._kernel.waits) * self._kernel.is_quick, values)
            for k in np.flatnonzero(is_move & (has_stops | is_poor)):
                found = self._leg_by_leg(values, firsts[k], rows[k], starts[k], ends[k], switches, firings)
                results[k] = found if has_stops[k] or found[1] < results[k, 1] else results[k]
        return self._total(results[:, 0], results[:, 1], cut_off(self.model, self.at_start(values))[1])

    def _leg_by_leg(
        self,
        values: Values,
        first: int,
        last: int,
        start: float,
        end: float,
        switches: tuple[np.ndarray, ...],
        firings: Firings | None,
    ) -> tuple[float, float]:
        """A move through the gaps of these rows."""
        series, schedule, legs, time = self.series, self.schedule, list[Leg](), self.series.since[first]
        for row in range(first, last + 1):
            stops = [(t, 1.0, 0.0) for t in switches[1][switches[0] == row]]
            if firings is not None:
                own = firings.rows == row
                stops += zip(firings.times[own], firings.matrices[own, 0, 0], firings.shifts[own, 0], strict=True)
            stops = [*sorted(stops), (series.times[row], 1.0, schedule.add[row, 0] * (row < last))]
            for until, factor, shift in stops:
                if until > time + 1e-12 * abs(time):
                    legs.append(Leg(time, until, schedule.held[row], factor, shift))
                elif legs:
                    legs[-1] = legs[-1]._replace(factor=factor * legs[-1].factor, shift=factor * legs[-1].shift + shift)
                else:
                    start = factor * start + shift
                time = until
        for k in reversed([k for k, leg in enumerate(legs[:-1]) if not leg.factor][-1:]):  # the past is then forgotten
            start, legs = legs[k].shift, legs[k + 1 :]
        if not legs or not (factor := legs[-1].factor):
            return -math.inf, 0.0
        weigh = partial(self._kernel.weigh, values=values, threads=self.threads)
        found, error = through_legs(self.model, values, legs, start, (end - legs[-1].shift) / factor, weigh)
        return found - math.log(abs(factor)), error

    def _total(self, logs: np.ndarray, errors: np.ndarray, doubts: tuple[str, ...]) -> Score:
        rows = self._moves.rows
        if (wrong := ~np.isfinite(logs)).any():
            cell = self.series.cell(rows[wrong.argmax()], 0)
            cause = "The model has no noise there, or the value is on a face or differs from x0"
            return Score(-math.inf, fault=f"{cell} has no density, from the value before it. {cause}")
        error, cell = float(errors.sum()), self.series.cell(rows[errors.argmax()], 0)
        size = f"by {error:.2g}" if error < math.inf else "by any amount"
        doubt = f"The log-likelihood may be off {size}: the density of {cell} is hard to solve for at these values."
        return Score(float(logs.sum()), error, doubts=doubts + (doubt,) * (not error <= _DOUBTFUL))

    def trace(self, values: Values, seed: int) -> Trace:
        """The state is known where it was seen. The rest comes from the moment equations, where they serve."""
        seen = self.series.values
        try:
            found = MomentFilter(self.model, self.series, 1).trace(values, seed)
        except UnsuitedError:
            found = Trace(*np.full((3, *seen.shape), np.nan))
        is_seen = ~np.isnan(seen)
        return Trace(np.where(is_seen, seen, found.means), np.where(is_seen, 0, found.deviations), found.residuals)

    def draw(self, cases: Sequence[Case], rows: range, generator: np.random.Generator) -> np.ndarray:
        """The state is known where it was seen. Each stretch of rows with no value is a bridge, or has a free end."""
        series, schedule, law = self.series, self.schedule, self.model.start[0]
        first, known = int(series.firsts[series.owners[rows[0]]]), series.values[: rows.stop, 0].copy()
        for row in first + np.flatnonzero(np.diff(series.times[first : rows.stop]) == 0)[::-1]:
            known[row] = known[row + 1] - schedule.add[row, 0] if np.isnan(known[row]) else known[row]
        found = np.repeat(known[rows, None, None], sum(case.paths for case in cases), axis=2)
        edges = first + np.flatnonzero(np.diff(np.isnan(known[first:]), prepend=False, append=False))
        for begin, end in (pair for pair in edges.reshape(-1, 2).tolist() if pair[1] > rows.start):
            if begin > first:
                start = np.full(len(cases), known[begin - 1] * schedule.keep[begin - 1, 0] + schedule.add[begin - 1, 0])
            else:
                assert law is not None
                start = np.array([evaluate(law.args[0], schedule.at(schedule.current[first], c.values)) for c in cases])
            arrive = partial(self._arrival, end=known[end]) if end < rows.stop else None
            paths, shown = bridge(self, cases, range(begin, end), start, arrive, generator), max(begin, rows.start)
            found[shown - rows.start : end - rows.start, 0] = paths[shown - begin :]
        return found

    def _arrival(self, values: Values, row: int, starts: np.ndarray, end: float) -> np.ndarray:
        """The log-density of the move through one row's gap, from each start."""
        series, firings = self.series, self.schedule.firings(values) if self.model.system.events else None
        if firings is not None and row in firings.rows:
            none = np.zeros(0, np.int64), np.zeros(0)
            return np.array([self._leg_by_leg(values, row, row, start, end, none, firings)[0] for start in starts])
        moves = np.stack(np.broadcast_arrays(series.since[row], series.times[row] - series.since[row], starts, end), 1)
        return self._kernel.weigh(moves, np.tile(self.schedule.held[row], (len(moves), 1)), values, self.threads)[:, 0]
