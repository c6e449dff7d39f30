"""A user's own loop over `solver.step`, against one over a step written by hand; and the two backends of `solve`."""

import math
import warnings
from functools import partial

import numba
import numpy as np

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import describe_machine, in_turns, print_targets, ratio

STEPS = 3000


@numba.njit(error_model="numpy")
def gbm_step(x, t, h, dW, p, out=None):
    new = np.empty(1) if out is None else out
    mu, sigma, alpha = p[0], p[1], p[2]
    new[0] = x[0] + mu * x[0] * (1 - math.exp(-alpha * h)) / alpha + sigma * x[0] * dW[0]
    return new


@numba.njit(error_model="numpy")
def sir_step(x, t, h, dW, p, out=None):
    new = np.empty(3) if out is None else out
    S, I, R, phi = x[0], x[1], x[2], (1 - math.exp(-p[3] * h)) / p[3]
    infected, recovered = p[0] * S * I * phi + p[2] * S * I * dW[0], p[1] * I * phi
    new[0], new[1], new[2] = S - infected, I + infected - recovered, R + recovered
    return new


def loop_over(step):
    @numba.njit
    def loop(x0, h, dW, p):
        x = x0.copy()
        for k in range(len(dW)):
            step(x, k * h, h, dW[k], p, x)
        return x

    return loop


def main():
    describe_machine()
    warnings.simplefilter("ignore", ng.NsemgenWarning)
    targets = []
    for work, by_hand in ((workloads.gbm(), gbm_step), (workloads.sir(), sir_step)):
        solver = work.compile("nsem")
        loops = loop_over(solver.step), loop_over(by_hand)
        for h in (0.001, 0.1):  # the denominator takes its series at the first
            dW = np.random.default_rng(1).normal(0, math.sqrt(h), (STEPS, 1))
            runs = {loop: partial(loop, np.array(work.x0), h, dW, solver.pack()) for loop in loops}
            np.testing.assert_allclose(*(run() for run in runs.values()), rtol=1e-6)
            found = ratio(*in_turns(runs, 101).values())
            targets.append((f"{work.name}, h = {h}: a loop over solver.step, over one by hand", found, "at most", 1.3))
    for work in workloads.all_workloads()[:4]:
        for scheme in ("nsem", "matched"):
            runs = {name: partial(work.solve, work.compile(scheme, backend=name)) for name in ("numba", "llvm")}
            found = ratio(*in_turns(runs, 7).values())
            targets.append((f'{work.name}, "{scheme}": a step by numba, over the translator\'s', found, "at most", 1.1))
    print_targets(targets)


if __name__ == "__main__":
    main()
