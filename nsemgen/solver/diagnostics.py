"""What a user should be told about a finished run."""

from __future__ import annotations

import math

import numpy as np

from nsemgen.ensemble.grid import Grid
from nsemgen.ensemble.tally import Tally
from nsemgen.results.solution import Solution
from nsemgen.solver.parameters import RunValues

# The share of fitted steps above which h is suspect; docs/schemes.md gives the measurements. Under
# square-root noise paths dwell near a face, so many steps are fitted however small h is.
MOST_FITTED_SHARE = {"smooth": 0.1, "rough": 0.8}
_RISK = 0.01


def diagnose(solution: Solution, tally: Tally, grid: Grid, run: RunValues) -> dict[str, str]:
    """A warning for each kind of trouble that the run had."""
    scheme, found = run.guard.scheme, {}
    if tally.exits:
        found["exits"] = (
            f'{tally.exits:,} of {tally.paths:,} paths left the box under "{scheme.name}". {_remedy(grid, run)}'
        )
    if tally.broken:
        advice = "Use a smaller h" + ("" if scheme.confines else ' or the scheme "fitted"')
        found["nonfinite"] = (
            f"{tally.broken:,} of {tally.paths:,} paths stopped being finite, "
            f"the first at t = {tally.first_broken:.10g}. "
            f"They stay in the results as inf or NaN. {advice}, and check that f and g are defined wherever paths go."
        )
    elif spoilt := [name for name in solution.observe if not np.isfinite(solution.mean(name)).all()]:
        found["nonfinite"] = (
            f"The observed output {spoilt[0]!r} is not finite on some paths, and stays so in the results."
        )
    if tally.live_steps >= 100 and solution.fitted_steps > MOST_FITTED_SHARE["smooth"]:
        rough = run.guard.system.has_rough_noise
        if not rough or solution.fitted_steps > MOST_FITTED_SHARE["rough"]:
            found["fitted"] = (
                f"The noise was replaced in {solution.fitted_steps:.0%} of steps to keep paths in the box, so "
                f"h = {grid.h:g} is probably too large{', unless most paths rest on a face' * rough}. "
                "Compare with a smaller h; nsemgen.convergence does that."
            )
    return found


def _remedy(grid: Grid, run: RunValues) -> str:
    remedy = 'Nothing was clipped. Use the scheme "fitted", which stays inside at any step'
    if run.shape:
        return f"{remedy}, or a smaller h."
    certificate, _ = next(run.certificates())
    if certificate.verdict == "not_invariant":
        return 'The model itself can leave its box, so no step is safe. "fitted" stays inside, by changing the model.'
    safe = run.guard.scheme.safe_step(certificate, _RISK, grid.t1 - grid.t0)
    if safe == 0:
        return f"{remedy}; no step is known to be safe for this one."
    unit = 10.0 ** (math.floor(math.log10(safe)) - 2)
    return f"{remedy}. With h <= {math.floor(safe / unit) * unit:.3g}, a path leaves with a chance under {_RISK:.0%}."
