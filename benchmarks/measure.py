"""Timing, and tables in Markdown."""

import itertools
import math
import platform
import statistics
import time
from importlib import metadata
from pathlib import Path

from nsemgen.ensemble.resources import available_cores

CORES = available_cores()
_CALLS = itertools.count(1)


def best_time(run, repeats=7, budget=3.0):
    """The least of several timings after one warm-up, and the last result. A slow run is timed once."""
    run()
    best, started = math.inf, time.perf_counter()
    for _ in range(repeats):
        before = time.perf_counter()
        result = run()
        best = min(best, time.perf_counter() - before)
        if time.perf_counter() - started > budget:
            break
    return best, result


def in_turns(runs, rounds=5, warm=()):
    """Each contestant's timings. They take turns after a warm-up, so that a busy spell falls on all alike."""
    times = {name: [] for name in runs}
    for name in (name for name in runs if name not in warm):
        runs[name]()
    for _ in range(rounds):
        for name, run in runs.items():
            before = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - before)
    return times


def nudged(end):
    """A new end of a run at each call, so that the solver cannot remember its check."""
    return end * (1 + 1e-13 * next(_CALLS))


typical = statistics.median


class Ratio(float):
    """A median, which prints with its range."""

    def __format__(self, style):
        return f"{float(self):.3g} ({self.least:.3g} to {self.most:.3g})"

    def __str__(self):
        return format(self)


def ratio(above, below):
    """Of two lists of timings, round by round."""
    each = [a / b for a, b in zip(above, below, strict=True)]
    found = Ratio(typical(each))
    found.least, found.most = min(each), max(each)
    return found


def print_table(header, rows):
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_targets(targets):
    """Each target is (what, measured, "at least" or "at most", limit)."""
    rows = [
        (
            what,
            f"{value:.3g}",
            f"{side} {limit:g}",
            "met" if (value >= limit if side == "at least" else value <= limit) else "MISSED",
        )
        for what, value, side, limit in targets
    ]
    print_table(("measure", "result", "target", ""), rows)


def describe_machine(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numba", "numpy", "sympy", *packages))
    print(f"{processor}, {CORES} cores; Python {platform.python_version()}, {versions}")
