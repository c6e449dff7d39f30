"""Grids and networks that are compiled as one node: their steps, their first result, and their growth with size."""

import contextlib
import tempfile
from functools import partial

import numpy as np

import nsemgen as ng
from benchmarks import family_peers as peers
from benchmarks.compiling import BASELINE, SCALAR, process
from benchmarks.family_models import STEP, grid, network, weights
from benchmarks.measure import describe_machine, in_turns, print_table, print_targets, ratio, typical

SIDE, FAST, DEFAULT = 256, '"nsem", fast', "the default, unchecked"
# It prints how long a second run took, and its peak memory.
FIRST_RESULT = """
import json, re, time
import nsemgen as ng
from benchmarks.family_models import *
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
solver = ng.compile({model})
run = lambda steps: solver.solve(0.5, (0, steps * STEP), h=STEP, seed=1, save_at=[steps * STEP], verify=False)
run(10)
before = time.perf_counter()
run({steps})
print(json.dumps({{"after": time.perf_counter() - before, "MB": peak()}}))
"""


def ours(sde, paths, steps):
    def run(solver):
        end = steps * STEP
        return solver.solve(0.5, (0, end), h=STEP, paths=paths, seed=1, save_at=[end], verify=False).x.mean()

    return {FAST: partial(run, ng.compile(sde, "nsem", fast=True)), DEFAULT: partial(run, ng.compile(sde))}


def cases():
    """The name, the steps of nodes, the least lead of "nsem", and the runs: ours, those by hand, and other tools'."""
    generator = np.random.default_rng(1)
    for has_root in (False, True):
        arguments, own, tools = (SIDE, 200, has_root), ours(grid(SIDE, has_root), 1, 200), {}
        hand = {"NumPy": partial(peers.grid_in_numpy, *arguments, generator)}
        hand["numba"] = partial(peers.grid_in_numba, *arguments)
        if has_root:
            del own[FAST]
        else:
            with contextlib.suppress(ImportError):
                tools = {"py-pde": peers.grid_in_py_pde(SIDE, 200)}
        yield "a 256 × 256 grid" + ", square-root noise" * has_root, SIDE**2 * 200, 3, own, hand, tools

    matrix, tools = weights(1000, 10), {}
    hand = {"NumPy": partial(peers.network_in_numpy, matrix, 1, 5000, generator)}
    hand["numba"] = partial(peers.sparse_in_numba, matrix.data, matrix.indices, matrix.indptr, 5000, generator)
    with contextlib.suppress(ImportError, AttributeError):  # Brian2 2.9 cannot be imported under NumPy 2.4
        tools = {"Brian2": peers.network_in_brian(matrix, 5000)}
    yield "1,000 sparse nodes", 1000 * 5000, 3, ours(network(matrix), 1, 5000), hand, tools

    for paths, steps in ((1, 50_000), (100, 1000)):
        arguments = weights(76, 76), paths, steps, generator
        hand = {
            "NumPy": partial(peers.network_in_numpy, *arguments),
            "numba": partial(peers.dense_in_numba, *arguments),
        }
        name = f"76 dense nodes, {paths} path{'s' * (paths > 1)}"
        yield name, 76 * paths * steps, 1, ours(network(arguments[0]), paths, steps), hand, {}


def steps():
    for name, work, lead, own, hand, tools in cases():
        runs = own | hand | tools
        means, times = {who: run() for who, run in runs.items()}, in_turns(runs, warm=runs)
        rows = [(who, f"{1e9 * typical(times[who]) / work:.1f}", f"{means[who]:.3f}") for who in runs]
        print_table((name, "ns for each step of a node", "mean"), rows)
        best = times[min(hand, key=lambda who: typical(times[who]))]
        for who in own:
            least = lead if who == FAST else 1
            yield f"{name}: the faster loop by hand over {who}", ratio(best, times[who]), "at least", least


def processes():
    """Each round has a cache that holds only what all models share."""
    jobs = {"76 nodes": ("network(weights(76, 76))", 1), "256 × 256": (f"grid({SIDE})", 1)}
    jobs |= {"small": ("grid(316)", 200), "large": ("grid(1000)", 200)}
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            process(SCALAR.format(2), cache)
            process(
                FIRST_RESULT.format(model="ng.SDE.from_equations('dx[i] = dW[i]', indices={'i': 40})", steps=1), cache
            )
            found = {name: process(FIRST_RESULT.format(model=m, steps=n), cache) for name, (m, n) in jobs.items()}
            rounds.append(found | {"baseline": process(BASELINE, cache)})

    def over(above, below, what):
        return ratio(*([found[name][what] for found in rounds] for name in (above, below)))

    for name in list(jobs)[:2]:
        yield f"{name} to the first result, in baselines", over(name, "baseline", "seconds"), "at most", 3
    yield "the time of a step, 10⁶ states over 10⁵", over("large", "small", "after"), "at most", 12
    yield "peak memory, 10⁶ states over 10⁵", over("large", "small", "MB"), "at most", 12


if __name__ == "__main__":
    describe_machine()
    print_targets([*steps(), *processes()])
