"""The time from a new process to its first result, in baselines; and how a model's cost grows with its size."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time

import nsemgen
from benchmarks.measure import describe_machine, print_table, print_targets, ratio, typical

ROUNDS = 3
BASELINE = "import sympy, numba; numba.njit(lambda x: x + 1.0)(1.0)"
SCALAR = """
import sympy as sp, nsemgen as ng
x, r = sp.symbols("x r")
sde = ng.SDE(x, r * x * (1 - x / {}), x / 2, domain={{x: (0, sp.oo)}}, params={{r: 1}})
ng.compile(sde).solve(0.5, (0, 1), h=0.01, paths=100, seed=1).mean()
"""
# It prints what it found, and how long it went on after its first result.
LARGE = """
import json, re, time
import nsemgen as ng
from benchmarks import workloads
solver = ng.compile(workloads.{model}({n}))
run = lambda paths: solver.solve([0.5] * {n}, (0, 1), h=1 / 32, paths=paths, seed=1, save_at=[1], verify=False)
run(8)
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())  # getrusage would inherit the parent's
before = time.perf_counter()
run(2048)
print(json.dumps({{"after": time.perf_counter() - before, "MB": int(peak[1]) / 1024}}))
"""


EXPORT = "{}\nng.compile(sde).export({!r})"
EXPORTED = "import sys; sys.path.insert(0, {!r}); import exported; exported.solve(0.5, (0, 1), 0.01, 100, 1)"


def process(code, cache, seconds=None):
    before, env = time.perf_counter(), os.environ | {"NSEMGEN_CACHE_DIR": cache}
    printed = subprocess.run(
        [sys.executable, "-c", code], check=True, env=env, stdout=subprocess.PIPE, timeout=seconds
    ).stdout
    found = json.loads(printed or '{"after": 0}')
    return found | {"seconds": time.perf_counter() - before - found["after"]}


def main():
    describe_machine()
    compileall.compile_dir(os.path.dirname(nsemgen.__file__), quiet=1)  # as pip does, and did for sympy and numba
    jobs = {
        "baseline": BASELINE,
        "the very first model, with an empty cache": SCALAR.format(2),
        "a new scalar model": SCALAR.format(3),
        "the same from the cache": SCALAR.format(3),
        "an exported module's second process": None,
        "100 species": LARGE.format(model="species_equations", n=100),
        "30 oscillators": LARGE.format(model="oscillators", n=30),
        "1,000 species": LARGE.format(model="species_equations", n=1000),
    }
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            with tempfile.TemporaryDirectory() as aside:
                process(EXPORT.format(SCALAR.format(4), os.path.join(cache, "exported.py")), aside)
            process(exported := EXPORTED.format(cache), cache)  # it shares no entry with the package
            rounds.append({name: process(code or exported, cache) for name, code in jobs.items()})

    def column(name, what="seconds"):
        return [found[name][what] for found in rounds]

    print_table(("to the first result", "seconds"), [(name, f"{typical(column(name)):.2f}") for name in jobs])
    limits = zip(list(jobs)[1:-1], (3, 2, 1.5, 1.5, 10, 12), strict=True)
    targets = [(f"{name}, in baselines", ratio(column(name), column("baseline")), "at most", n) for name, n in limits]
    for what, label in (("seconds", "time to compile"), ("MB", "memory"), ("after", "time for each step")):
        growth = ratio(column("1,000 species", what), column("100 species", what))
        targets.append((f"1,000 species over 100: {label}", growth, "at most", 12))
    print_targets(targets)


if __name__ == "__main__":
    main()
