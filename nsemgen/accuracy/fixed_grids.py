"""The same target, with the cheap programs among the candidates. They must be shown to be right."""

from __future__ import annotations

import math

from nsemgen.accuracy import policy
from nsemgen.accuracy.comparing import Difference
from nsemgen.accuracy.coupled import Paths
from nsemgen.accuracy.laws import Laws, Look
from nsemgen.accuracy.promise import growth_at
from nsemgen.accuracy.refinement import Refinement
from nsemgen.accuracy.search import Price, Trial, cheapest_grid
from nsemgen.ensemble.batch import step_nanoseconds
from nsemgen.kernels.abi.sections import CHEAP, FIXED, MAIN

_FEW_FALLBACKS = 0.05  # as a share of the steps: with no more, they cost little, and leave the order as it is
_SPLITTING_HANDICAP = 1.5  # its check is both dearer and less sure, so it must promise a clear gain


class ProvenLaws(Laws):
    """A fixed grid passes when a bound on its error is allowed. The bound may be carried from a coarser grid."""

    _has_begun = False

    def priced(self, refinement: Refinement) -> Price:
        """Heun's step; or the matched one, where so many paths are near a face that it costs less."""
        if refinement.program == MAIN:
            price = super().priced(self._unless_stiff(refinement))
            return price._replace(work=_SPLITTING_HANDICAP * price.work)
        self.enter(0)
        pilot, cheap = self.pilot, refinement._replace(program=CHEAP)
        if 3 * pilot.least_work(cheap) > policy.FIXED_GRID_BUDGET or not self.fits(cheap.further()):
            return Price(refinement, math.inf)
        # The rates at the start come first, so that a stiff model need not run this program at all.
        run = self.scout(cheap, 0) if self._has_begun else pilot.at_rest(self.few_paths(policy.PRICING_PATHS))
        self._has_begun, step = True, pilot.batch.grid.h / cheap.parts
        factor = self.longest_step(cheap, run, step).factor(step, by_halving=False)
        if factor > 1 or not run.work:
            cheap = cheap.further(min(factor, policy.LARGEST_FACTOR) if run.work else factor)
            steps = pilot.batch.grid.refined(cheap.parts).steps if self.fits(cheap) else math.inf
            return Price(cheap, steps * step_nanoseconds(pilot.programs[CHEAP].layout), is_final=False)
        if run.grid.h < step * 0.999:
            run = pilot.run(cheap, self.few_paths(policy.PRICING_PATHS))
        if run.tally.extra_steps > _FEW_FALLBACKS * run.tally.live_steps:  # near a barrier, even this program splits
            cheap = cheapest_grid([pilot], cheap, self.few_paths(policy.PRICING_PATHS)).refinement
            run = pilot.run(cheap, self.few_paths(policy.PRICING_PATHS))
        options = [(run.work_per_path, cheap)]
        if _fallback_share(run) > _FEW_FALLBACKS:
            each = (run.tally.live_steps + run.tally.extra_steps) / run.tally.paths
            options.append((each * step_nanoseconds(pilot.programs[FIXED].layout), cheap._replace(program=FIXED)))
            least = each * step_nanoseconds(pilot.programs[CHEAP].layout)
            while _fallback_share(run) > _FEW_FALLBACKS:  # shorter steps stay further from a face, in their own units
                finer = cheap.further(1.5)
                if (least := least * finer.parts / cheap.parts) > min(options)[0]:
                    break
                cheap, run = finer, pilot.run(finer, self.few_paths(policy.PRICING_PATHS))
                options.append((run.work_per_path, cheap))
        work, chosen = min(options)
        return Price(chosen, work)

    def _unless_stiff(self, refinement: Refinement) -> Refinement:
        """The local tests are made for the default grid. Only stiff steps gain from a coarser one."""
        self.enter(0)
        parts = math.ceil(self.pilot.batch.grid.h / self._scout_step)
        if refinement.parts >= parts or refinement.finer > 1 or not self.promise.splits:
            return refinement
        may_be_stiff = self.pilot.programs[MAIN].layout.rows.stiffness.size
        is_stiff = (
            may_be_stiff
            and self.scout(refinement, 0).tally.implicit_steps > self.few_paths(policy.PRICING_PATHS) * parts
        )
        return refinement if is_stiff else refinement._replace(parts=parts)

    def attempt(self, refinement: Refinement, case: int, earlier: Trial | None) -> Trial:
        """Take more paths only while that promises to save a typical run more than it costs."""
        if refinement.program == MAIN:
            return super().attempt(refinement, case, earlier)
        self.enter(case)
        sizes, earlier = [self.first_paths(refinement)], earlier or Trial(refinement)
        ratio = refinement.parts / earlier.refinement.parts
        for look in self.looks(refinement, case, sizes):
            if look.failure:
                return look.failure
            sure, seen = look.found.sure, _seen_order(earlier, look.found.sure, ratio)
            order, error = self._order(refinement, look, seen), sure.error if sure else 0.0
            growth = growth_at(order) / self.standard.growth
            bound, error = growth * look.found.bound, growth * error
            is_carried = earlier.bound <= ratio**order and not (sure and error - sure.noise > 1)
            is_suspect = is_carried and self.is_suspect(look) and self.may_grow(look)
            if bound <= 1 or (is_carried and not is_suspect):
                return Trial(refinement, bound=min(bound, 1))
            # With four times the paths, half of what is not sure would go.
            sharper = max((bound + error) / 2, 1)
            saving = policy.TYPICAL_PATHS * look.coarse.work_per_path * (bound ** (1 / order) - sharper ** (1 / order))
            is_clear = error > policy.LARGEST_CARRIED_ERROR
            is_worth_more = 3 * look.spent < min(saving, self.patience) and self.may_grow(look)
            if not is_suspect and (is_clear or not is_worth_more):
                break
            sizes.append(4 * look.paths)
        # Near the longest step that may be trusted, errors follow no order.
        fault, step = self.describe(sure if sure and error > 1 else look.found.possible, look), 2 * look.coarse.grid.h
        is_orderly = self.longest_step(refinement, look.fine, step).step >= step
        if is_clear:  # it will be measured again, so the next steps may count on a good order
            factor, bound = (error / policy.AIM) ** (1 / (2 if math.isnan(seen) else max(seen, 1.5))), math.inf
        elif bound > policy.LARGEST_CARRIED or not is_orderly:
            factor, bound = min(bound ** (1 / order), 2), math.inf
        else:
            factor = bound ** (1 / order)
        factor = min(factor, policy.LARGEST_FACTOR)
        return Trial(refinement, fault, factor, look.work, look.found.sure_error * is_orderly, bound, seen)

    def _order(self, refinement: Refinement, look: Look, seen: float) -> float:
        """The weak order to count on: what the step has on this model, unless errors were seen to fall more slowly."""
        order, layout = self.promise.least_order, self.pilot.programs[refinement.program].layout
        is_plain = not (layout.refines or self.promise.outputs.tracked or _fallback_share(look.coarse) > _FEW_FALLBACKS)
        if order == 1 and refinement.program == CHEAP and is_plain:
            order = self.promise.cheap_order
        return order if math.isnan(seen) else min(order, seen + 0.25)


def _seen_order(earlier: Trial, sure: Difference | None, ratio: float) -> float:
    """How fast the error has fallen, if two trials have measured it well."""
    if sure and 0 < earlier.error <= policy.LARGEST_CARRIED and ratio >= 1.5 and 4 * sure.noise < sure.error:
        return min(max(math.log(earlier.error / sure.error, ratio), 0.5), 2)
    return earlier.order


def _fallback_share(run: Paths) -> float:
    return run.tally.fallbacks / max(run.tally.live_steps + run.tally.extra_steps + run.tally.trials, 1)
