"""Choose how far to refine a run whose h was left out; or judge the h that was given."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nsemgen.ensemble.batch import Batch
from nsemgen.ensemble.progress import Progress
from nsemgen.errors import ModelError, percent
from nsemgen.ir.step import DEFAULT_TOLERANCE
from nsemgen.model.rules import SOFT
from nsemgen.schemes.base import Scheme
from nsemgen.solver.outputs import Outputs
from nsemgen.solver.verifying.comparing import Comparison, Difference, Standard, compare
from nsemgen.solver.verifying.floor import Floor, Limit
from nsemgen.solver.verifying.pilot import Case, Paths, Pilot, cases_of
from nsemgen.solver.verifying.refinement import Columns, Refinement
from nsemgen.symbolic.calculus import JUMPING, has_steady_slope
from nsemgen.symbolic.numeric import Values, evaluate

# Work, in nanoseconds of one core: for a whole check; for a first look; to settle a doubt; to find an h to offer.
BUDGET, _FIRST_LOOK, _PATIENCE, _ADVICE = 6e10, 5e7, 3e9, 6e9
_HOPELESS_PATH = 1e7  # a refinement that did not help is not kept if one path of it costs more than this
_TRIAL_PATHS, _FIRST_PATHS, _CALM_PATHS, _MOST_PATHS, _MOST_VALUES = 16, 256, 2**14, 2**17, 2**24
_ABOUT, _UNSEEN = 1.5, 6  # tolerances: what an error may just be; the most noise that a check may end with
_SUSPECT, _VERY_SUSPECT = -0.2, 0.2  # chance passes the first about half the time; a dear second look needs more
_COMPARING = 30  # nanoseconds for each value
# The blur, in tolerances, the least scale and the least chance of a `Standard`. Next to a face that paths reach, finer
# detail of a law comes only with far shorter steps, so a step that was given is spared it.
_FOR_CHOSEN_STEP, _FOR_GIVEN_STEP = (3, 1e-9, 0.2), (15, 1e-3, 0.6)
_FIRST_STEPS = 8  # from a point, a law takes some steps to get its shape, however short they are
_REMEMBERED = 256


class Verdict(NamedTuple):
    """The steps to take, and a warning if even those are in doubt."""

    refinement: Refinement = Refinement()
    warning: str = ""


class _Trial(NamedTuple):
    """Of one refinement. With no `fault` it has passed; else `halvings` more might do, and cost `work` to try."""

    fault: str = ""
    halvings: int = 0
    work: float = 0.0
    error: float = math.inf


class Verifier:
    """Checks the runs of one solver."""

    def __init__(self, scheme: Scheme, outputs: Outputs, columns: Columns, is_exact: bool) -> None:
        self.scheme, self.outputs, self.columns = scheme, outputs, columns
        self.system, self._only_jumps = scheme.system.source or scheme.system, is_exact
        self.names = [*(x.name for x in outputs.model.states), *outputs.observe]
        self.tolerance = getattr(scheme, "tolerance", DEFAULT_TOLERANCE)
        self.is_random = bool(any(self.system.noise) or self.system.jumps or self.system.marks)
        self.floor = Floor(outputs.model)
        self._verdicts: dict[bytes, Verdict] = {}

    @cached_property
    def is_exact_in_law(self) -> bool:
        """Whether a step of any length has the true law."""
        has_more = self.outputs.stop is not None or self.outputs.tracked or self.scheme.system.source
        return self._only_jumps or (not has_more and self.scheme.is_exact_in_law())

    @cached_property
    def _is_normal(self) -> bool:
        """Whether the model is linear with additive noise, and nothing but its states is read."""
        system, states = self.system, set(self.system.states)
        if self.outputs.observe or self.outputs.stop is not None or system.faces or system.transitions:
            return False
        is_additive = all(g.free_symbols.isdisjoint(states) for sizes in system.noise_sizes for g in sizes)
        return is_additive and all(
            has_steady_slope(f, x, states) for f in system.drift for x in f.free_symbols & states
        )

    def standard(self, blur: float, least_scale: float, least_chance: float) -> Standard:
        """A run's error is twice its difference from one with half the steps at the order 1, and 3.4 times at ½."""
        system = self.system
        jumps = (node for sizes in system.noise_sizes for g in sizes for node in g.atoms(*JUMPING))
        is_slow = self.scheme.weak_order < 1 or any(node.free_symbols & set(system.states) for node in jumps)
        if SOFT in system.rules.values():  # the rule says only roughly what the law is next to its face
            least_chance = 1.0
        growth = 3.4 if is_slow else 2.0
        return Standard(self.tolerance, growth, blur * self.tolerance, least_scale, least_chance, self._is_normal)

    def standard_for_given_step(self) -> Standard:
        """A state that sets the noise of another, such as a variance, is judged mostly by what it does to that one."""
        standard, states = self.standard(*_FOR_GIVEN_STEP), self.system.states
        uses = [
            set().union(*(g.free_symbols for g in sizes)) - {x}
            for x, sizes in zip(states, self.system.noise_sizes, strict=True)
        ]
        drivers = tuple(
            i for i, x in enumerate(states[: len(self.outputs.model.states)]) if any(x in each for each in uses)
        )
        for face in self.system.faces:  # and one that feeds another is spared the small chances next to its face
            if any(
                f.has(face.state) for i, f in enumerate(self.system.drift) if i != face.index and self.system.noise[i]
            ):
                standard = standard._replace(least_chance=1.0)
        return standard._replace(blur=4 * standard.blur, least_chance=1.0, drivers=drivers) if drivers else standard

    def verdict(self, batch: Batch, may_refine: bool, threads: int | None, progress: bool | None) -> Verdict:
        """It depends on the grid's ends and step, the starts and the values, and on nothing else of the batch."""
        if self.is_exact_in_law:
            return Verdict()
        grid, digest = batch.grid, hashlib.blake2b()
        digest.update(repr((grid.t0, grid.t1, grid.h, grid.steps_before > 0, may_refine, len(batch.starts))).encode())
        for array in (batch.starts, batch.values, batch.stop_times):
            digest.update(b"" if array is None else array.data)
        if (found := self._verdicts.get(key := digest.digest())) is None:
            with Progress(int(BUDGET), None if progress else progress, " of the check") as report:
                check = _Check(self, Pilot(batch, self.columns, threads, report, self.is_random))
                cases = cases_of(batch, len(self.outputs.parameters), self.is_random)
                try:
                    found = check.choose(cases) if may_refine else check.judge(cases)
                except ModelError as error:  # a path of the pilot met what the run's own may not
                    found = Verdict(warning=f"The run could not be checked. {error}")
            if len(self._verdicts) >= _REMEMBERED:
                self._verdicts.clear()
            self._verdicts[key] = found
        return found

    def first_steps(self, batch: Batch) -> Refinement:
        """The refinement from which to start comparing: the cheapest grid, but none that passes over a feature."""
        check, refinement = _Check(self, Pilot(batch, self.columns, 1, lambda done: None)), Refinement()
        while not self.is_exact_in_law:
            refinement, _ = check.pilot.cheapest_grid(refinement, check.trial_paths)
            paths = check.pilot.run(refinement, 0, check.first_paths(refinement))
            halvings = check.under_floor(paths, refinement)[0]
            if not halvings or not (finer := refinement._replace(grid=refinement.grid + halvings)).fits(batch.grid):
                break
            refinement = finer
        return refinement


