"""`estimate`: how often its stated error covers the truth, and how soon it prices the Heston call.

The peer would need minutes for that price. So its time is projected: from its measured time for each step, and from
its bias, measured at three steps and continued as a power of h. It is handed the best h and number of paths.
"""

import math
import statistics
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import best_time, describe_machine, print_table, print_targets
from tests.studies.known_means import COVERAGE

SEEDS, ATOL = 200, 0.02
CALL = sp.Max(sp.Symbol("S") - 100, 0)


def coverage():
    rows, targets = [], []
    for name, case in COVERAGE.items():
        case.estimate(seed=SEEDS)
        before = time.perf_counter()
        found = [case.estimate(seed=seed) for seed in range(SEEDS)]
        share = np.mean([abs(each.value - case.truth) <= each.error for each in found])
        converged = np.mean([each.converged for each in found])
        rows.append((name, f"{share:.1%}", f"{converged:.0%}", f"{(time.perf_counter() - before) / SEEDS:.3f}"))
        targets.append((f"the share of 95% bounds that cover: {name}", share, "at least", 0.9))
    print_table(("quantity", "covered", "converged", "seconds"), rows)
    return targets


def peer_seconds(work):
    from benchmarks.peers import PEERS

    short = replace(work, h=1 / 16, steps=160, paths=2**16)
    seconds = {name: best_time(peer(short), repeats=2)[0] / (short.steps * short.paths) for name, peer in PEERS.items()}
    solver, steps, biases = work.compile("em", observe={"call": CALL}, fast=True), 10 * 2 ** np.arange(4, 7), []
    for count in steps:
        run = work.solve(solver, h=10 / count, paths=2**22, keep="stats")
        biases.append(abs(run.mean("call")[-1] - workloads.HESTON_CALL))
    order, size = np.polyfit(np.log(10 / steps), np.log(biases), 1)
    bias = ATOL / (1 + 2 * order)  # the share that makes paths · steps least
    h, paths = math.exp((math.log(bias) - size) / order), 1.96**2 * run.var("call")[-1] / (ATOL - bias) ** 2
    name = min(seconds, key=seconds.get)
    total = seconds[name] * paths * 10 / h
    print(f"\n{name}: a bias of order {order:.2f}, so h = 1/{1 / h:.0f} and {paths:.2g} paths, in {total:.0f} s.")
    return total


def heston():
    work, times, misses = workloads.heston(), [], []
    ng.estimate(work.sde, CALL, work.x0, (0, work.end), rtol=0.1)
    for seed in range(7):
        before = time.perf_counter()
        found = ng.estimate(work.sde, CALL, work.x0, (0, work.end), rtol=0, atol=ATOL, seed=seed)
        times.append(time.perf_counter() - before)
        misses.append(abs(found.value - workloads.HESTON_CALL))
    ours = statistics.median(times)
    print(f"\nThe call to ±{ATOL} takes {ours:.1f} s ({min(times):.1f} to {max(times):.1f}); off by {max(misses):.3f}.")
    return [
        (f"time to the Heston call ±{ATOL}: the fastest peer over estimate", peer_seconds(work) / ours, "at least", 100)
    ]


def main():
    describe_machine()
    warnings.simplefilter("ignore", ng.NsemgenWarning)
    print_targets(coverage() + ([] if "--coverage" in sys.argv else heston()))


if __name__ == "__main__":
    main()
