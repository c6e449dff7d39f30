"""What small jobs cost: one long path, and one tiny call."""

import itertools
import math

import numba
import numpy as np

from benchmarks import workloads
from benchmarks.measure import best_time, describe_machine, in_turns, print_targets, ratio


@numba.njit
def plain_path(steps, h):
    x = np.empty(steps + 1)
    x[0] = 1.0
    for k in range(steps):
        x[k + 1] = x[k] + 0.125 * x[k] * h + 0.5 * x[k] * math.sqrt(h) * np.random.standard_normal()
    return x


def main():
    describe_machine()
    targets, work = [], workloads.gbm()
    for scheme in ("nsem", "fitted", "matched"):
        solver = work.compile(scheme)
        runs = {"ours": lambda s=solver: s.solve(1.0, (0, 1), h=1e-6, seed=1, verify=False, params={"mu": 0.125})}
        found = ratio(*in_turns(runs | {"plain": lambda: plain_path(10**6, 1e-6)}, 15).values())
        targets.append((f'one path of 10^6 steps: "{scheme}" over a plain numba loop', found, "at most", 1))

    for work, scheme, name in (
        (workloads.gbm(), "nsem", "mu"),
        (workloads.sir(), "fitted", "gamma"),
        (workloads.sir(), "matched", "gamma"),
    ):
        solver, values = work.compile(scheme), itertools.count(0.1, 1e-6)

        def calls(solver=solver, x0=work.x0, name=name, values=values):
            for _ in range(1000):
                solver.solve(x0, (0, 1), h=0.1, seed=1, verify=False, params={name: next(values)})

        what = f'µs for a call with 1 path, 10 steps and new parameters: {work.name}, "{scheme}"'
        targets.append((what, 1000 * best_time(calls)[0], "at most", 200))

    print_targets(targets)


if __name__ == "__main__":
    main()