@dataclass
class _Check:
    verifier: Verifier
    pilot: Pilot
    budget: float = 0.0
    swings: tuple[Case | None, np.ndarray | float] = None, 0.0  # how far a case's outputs move between the times

    @property
    def trial_paths(self) -> int:
        return _TRIAL_PATHS if self.verifier.is_random else min(self.pilot.case.size, _TRIAL_PATHS)

    def first_paths(self, refinement: Refinement) -> int:
        """As many as a first look can afford; with no noise, one for each set of values."""
        affordable = 8 * 2 ** int(math.log2(max(_FIRST_LOOK / (3 * self.pilot.least_work(refinement)), 1)))
        return min(affordable, _FIRST_PATHS) if self.verifier.is_random else self.pilot.case.size

    def choose(self, cases: list[Case]) -> Verdict:
        """Refine until every case passes."""
        verifier, pilot, refinement, self.budget = self.verifier, self.pilot, Refinement(), BUDGET
        standard = verifier.standard(*_FOR_CHOSEN_STEP)
        for k, pilot.case in enumerate(cases):
            if k == 0:
                refinement, _ = pilot.cheapest_grid(refinement, self.trial_paths)
            refinement, trial = self._refined(refinement, standard, 1, splits=True)
            if trial.fault:
                h = pilot.batch.grid.h / 2**refinement.grid
                return Verdict(
                    refinement,
                    f"The steps could not be made short enough: {trial.fault}. Shorten t_span, raise tolerance, or "
                    f"pass an h under {h:.2g} with verify=False. A chaotic path can be right only in its statistics.",
                )
        return Verdict(refinement)

    def judge(self, cases: list[Case]) -> Verdict:
        """Warn if any case misses by over twice the tolerance, and find an h that would do."""
        verifier, pilot, self.budget = self.verifier, self.pilot, BUDGET
        grid = pilot.batch.grid
        settled = min(int(np.searchsorted(pilot.times, grid.t0 + (_FIRST_STEPS - 0.5) * grid.h)), len(pilot.times) - 1)
        standard = verifier.standard_for_given_step()._replace(settled=settled)
        h, cases_left = pilot.batch.grid.h, iter(cases)
        if 3 * pilot.least_work(Refinement()) > BUDGET or not Refinement(1).fits(pilot.batch.grid):
            return Verdict(warning="The run has too many steps to be checked. Pass verify=False to do without.")
        for pilot.case in cases_left:
            if (first := self._try(Refinement(), standard, 2)).fault:
                break
        else:
            return Verdict()
        self.budget, needed = pilot.spent + _ADVICE, Refinement(max(first.halvings, 1))
        for case in [pilot.case, *cases_left]:
            pilot.case = case
            needed, last = self._refined(needed, standard, 1, splits=False)
            if last.fault:
                needed = needed.further(last.halvings)
                break
        advice = f"h = {_rounded_down(h / 2**needed.grid):g} {'might' if last.fault else 'would'} do"
        choice = "; or leave h out" if "adapt" in verifier.scheme.options else ""
        return Verdict(warning=f"With h = {h:g}, {first.fault}. {advice}{choice}.")

    def _refined(self, start: Refinement, standard: Standard, limit: float, splits: bool) -> tuple[Refinement, _Trial]:
        """The first refinement from this one on that passes; or else the best that the budget allows."""
        pilot, refinement = self.pilot, start
        best = start, _Trial()
        while (trial := self._try(refinement, standard, limit)).fault:
            if not best[1].fault or trial.error < 0.7 * best[1].error or trial.work < _HOPELESS_PATH:
                best = refinement, trial
            following = refinement.further(trial.halvings)
            is_dear = pilot.spent + 8 * trial.work * 2**trial.halvings > self.budget
            if not trial.halvings or is_dear or not following.further().fits(pilot.batch.grid):
                return best
            refinement = pilot.cheapest_grid(following, self.trial_paths)[0] if splits else Refinement(following.grid)
        return refinement, trial

    def _try(self, refinement: Refinement, standard: Standard, limit: float) -> _Trial:
        """Compare ever more paths, until the error is clearly over `limit` tolerances or under."""
        pilot, before = self.pilot, self.pilot.spent
        sizes = [self.first_paths(refinement)]
        for coarse, fine in pilot.pairs(refinement, sizes):
            paths, spent = sizes[-1], pilot.spent - before
            work = spent / max(paths, 8)
            if fault := self._breakdown(coarse, fine):
                is_shared = bool(self._breakdown(fine, fine)) and (refinement.splits > 1 or fine.tally.nonfinite > 0)
                return _Trial(fault, 0 if is_shared else 2, work)
            found = self._compare(coarse.outputs, fine.outputs, standard)
            if found.sure and found.sure.error > limit and self.swings[0] is not pilot.case:
                between = pilot.between_times(
                    refinement.further(), min(paths, 64) if self.verifier.is_random else paths
                )
                self.swings = (
                    pilot.case,
                    np.ptp(between.mean(axis=-1, keepdims=True) if self.verifier.is_random else between, axis=0),
                )
                found = self._compare(coarse.outputs, fine.outputs, standard)
            sure, possible = found.sure, found.possible
            if sure and sure.error - (limit - 1) * sure.noise > limit:
                return _Trial(self._describe(sure), _halvings(sure.error, spent), work, sure.error)
            if (floor := self.under_floor(fine, refinement))[0]:
                return _Trial(f"the steps are longer than {floor[1].cause}, {floor[1].step:.2g}", floor[0], work)
            if (worst := possible.error + 2 * possible.noise) <= _ABOUT * limit:
                break
            is_blind = found.noise > _UNSEEN * limit
            spent = pilot.spent - before
            is_suspect = is_blind or found.suspicion > (_SUSPECT if spent < _PATIENCE / 2 else _VERY_SUSPECT)
            room = _MOST_VALUES // fine.outputs[..., 0].size
            if 4 * paths <= min(_MOST_PATHS if is_suspect else _CALM_PATHS, max(room, 1024)) and (
                pilot.spent + 3 * spent < self.budget and (is_suspect or 4 * spent < _PATIENCE)
            ):
                sizes.append(4 * paths)
            elif is_blind:
                return _Trial(
                    f"the check cannot rule out that {self._describe(possible._replace(error=worst))}", 0, work
                )
        return _Trial()

    def _breakdown(self, coarse: Paths, fine: Paths) -> str:
        """What keeps the coarser run from being compared at all."""
        lost = ~np.isfinite(coarse.outputs[:, : len(self.verifier.system.states)]).all(axis=(0, 1))
        if lost.mean() > self.verifier.tolerance:
            return f"{percent(lost.mean())} of the paths stop being finite"
        if coarse.tally.is_unresolved and coarse.tally.unresolved is not None:
            return f"{self.verifier.names[int(coarse.tally.unresolved.argmax())]} changes too fast to follow"
        return ""

    def _values(self, paths: int) -> Values:
        table = self.pilot.case.rows(np.arange(paths) % self.pilot.case.size).values
        columns = table[0] if len(table) == 1 else table.T
        return dict(zip(self.verifier.outputs.parameters.values(), columns, strict=False))

    def _compare(self, coarse: np.ndarray, fine: np.ndarray, standard: Standard) -> Comparison:
        times, outputs, paths = fine.shape
        frame, values = np.full((3, outputs, paths), np.nan), self._values(paths)
        frame[2] = self.swings[1] if self.swings[0] is self.pilot.case else 0
        self.pilot.spent += _COMPARING * fine.size
        for i, pair in enumerate(self.verifier.outputs.model.float_bounds):
            frame[0, i], frame[1, i] = (evaluate(bound, values) for bound in pair)
        # What is not finite gets a warning of its own from the run.
        is_finite = np.isfinite(coarse) & np.isfinite(fine)
        if not is_finite.all():
            typical = np.take_along_axis(np.where(is_finite, fine, 0), is_finite.argmax(axis=-1)[..., None], -1)
            coarse, fine = (np.where(is_finite, x, typical) for x in (coarse, fine))
        if self.verifier.is_random:
            return compare(coarse, fine, frame.mean(axis=-1), standard)
        found = compare(coarse.reshape(times, -1, 1), fine.reshape(times, -1, 1), frame.reshape(3, -1), standard)
        sure = None if found.sure is None else found.sure._replace(output=found.sure.output // paths)
        return found._replace(sure=sure, possible=found.possible._replace(output=found.possible.output // paths))

    def under_floor(self, run: Paths, refinement: Refinement) -> tuple[int, Limit]:
        """How many more halvings the fastest thing that these paths met asks for, and what that is."""
        pilot, step = self.pilot, self.pilot.batch.grid.h / 2**refinement.grid
        values = self._values(run.outputs.shape[-1])
        limit = self.verifier.floor.limit(run.outputs, pilot.times, values, step, self.verifier.tolerance)
        return math.ceil(math.log2(step / max(limit.step, step * 2.0**-40))), limit

    def _describe(self, difference: Difference) -> str:
        names = [*self.verifier.names, "the share that has stopped", "the stop time"]
        name, size = names[difference.output], difference.error * difference.allowed
        place = f"at t = {self.pilot.times[difference.time]:.6g}"
        if difference.kind == "shape":
            return f"probabilities of {name} {place} are off by about {min(size, 1):.2g}"
        amount = f"about {percent(size)}" if size < 10 else "over 1,000%"
        return f"the {difference.kind} of {name} {place} is off by {amount} of its scale"


def _halvings(error: float, spent: float) -> int:
    """To cure an error. If it was dear to find, the next comparison could miss what is left, so they are generous."""
    error = min(error, 1e9)
    return min(max(1, math.ceil(math.log(error, 3)) if spent > _PATIENCE / 4 else round(math.log(error, 4))), 3)


def _rounded_down(h: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(h)) - 1)
    return math.floor(h / unit) * unit
