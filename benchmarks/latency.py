"""What small jobs cost: one long path, one tiny call, and a new process."""

import itertools
import math
import os
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np

from benchmarks import workloads
from benchmarks.measure import best_time, describe_machine, print_targets

BASELINE = "import sympy, numba; numba.njit(lambda x: x + 1.0)(1.0)"
FIRST_RESULT = """
import sympy as sp, nsemgen as ng
x, r = sp.symbols("x r")
sde = ng.SDE(x, r * x * (1 - x / {}), x / 2, domain={{x: (0, sp.oo)}}, params={{r: 1}})
ng.compile(sde).solve(0.5, (0, 1), h=0.01, paths=100, seed=1).mean()
"""


@numba.njit
def plain_path(steps, h):
    x = np.empty(steps + 1)
    x[0] = 1.0
    for k in range(steps):
        x[k + 1] = x[k] + 0.125 * x[k] * h + 0.5 * x[k] * math.sqrt(h) * np.random.standard_normal()
    return x


def process_seconds(code, cache):
    before = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"NSEMGEN_CACHE_DIR": cache})
    return time.perf_counter() - before


def main():
    describe_machine()
    targets, work = [], workloads.gbm()
    plain = best_time(lambda: plain_path(10**6, 1e-6), repeats=15)[0]
    for scheme in ("nsem", "fitted", "matched"):
        solver = work.compile(scheme)
        ours = best_time(lambda s=solver: s.solve(1.0, (0, 1), h=1e-6, seed=1, params={"mu": 0.125}), repeats=15)[0]
        targets.append((f'one path of 10^6 steps: "{scheme}" over a plain numba loop', ours / plain, "at most", 1))

    for work, scheme, name in (
        (workloads.gbm(), "nsem", "mu"),
        (workloads.sir(), "fitted", "gamma"),
        (workloads.sir(), "matched", "gamma"),
    ):
        solver, values = work.compile(scheme), itertools.count(0.1, 1e-6)

        def calls(solver=solver, x0=work.x0, name=name, values=values):
            for _ in range(1000):
                solver.solve(x0, (0, 1), h=0.1, seed=1, params={name: next(values)})

        what = f'µs for a call with 1 path, 10 steps and new parameters: {work.name}, "{scheme}"'
        targets.append((what, 1000 * best_time(calls)[0], "at most", 200))

    with tempfile.TemporaryDirectory() as cache:
        baseline = min(process_seconds(BASELINE, cache) for _ in range(5))
        first = process_seconds(FIRST_RESULT.format(2), cache)
        new = min(process_seconds(FIRST_RESULT.format(k), cache) for k in range(3, 8))
        cached = min(process_seconds(FIRST_RESULT.format(3), cache) for _ in range(5))
    print(f"Importing sympy and numba and jitting one line takes {baseline:.2f} s.")
    targets.append(
        ("the very first model, which also compiles the shared kernels, over that", first / baseline, "at most", 4)
    )
    targets.append(("a new scalar model in a new process, over that", new / baseline, "at most", 4))
    targets.append(("the same from the cache, over that", cached / baseline, "at most", 1.7))
    print_targets(targets)


if __name__ == "__main__":
    main()
