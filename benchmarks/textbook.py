"""The textbook problems on one thread, against an Euler loop by hand, and against version 0.3.0.

Arguments choose among euler, fine, release and large. Version 0.3.0 comes from git, and runs in its own process.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.compiling import process
from benchmarks.measure import describe_machine, in_turns, nudged, print_table, print_targets, ratio, typical
from benchmarks.textbook_problems import PROBLEMS

PATHS, ROUNDS, RELEASE = 20_000, 5, "1703655"
_MOST_EULER_STEPS = 2e7  # in all; a longer loop is timed on fewer paths
_BIAS_SECONDS = 2  # spent on more paths, to measure our bias
ROOT = Path(__file__).parents[1]


def geometric_mean(values):
    return math.exp(np.mean(np.log(values)))


def calls(problem, solver, **keywords):
    """A first call, whose check the solver cannot remember, and a repeated one. Neither compiles."""
    solve = partial(problem.solve, solver, PATHS, threads=1, **keywords)
    return {"first": lambda: solve(end=nudged(problem.end)), "again": solve}


def against_euler(bias, targets=(None, None)):
    """Euler's order is 1, so for a tenth of the bias it takes ten times its steps."""
    rows, speeds = [], []
    for problem in PROBLEMS:
        solver, steps = problem.compile(tolerance=bias), round(problem.euler_steps * 0.01 / bias)
        paths = min(PATHS, math.ceil(_MOST_EULER_STEPS / steps))
        euler = partial(problem.euler, steps, paths, np.random.default_rng(1))
        times = in_turns(calls(problem, solver, h="auto") | {"euler": euler}, ROUNDS if bias == 0.01 else 1)
        theirs = [seconds * PATHS / paths for seconds in times["euler"]]
        speeds.append((ratio(theirs, times["first"]), ratio(theirs, times["again"])))
        run = problem.solve(solver, int(PATHS * min(max(_BIAS_SECONDS / min(times["again"]), 1), 100)), h="auto")
        values = problem.values(run) / problem.truth
        noise = math.hypot(values.std() / len(values) ** 0.5, problem.uncertainty / problem.truth)
        rows.append((problem.name, f"{steps:,}", run.method, f"{values.mean() - 1:.2%} ± {noise:.2%}", *speeds[-1]))
    print_table(("problem", "Euler's steps", "ours", "our bias", "over our first call", "over a repeated one"), rows)
    for name, column, target in zip(("first", "repeated"), zip(*speeds, strict=True), targets, strict=True):
        yield f"at {bias:.1%}: Euler over our {name} call", geometric_mean(column), "at least", target or 0


def with_h_left_out(name):
    """Print the seconds of a first and a repeated call."""
    (problem,) = (each for each in PROBLEMS if each.name == name)
    runs = calls(problem, problem.compile())
    print(json.dumps([typical(times) for times in in_turns(runs, 3, warm=["first"]).values()]))


def against_release():
    speeds = {}
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "x"], cwd=old, input=files, check=True)
        shutil.copytree(ROOT / "benchmarks", Path(old) / "benchmarks", dirs_exist_ok=True)
        for problem in PROBLEMS:
            code = f"from benchmarks.textbook import with_h_left_out; with_h_left_out({problem.name!r})"
            before, after = (
                json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder)) for folder in (old, ROOT)
            )
            speeds[problem.name] = np.divide(before, after)
    rows = [(name, *(f"{speed:.3g}" for speed in pair)) for name, pair in speeds.items()]
    print_table(("h left out: 0.3.0 over ours", "first call", "repeated call"), rows)
    for name, column in zip(("first", "repeated"), np.transpose([*speeds.values()]), strict=True):
        yield f"0.3.0 over our {name} call", geometric_mean(column), "at least", 3
        yield "the least of those", column.min(), "at least", 0.8


LARGE = """
import nsemgen as ng
from benchmarks.textbook_problems import {model}
sde = {model}()
ng.compile(sde, {scheme!r}).solve([0.5] * len(sde.state), (0, 1), h={h}, paths=8, seed=1, verify=False)
"""


def to_a_first_result():
    for model, limit in (("front", 1.5), ("network", math.inf)):
        with tempfile.TemporaryDirectory() as cache:
            process("import nsemgen as ng; ng.compile(ng.SDE.from_equations('dx = x dW'), 'em')", cache)
            ours, nsem = (
                process(LARGE.format(model=model, scheme=scheme, h=h), cache)["seconds"]
                for scheme, h in (("matched", None), ("nsem", 0.01))
            )
        yield f'the {model}: {ours:.1f} s to a first result, over "nsem"', ours / nsem, "at most", limit


def main(names):
    os.environ.pop("PYTHONPATH", None)  # each version must be imported from its own folder
    describe_machine()
    parts = {
        "euler": partial(against_euler, 0.01, (1.2, 4)),
        "fine": partial(against_euler, 0.001),
        "release": against_release,
        "large": to_a_first_result,
    }
    for name in names or parts:
        print_targets(list(parts[name]()))


if __name__ == "__main__":
    main(sys.argv[1:])
