"""Count the hard runs that are right, that warn, and that are wrong in silence. Arguments choose cases by name."""

import os
import sys
import time
import warnings
from collections import Counter

import nsemgen as ng
from benchmarks.hard_runs import GIVEN, OWN
from benchmarks.measure import describe_machine, print_table, print_targets

PATHS = int(os.environ.get("PATHS", 20_000))
# For each way to run a case: how many times the promise it may miss by, and the keywords.
WAYS = {
    "h left out": (1, lambda case: {}),
    'h="auto"': (1, lambda case: {"h": "auto", "save_at": [case.end]}),
    "h = T/100": (2, lambda case: {"h": case.end / 100}),
}


def outcome(case, solver, slack, **keywords):
    """An answer is right within `slack` times what is allowed, and three standard errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ng.NsemgenWarning)
        before = time.perf_counter()
        value, truth, allowed, stderr, run = case.solve(solver, PATHS, **keywords)
    word = "warned" if caught else "right" if abs(value - truth) <= slack * allowed + 3 * stderr else "WRONG"
    return (
        word,
        f"{value:.4g}: {word}",
        f"{run.substeps * case.end / run.h:,.0f}",
        f"{time.perf_counter() - before:.1f}",
    )


def main(names):
    describe_machine()
    print_table(("case", "truth", *(column for way in WAYS for column in (way, "steps", "seconds"))), [])
    counts, cases = Counter(), [c for c in (*GIVEN, *OWN) if not names or any(name in c.name for name in names)]
    for case in cases:
        solver, cells = case.compile(), [case.name, f"{case.truth():.4g}"]
        for way, (slack, keywords) in WAYS.items():
            word, *more = outcome(case, solver, slack, **keywords(case))
            counts[way, word] += 1
            cells += more
        print("| " + " | ".join(cells) + " |", flush=True)
    targets = [(f"wrong in silence, {way}", counts[way, "WRONG"], "at most", 0) for way in WAYS]
    targets += [
        (f"the share that warn, {way}", counts[way, "warned"] / len(cases), "at most", 0.1) for way in [*WAYS][:2]
    ]
    print_targets(targets)


if __name__ == "__main__":
    main(sys.argv[1:])
