"""Choose the program and the steps of a run whose h was left out; or judge the h that was given."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nsemgen.accuracy import messages, policy
from nsemgen.accuracy.coupled import Pilot
from nsemgen.accuracy.fixed_grids import ProvenLaws
from nsemgen.accuracy.laws import Laws
from nsemgen.accuracy.long_runs import telling_start
from nsemgen.accuracy.max_step import MaxStep
from nsemgen.accuracy.promise import Promise
from nsemgen.accuracy.refinement import Refinement
from nsemgen.accuracy.search import Candidate, cheapest_passing
from nsemgen.codegen.programs import Programs
from nsemgen.ensemble.batch import Batch, step_nanoseconds
from nsemgen.ensemble.progress import Progress
from nsemgen.errors import ModelError
from nsemgen.kernels.abi.sections import CHEAP, MAIN
from nsemgen.model.outputs import Outputs
from nsemgen.schemes.base import Scheme


class Verdict(NamedTuple):
    """The steps to take, and a warning if even those are in doubt. `aside` is one about the model itself."""

    refinement: Refinement = Refinement()
    warning: str = ""
    aside: str = ""


class Controller:
    """For the runs of one solver. It remembers its verdicts, which depend on no seed and no number of paths."""

    def __init__(self, scheme: Scheme, outputs: Outputs, programs: Programs, only_jumps: bool) -> None:
        self.scheme, self.programs, self.only_jumps = scheme, programs, only_jumps
        self.promise = Promise(scheme, outputs)
        self.max_step = MaxStep(outputs, self.promise.tolerance, scheme.leaps)
        self._verdicts: dict[bytes, Verdict] = {}

    @cached_property
    def is_exact_in_law(self) -> bool:
        """Whether a step of any length has the true law."""
        outputs = self.promise.outputs
        has_more = outputs.stop is not None or outputs.tracked or self.scheme.system.source
        return self.only_jumps or (not has_more and self.scheme.is_exact_in_law())

    @cached_property
    def _has_alternatives(self) -> bool:
        return CHEAP in self.scheme.alternatives() and not self.is_exact_in_law

    def first_program(self, lands_on_saves: bool = False) -> str:
        """The one that a run tries first if it may choose its steps.

        A model with no noise mostly has one path, on which Heun's step would save nothing but accuracy. So it takes
        that only when it asks for the fewest steps.
        """
        return CHEAP if self._has_alternatives and (self.promise.is_random or lands_on_saves) else MAIN

    def choose(self, batch: Batch, threads: int | None, progress: bool | None) -> Verdict:
        """The cheapest steps that pass."""
        return self._remembered(self._choose, batch, threads, progress)

    def judge(self, batch: Batch, threads: int | None, progress: bool | None) -> Verdict:
        """A warning if the batch's steps miss by over twice the tolerance, with an h that would do."""
        return self._remembered(self._judge, batch, threads, progress)

    def guess(self, batch: Batch, threads: int | None, progress: bool | None) -> Verdict:
        """With no check, steps that split; but a large model is spared that code if a few paths show no need of it."""
        is_large = self.first_program() == CHEAP and self.programs[CHEAP].layout.cost > policy.LARGE_MODEL
        return self._remembered(self._guess, batch, threads, progress) if is_large else Verdict()

    def coarsest(self, batch: Batch) -> Refinement:
        """The steps from which comparing may start: the cheapest grid, but none longer than may be trusted."""
        laws, refinement = self._laws(Laws, Pilot(batch, self.programs)), Refinement()
        while not self.is_exact_in_law:
            refinement = laws.priced(refinement).refinement
            run = laws.pilot.run(refinement, laws.first_paths(refinement))
            factor = laws.longest_step(refinement, run, run.grid.h).factor(run.grid.h, True)
            if factor == 1 or not laws.fits(refinement.further(factor)):
                break
            refinement = refinement._replace(parts=int(refinement.parts * factor))
        return refinement

    def _remembered(
        self, decide: Callable[[Pilot], Verdict], batch: Batch, threads: int | None, progress: bool | None
    ) -> Verdict:
        if self.is_exact_in_law:
            return Verdict()
        grid, digest = batch.grid, hashlib.blake2b()
        facts = decide.__name__, grid.t0, grid.t1, grid.h, grid.steps_before > 0, len(batch.starts), batch.is_mixture
        digest.update(repr(facts).encode())
        for array in (batch.starts, batch.values, batch.stop_times, None if grid.knots is None else grid.save_at):
            digest.update(b"|" if array is None else array.data)
        if batch.history is not None:
            digest.update(pickle.dumps(batch.history.formulas))
            digest.update(b"".join(np.ascontiguousarray(array).data for array in batch.history.record or ()))
        if (found := self._verdicts.get(key := digest.digest())) is None:
            with Progress(int(policy.BUDGET), progress, "Checking the steps", is_aside=True) as report:
                try:
                    found = decide(pilot := Pilot(batch, self.programs, threads, report, self.promise.is_random))
                    found = found._replace(aside=self._aside(pilot, found))
                except ModelError as error:  # a path of the pilot met what the run's own may not
                    found = Verdict(warning=f"The run could not be checked. {error}")
            if len(self._verdicts) >= policy.REMEMBERED:
                self._verdicts.clear()
            self._verdicts[key] = found
        return found

    def _aside(self, pilot: Pilot, verdict: Verdict) -> str:
        if not self.promise.is_langevin or verdict.warning or not (laws := self._laws(Laws, pilot)).cases:
            return ""
        name = laws.scarce_driver(verdict.refinement)
        return name and messages.too_few_molecules(name)

    def _laws(self, kind: type[Laws], pilot: Pilot, is_given: bool = False) -> Laws:
        promise = self.promise
        standard, limit = (promise.for_given_step, policy.GIVEN_SLACK) if is_given else (promise.for_chosen_step, 1)
        return kind(promise, self.max_step, pilot, pilot.cases(len(promise.outputs.parameters)), standard, limit)

    def _choose(self, pilot: Pilot) -> Verdict:
        laws, grid = self._laws(ProvenLaws, pilot), pilot.batch.grid
        if not laws.cases:  # every path has stopped
            return Verdict()
        candidates = [Candidate(Refinement(math.ceil(policy.FEWEST_SPLIT_STEPS / grid.steps)), policy.BUDGET)]
        if self.first_program(grid.knots is not None) == CHEAP:
            each = policy.SPLITTING_COST * step_nanoseconds(self.programs[CHEAP].layout)
            candidates[0].work = max(grid.steps, policy.DEFAULT_STEPS) * each
            candidates.insert(0, Candidate(Refinement(program=CHEAP), policy.FIXED_GRID_BUDGET))
        found = cheapest_passing(laws, candidates)
        warning = found.fault and messages.not_short_enough(found.fault, grid.h / found.refinement.parts)
        return Verdict(found.refinement, warning)

    def _guess(self, pilot: Pilot) -> Verdict:
        laws, cheap = self._laws(Laws, pilot), Refinement(program=CHEAP)
        laws.standard = laws.standard._replace(is_normal=True)  # so few paths say nothing of a shape
        for case in range(laws.cases):
            laws.enter(case)
            look = next(laws.looks(cheap, case, [laws.few_paths(policy.PRICING_PATHS)]))
            if look.failure or look.found.bound > policy.UNSEEN or look.found.sure_error > 1:
                return Verdict()
        return Verdict(cheap)

    def _judge(self, pilot: Pilot) -> Verdict:
        h, whole = pilot.batch.grid.h, self._laws(Laws, pilot, is_given=True)
        laws = telling_start(whole, lambda pilot: self._laws(Laws, pilot, is_given=True))
        grid = laws.pilot.batch.grid
        if 3 * laws.pilot.least_work(Refinement()) > policy.BUDGET or not laws.fits(Refinement(2)):
            return Verdict(warning=messages.TOO_MANY_STEPS)
        is_settled = grid.times()[1:] > grid.t0 + (policy.FIRST_STEPS - 0.5) * grid.h
        is_settled[-1] = True
        laws.standard = laws.standard._replace(law_at=is_settled)
        trials = ((case, laws.attempt(Refinement(), case, None)) for case in range(laws.cases))
        if (failed := next(((case, trial) for case, trial in trials if trial.fault), None)) is None:
            return Verdict()
        laws.limit, laws.budget, laws.may_spare = 1, laws.spent + policy.ADVICE, False
        start = Refinement(math.ceil(max(failed[1].factor, 2)))
        last = cheapest_passing(laws, [Candidate(start, laws.budget, case=failed[0])])
        better = h / last.refinement.parts / (last.factor or 1)
        return Verdict(warning=messages.too_long(failed[1].fault, h, better, not last.fault, self.scheme.finds_step()))
