"""The target of `solve`: the law of every output, all along the run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from nsemgen.accuracy import messages, policy
from nsemgen.accuracy.cases import Case
from nsemgen.accuracy.comparing import Comparison, Difference, Frame, Standard, compare
from nsemgen.accuracy.coupled import Paths, Pilot
from nsemgen.accuracy.max_step import Limit, MaxStep
from nsemgen.accuracy.promise import Promise
from nsemgen.accuracy.refinement import Refinement
from nsemgen.accuracy.search import Price, Trial, cheapest_grid, halving_factor
from nsemgen.errors import percent
from nsemgen.kernels.abi.sections import MAIN
from nsemgen.symbolic.numeric import Values, evaluate

_LOOKED_AT = 2**12  # values of each state at which formulas are evaluated


class Look(NamedTuple):
    """At one sample of a trial. With a `failure`, there is nothing to weigh."""

    coarse: Paths
    fine: Paths
    found: Comparison
    spent: float  # on this trial so far
    failure: Trial | None

    @property
    def paths(self) -> int:
        """How many it has."""
        return self.fine.outputs.shape[-1]

    @property
    def work(self) -> float:
        """Of trying one."""
        return self.spent / max(self.paths, 8)


class Laws:
    """For steps that were given, or that have local tests: they pass unless an error over `limit` is shown."""

    def __init__(
        self, promise: Promise, max_step: MaxStep, pilot: Pilot, cases: Sequence[Case], standard: Standard, limit: float
    ) -> None:
        self.promise, self.max_step, self.pilot, self._cases = promise, max_step, pilot, cases
        self.standard, self.limit, self.budget, self.may_spare = standard, limit, policy.BUDGET, True
        self.cases, self.patience, self.most_first_paths = len(cases), policy.PATIENCE, policy.FIRST_PATHS
        self._scouts: dict[tuple[str, int], Paths] = {}

    @property
    def spent(self) -> float:
        """The work so far."""
        return self.pilot.spent

    def fits(self, refinement: Refinement) -> bool:
        """Whether such steps can be taken."""
        return refinement.fits(self.pilot.batch.grid)

    def enter(self, case: int) -> None:
        """Have the pilot run this case."""
        self.pilot.case = self._cases[case]

    def few_paths(self, most: int) -> int:
        """With no noise, no more than one for each set of values."""
        return most if self.promise.is_random else min(self.pilot.case.size, most)

    def first_paths(self, refinement: Refinement) -> int:
        """As many as a first look can afford; with no noise, one for each set of values."""
        affordable = 8 * 2 ** int(math.log2(max(policy.FIRST_LOOK / (3 * self.pilot.least_work(refinement)), 1)))
        return min(affordable, self.most_first_paths) if self.promise.is_random else self.pilot.case.size

    def priced(self, refinement: Refinement) -> Price:
        """The cheapest grid for these steps."""
        self.enter(0)
        if not self.may_spare or self.promise.scheme.leaps:
            return Price(refinement._replace(finer=1.0), 0.0)
        return cheapest_grid([self.pilot], refinement, self.few_paths(policy.PRICING_PATHS // 2))

    def attempt(self, refinement: Refinement, case: int, earlier: Trial | None) -> Trial:
        """Compare ever more paths, until the error is clearly over the limit or under it."""
        self.enter(case)
        limit, sizes = self.limit, [self.first_paths(refinement)]
        for look in self.looks(refinement, case, sizes):
            if look.failure:
                return look.failure
            sure, possible = look.found.sure, look.found.possible
            if sure and (sure.error - (limit - 1) * sure.noise > limit or sure.error > 2 * limit):
                # If it was dear to find, the next comparison could miss what is left.
                factor = halving_factor(sure.error, is_generous=look.spent > policy.PATIENCE / 4)
                return Trial(refinement, self.describe(sure, look), factor, look.work, sure.error)
            if (worst := possible.error + 2 * possible.noise) <= policy.ABOUT * limit or look.found.bound <= limit:
                break
            is_blind = look.found.noise > policy.UNSEEN * limit
            is_suspect = is_blind or self.is_suspect(look)
            is_wanted = is_suspect or (4 * look.spent < self.patience and 4 * look.paths <= policy.CALM_PATHS)
            if is_wanted and self.may_grow(look):
                sizes.append(4 * look.paths)
            elif is_blind:
                doubt = self.describe(possible._replace(error=worst), look)
                return Trial(refinement, f"the check cannot rule out that {doubt}", 0, look.work)
            elif (
                limit == 1
                and earlier is None
                and possible.kind == "mean"
                and possible.error > max(1, policy.LIKELY * possible.noise)
            ):
                return Trial(refinement, self.describe(possible, look), 2, look.work, possible.error)
        return Trial(refinement, bound=min(worst, look.found.bound))

    def is_suspect(self, look: Look) -> bool:
        """Whether an error looks real enough to earn more paths."""
        return look.found.suspicion > (policy.SUSPECT if look.spent < self.patience / 2 else policy.VERY_SUSPECT)

    def may_grow(self, look: Look) -> bool:
        """Whether memory and the budget allow four times as many paths."""
        room = max(policy.MOST_VALUES // look.fine.outputs[..., 0].size, 1024)
        is_affordable = self.spent + 3 * look.spent < self.budget
        return self.promise.is_random and 4 * look.paths <= min(policy.MOST_PATHS, room) and is_affordable

    def describe(self, difference: Difference, look: Look) -> str:
        """In words."""
        return messages.describe(difference, self.promise.names, look.coarse.grid.times().tolist())

    def looks(self, refinement: Refinement, case: int, sizes: list[int]) -> Iterator[Look]:
        """One for each of the sizes, which may grow meanwhile."""
        before, swing, is_trusted = self.spent, None, False
        for coarse, fine in self.pilot.pairs(refinement, sizes):
            fine.tally.troubles(self.promise.names, self.pilot.programs[refinement.program].layout.doubts)  # may raise
            found, failure = self._compare(refinement, coarse, fine, swing), None
            if found.sure_error > self.limit and swing is None and self.pilot.batch.grid.knots is None:
                found = self._compare(refinement, coarse, fine, swing := self._swing(refinement, sizes[-1]))
            work = (self.spent - before) / max(sizes[-1], 8)
            if fault := self._breakdown(coarse):
                is_shared = bool(self._breakdown(fine)) and (refinement.finer > 2 or fine.tally.nonfinite > 0)
                failure = Trial(refinement, fault, 0 if is_shared and self._splits(refinement) else 4, work)
            elif found.sure_error <= 2 * self.limit and not is_trusted:  # a plain error makes the better message
                failure = self._untrusted(refinement, case, coarse, fine, work)
                is_trusted = failure is None
            yield Look(coarse, fine, found, self.spent - before, failure)

    def _splits(self, refinement: Refinement) -> bool:
        return refinement.program == MAIN and self.promise.splits

    def _breakdown(self, run: Paths) -> str:
        """What keeps a run from being compared at all."""
        lost = ~np.isfinite(run.outputs[:, : len(self.promise.outputs.model.states)]).all(axis=(0, 1))
        if lost.mean() > self.promise.tolerance:
            return f"{percent(lost.mean())} of the paths stop being finite"
        if run.tally.is_unresolved and run.tally.unresolved is not None:
            return f"{self.promise.names[int(run.tally.unresolved.argmax())]} changes too fast to follow"
        return ""

    def _untrusted(self, refinement: Refinement, case: int, coarse: Paths, fine: Paths, work: float) -> Trial | None:
        """Two runs can agree on one wrong answer, if both pass over a feature, or blow up or collapse together."""
        limit = self.longest_step(refinement, fine, coarse.grid.h)
        if limit.step < coarse.grid.h:
            factor = limit.factor(coarse.grid.h, self._splits(refinement))
            return Trial(refinement, f"the steps are longer than {limit.cause}, {limit.step:.2g}", factor, work)
        if coarse.grid.knots is None or coarse.grid.h <= self._scout_step:
            return None
        ours, theirs = (run.outputs[-1] for run in (coarse, self.scout(refinement, case)))
        scale = np.maximum(ours.std(axis=-1), np.ptp(coarse.outputs.mean(axis=-1), axis=0))
        if self.promise.is_random:
            spread = np.maximum(ours.std(axis=-1), theirs.std(axis=-1))
            chance = policy.SCOUT_ERRORS * spread / theirs.shape[-1] ** 0.5
            gaps = np.abs(ours.mean(axis=-1) - theirs.mean(axis=-1)) - chance
        else:
            gaps = np.abs(ours[:, : theirs.shape[-1]] - theirs).max(axis=-1)
        if (gaps > self.promise.tolerance * scale + 1e-8 * np.abs(ours).max(axis=-1)).any():
            return Trial(refinement, "far shorter steps give other means", 2, work)
        return None

    @property
    def _scout_step(self) -> float:
        return (self.pilot.batch.grid.t1 - self.pilot.batch.grid.t0) / policy.DEFAULT_STEPS * (1 + 1e-9)

    def scout(self, refinement: Refinement, case: int) -> Paths:
        """A few paths of this program, with at least as many steps as a run whose h is left out."""
        parts = max(refinement.parts, math.ceil(self.pilot.batch.grid.h / self._scout_step))
        kept = self._scouts.get((refinement.program, case))
        if kept is None or kept.grid.h * parts > self.pilot.batch.grid.h * 1.001:
            kept = self.pilot.run(refinement._replace(parts=parts), self.few_paths(policy.PRICING_PATHS))
            self._scouts[refinement.program, case] = kept
        return kept

    def longest_step(self, refinement: Refinement, run: Paths, step: float) -> Limit:
        """That which the points of these paths allow, or `step` if that is shorter."""
        states = run.outputs[:, : len(self.promise.outputs.model.states)]
        if self.pilot.batch.layout.stops and run.work:
            states = np.where(run.outputs[:, -2:-1] > 0, np.nan, states)
        splits = refinement if self._splits(refinement) else None
        return min(
            self.max_step.limit(self._point(states, run), run.grid, step, splits, self.limit), self._history_limit
        )

    @cached_property
    def _history_limit(self) -> Limit:
        """A step that was given need only meet each feature of the history, since the check then sees the rest."""
        batch, tolerance = self.pilot.batch, self.limit**2 * self.promise.tolerance
        step = batch.history.longest_step(batch.grid.t0, batch.values, tolerance) if batch.history else math.inf
        return Limit(step, "the time in which the history changes")

    def scarce_driver(self, refinement: Refinement) -> str:
        """A species of a Langevin equation that stays under a few molecules, and drives one that does not; or ""."""
        self.enter(0)
        model, run = self.promise.outputs.model, self.pilot.run(refinement, policy.PRICING_PATHS)
        at = self._point(run.outputs, run)
        with np.errstate(all="ignore"):
            most = run.outputs.mean(axis=-1).max(axis=0) / self.promise.molecule(at)
        counts = [i for i, row in enumerate(model.noise) if row and model.faces_at(i)]
        driven = set().union(*(model.drift[i].free_symbols for i in counts if most[i] >= policy.FEW_MOLECULES))
        scarce = (model.states[i] for i in counts if 0 < most[i] < policy.FEW_MOLECULES)
        return next((x.name for x in scarce if x in driven), "")

    def _point(self, states: np.ndarray, run: Paths) -> Values:
        """Some of the paths, as values for the model's symbols."""
        model, paths = self.promise.outputs.model, min(states.shape[-1], max(_LOOKED_AT // len(states), 1))
        at = {x: states[:, i, :paths] for i, x in enumerate(model.states)} | {model.time: run.grid.times()[:, None]}
        return self.promise.system.at_rest(at | self._values(paths))

    def _values(self, paths: int) -> dict[sp.Symbol, np.ndarray]:
        table = self.pilot.case.rows(np.arange(paths) % self.pilot.case.size).values
        return dict(
            zip(self.promise.outputs.parameters.values(), table[0] if len(table) == 1 else table.T, strict=False)
        )

    def _swing(self, refinement: Refinement, paths: int) -> np.ndarray:
        """How far the outputs move between the times, which may all fall on one phase of a wave."""
        between = self.pilot.between_times(refinement.further(), min(paths, 64) if self.promise.is_random else paths)
        return np.nan_to_num(
            np.ptp(between.mean(axis=-1, keepdims=True) if self.promise.is_random else between, axis=0)
        )

    def _compare(
        self, refinement: Refinement, coarse_run: Paths, fine_run: Paths, swing: np.ndarray | None
    ) -> Comparison:
        coarse, fine, grid = coarse_run.outputs, fine_run.outputs, coarse_run.grid
        times, outputs, paths = fine.shape
        # What is not finite gets a warning of its own from the run.
        is_finite = np.isfinite(coarse) & np.isfinite(fine)
        if not is_finite.all():
            typical = np.take_along_axis(np.where(is_finite, fine, 0), is_finite.argmax(axis=-1)[..., None], -1)
            coarse, fine = (np.where(is_finite, x, typical) for x in (coarse, fine))
        values, width = self._values(paths), 1 if self.promise.is_random else paths
        bounds, least = np.full((2, outputs, width), np.nan), np.zeros((times, outputs, width))
        for i, pair in enumerate(self.promise.outputs.model.float_bounds):
            for side, bound in enumerate(pair):
                bounds[side, i] = np.mean(evaluate(bound, values)) if width == 1 else evaluate(bound, values)
        with np.errstate(all="ignore"):
            for i, scale in self.promise.natural_scales(self._point(fine, fine_run), grid.t1 - grid.t0).items():
                least[:, i] = scale[:, None]
        if self.promise.scheme.leaps and self.pilot.batch.layout.stops:  # whether a path has stopped is a count too
            least[:, -2] = policy.LEAST_COUNT
        swing = np.broadcast_to(0.0 if swing is None else swing, (outputs, width))
        if refinement.program != MAIN and (exact := self.promise.exact_states):
            coarse = coarse.copy()
            coarse[:, exact] = fine[:, exact]
        frame = Frame(bounds[0].ravel(), bounds[1].ravel(), swing.ravel(), least[1:].reshape(times - 1, -1))
        # A model that is dear to run cannot afford so many paths.
        affordable = self.patience / (3 * coarse_run.work_per_path)
        is_enough = paths >= min(policy.MOLECULE_PATHS, max(affordable / 4, policy.FIRST_PATHS))
        standard = self.standard._replace(has_molecules=self.standard.has_molecules and is_enough)
        if grid.knots is not None:  # only the saved times are read. The later means guard against a lucky agreement
            is_saved = np.isclose(grid.times()[:, None], self.pilot.batch.grid.times(), 1e-12, 0).any(axis=1)[1:]
            is_late = grid.times()[1:] > (grid.t0 + grid.t1) / 2
            is_saved[-1] = True
            is_read = is_saved | (is_late & (refinement.program == MAIN))  # with no bound to meet, it needs the power
            standard = standard._replace(mean_at=is_saved | is_late, law_at=is_read)
        self.pilot.spent += policy.COMPARING * outputs * paths * (times if grid.knots is None else 1 + is_read.sum())
        if self.promise.is_random:
            return compare(coarse, fine, frame, standard)
        found = compare(coarse.reshape(times, -1, 1), fine.reshape(times, -1, 1), frame, standard)
        sure = None if found.sure is None else found.sure._replace(output=found.sure.output // paths)
        return found._replace(sure=sure, possible=found.possible._replace(output=found.possible.output // paths))
