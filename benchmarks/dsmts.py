"""Run the stochastic cases of the SBML Test Suite: `python -m benchmarks.dsmts FOLDER`.

The suite is not part of this project. FOLDER holds a folder for each case, with its SBML, settings and results. A
case passes if Z and Y, which compare the mean and the variance, lie in the suite's ranges at nearly every time.
"""

import argparse
import csv
import time
from pathlib import Path

import numpy as np

import nsemgen as ng
from benchmarks.measure import print_table

MOST_MISSES = 0.1  # a share of the times; neighbouring times miss together


def run_case(folder, paths, seed, scheme):
    """How many times there are, at how many Z and Y are out of range, and the seconds that the run took."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    settings = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    with next(folder.glob("*-results.csv")).open() as file:
        rows = list(csv.DictReader(file, skipinitialspace=True))
    known = {name.strip(): np.array([float(row[name]) for row in rows]) for name in rows[0]}
    solver = ng.compile(ng.SDE.from_sbml(sorted(folder.glob("*-sbml-l*.xml"))[-1]), scheme)
    start, end, steps = float(settings["start"]), float(settings["duration"]), int(settings["steps"])
    before = time.perf_counter()
    times = np.linspace(start, start + end, steps + 1)
    h = None if scheme == "tau_leap" else end / steps
    run = solver.solve(None, (start, start + end), h=h, save_at=times, paths=paths, seed=seed, keep="stats")
    seconds, checks, misses = time.perf_counter() - before, 0, np.zeros(2, int)
    for name in (name.strip() for name in settings["variables"].split(",")):
        mean, deviation = known[f"{name}-mean"], known[f"{name}-sd"]
        noisy = deviation > 0
        z = paths**0.5 * (run.mean(name) - mean)[noisy] / deviation[noisy]
        y = (paths / 2) ** 0.5 * (run.var(name)[noisy] / deviation[noisy] ** 2 - 1)
        for k, (values, key) in enumerate(((z, "meanRange"), (y, "sdRange"))):
            low, high = map(float, settings[key].strip("()").split(","))
            misses[k] += (~((low < values) & (values < high))).sum()
        misses[0] += (~np.isclose(run.mean(name), mean))[~noisy].sum()
        checks += len(mean)
    return checks, *misses, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scheme", default="matched", help="tau_leap for leaps; by default the jumps are exact")
    args = parser.parse_args()
    cases = sorted(path.parent for path in args.folder.glob("*/*-settings.txt"))
    if not cases:
        raise SystemExit(f"{args.folder} holds no case.")
    results = {case.name: run_case(case, args.paths, args.seed, args.scheme) for case in cases}
    failed = [name for name, (checks, z, y, _) in results.items() if max(z, y) > MOST_MISSES * checks]
    rows = [(name, str(n), str(z), str(y), f"{seconds:.2f}") for name, (n, z, y, seconds) in results.items()]
    print_table(("case", "checks", "Z out of range", "Y out of range", "seconds"), rows)
    if failed:
        raise SystemExit(f"Out of range at over {MOST_MISSES:.0%} of the times: {', '.join(failed)}")


if __name__ == "__main__":
    main()
