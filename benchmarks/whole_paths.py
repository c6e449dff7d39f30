"""nsemgen beside the Rust models that are built into stochastic-rs. Both sides keep every step of every path."""

import math
import warnings

import numpy as np
import stochastic_rs

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import describe_machine, in_turns, print_table, ratio, typical

OURS = {'"matched"': ("matched", {}), '"nsem", fast': ("nsem", {"fast": True}), '"em", fast': ("em", {"fast": True})}
PEER = "stochastic-rs"


def peer_for(work, paths):
    """A function that gives each state's paths, in our order."""
    if work.name == "GBM":
        model = stochastic_rs.PyGbm(-1.0, 0.5, work.steps + 1, x0=1.0, t=work.end)
        return lambda: [model.sample_par(paths)]
    model = stochastic_rs.PyHeston(0.5, 0.04, 1.0, -0.9, 0.0, work.steps + 1, s0=100.0, v0=0.04, t=work.end)
    return lambda: model.sample_par(paths)[::-1]


def main():
    warnings.simplefilter("ignore", ng.NsemgenWarning)  # the unguarded schemes do leave the box
    describe_machine(PEER)
    columns = {}
    for work, paths in ((workloads.gbm(), 2**16), (workloads.heston(), 2**18)):
        runs = {PEER: peer_for(work, paths)}
        for name, (scheme, options) in OURS.items():
            solver = work.compile(scheme, **options)
            runs[name] = lambda solver=solver, work=work, paths=paths: work.solve(solver, paths=paths, save_at=None)
        theirs, ours = np.asarray(runs[PEER]()[-1]), runs['"em", fast']().x[:, :, -1]
        # After two steps, before their clipping of the variance has had time to matter.
        error = math.hypot(theirs[:, 2].std(), ours[:, 2].std()) / math.sqrt(paths)
        if theirs.shape != ours.shape or theirs.dtype != ours.dtype or abs((theirs - ours)[:, 2].mean()) > 5 * error:
            raise SystemExit(f'{PEER} disagrees with "em" on {work.name}.')
        times = in_turns(runs, 9)
        columns[work.name] = [f"{1e9 * typical(times[name]) / (paths * work.steps):.1f}" for name in runs]
        columns[work.name] += [ratio(times[PEER], times[name]) for name in OURS]
    labels = [*(f"{name}, ns for each step" for name in runs), *(f"{PEER} over {name}" for name in OURS)]
    print_table(("whole paths", *columns), zip(labels, *columns.values(), strict=True))


if __name__ == "__main__":
    main()
