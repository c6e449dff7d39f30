"""The same target, with the cheap programs among the candidates. They must be shown to be right."""

from __future__ import annotations

import math

from nsemgen.accuracy import policy
from nsemgen.accuracy.coupled import Paths
from nsemgen.accuracy.laws import Laws, Look
from nsemgen.accuracy.promise import growth_at
from nsemgen.accuracy.refinement import Refinement
from nsemgen.accuracy.search import Price, Trial
from nsemgen.ensemble.batch import step_nanoseconds
from nsemgen.kernels.abi.layout import CHEAP, FIXED, MAIN

_FEW_FALLBACKS = 0.05  # as a share of the steps: with no more, they cost little, and leave the order as it is
_CLEAR = 1.5  # an error is known well enough to act on when its bound is no more than this many times it


class ProvenLaws(Laws):
    """A fixed grid passes when a bound on its error is allowed. The bound may be carried from a coarser grid."""

    _has_begun = False

    def priced(self, refinement: Refinement) -> Price:
        """Heun's step; or the matched one, where so many paths are near a face that it costs less."""
        if refinement.program == MAIN:
            return super().priced(refinement)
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

    def attempt(self, refinement: Refinement, case: int, earlier: Trial | None) -> Trial:
        """Take more paths only while that promises to save a typical run more than it costs."""
        if refinement.program == MAIN:
            return super().attempt(refinement, case, earlier)
        self.enter(case)
        sizes, ratio = (
            [self.first_paths(refinement)],
            refinement.parts / (earlier or Trial(refinement)).refinement.parts,
        )
        for look in self.looks(refinement, case, sizes):
            if look.failure:
                return look.failure
            sure, seen = look.found.sure, math.nan if earlier is None else earlier.order
            error = sure.error if sure else 0.0
            if (
                earlier
                and sure
                and 0 < earlier.error <= policy.LARGEST_CARRIED
                and ratio >= 1.5
                and 4 * sure.noise < error
            ):
                seen = min(max(math.log(earlier.error / error, ratio), 0.5), 2)
            order = self._order(refinement, look, seen)
            bound = look.found.bound * growth_at(order) / self.standard.growth
            is_carried = earlier and earlier.bound <= min(ratio**order, policy.LARGEST_CARRIED)
            if bound <= 1 or (is_carried and not (sure and error - sure.noise > 1)):
                return Trial(refinement, bound=min(bound, 1))
            # With four times the paths, half of what is not sure would go.
            sharper = max((bound + error) / 2, 1)
            saving = policy.TYPICAL_PATHS * look.coarse.work_per_path * (bound ** (1 / order) - sharper ** (1 / order))
            is_clear = bound < _CLEAR * error and error > 2
            if is_clear or saving < 3 * look.spent or not self.may_grow(look):
                break
            sizes.append(4 * look.paths)
        # A clear error will be measured again, so the next steps may count on the best order.
        hoped = (2 if math.isnan(seen) else max(seen, 1)) if is_clear else order
        factor = min((bound / (policy.AIM if is_clear else 1)) ** (1 / hoped), policy.LARGEST_FACTOR)
        return Trial(
            refinement, self.describe(sure or look.found.possible, look), factor, look.work, error, bound, seen
        )

    def _order(self, refinement: Refinement, look: Look, seen: float) -> float:
        """The weak order to count on: what the step has on this model, unless errors were seen to fall more slowly."""
        order, layout = self.promise.least_order, self.pilot.programs[refinement.program].layout
        is_plain = not (layout.refines or self.promise.outputs.tracked or _fallback_share(look.coarse) > _FEW_FALLBACKS)
        if order == 1 and refinement.program == CHEAP and is_plain:
            order = self.promise.cheap_order
        return order if math.isnan(seen) else min(order, seen + 0.25)


def _fallback_share(run: Paths) -> float:
    return run.tally.fallbacks / max(run.tally.live_steps + run.tally.extra_steps + run.tally.trials, 1)
