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


def outcome(case, solver, slack, **keywords):
    """An answer is right within `slack` times what is allowed, and three standard errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ng.NsemgenWarning)
        before = time.perf_counter()
        value, truth, allowed, stderr, run = case.solve(solver, PATHS, **keywords)
    word = "warned" if caught else "right" if abs(value - truth) <= slack * allowed + 3 * stderr else "WRONG"
    return word, f"{value:.4g}: {word}", f"{run.substeps:.3g}", f"{time.perf_counter() - before:.1f}"


def main(names):
    describe_machine()
    print_table(("case", "truth", "h left out", "substeps", "seconds", "h = T/100", "substeps", "seconds"), [])
    counts = Counter()
    for case in (case for case in (*GIVEN, *OWN) if not names or any(name in case.name for name in names)):
        solver = case.compile()
        (chosen, *first), (given, *second) = outcome(case, solver, 1), outcome(case, solver, 2, h=case.end / 100)
        counts.update(["cases", f"chosen {chosen}", f"given {given}"])
        print("| " + " | ".join([case.name, f"{case.truth():.4g}", *first, *second]) + " |", flush=True)
    print_targets(
        [
            ("wrong in silence, with h left out", counts["chosen WRONG"], "at most", 0),
            ("wrong in silence, with h given", counts["given WRONG"], "at most", 0),
            ("the share that warn, with h left out", counts["chosen warned"] / counts["cases"], "at most", 0.1),
        ]
    )


if __name__ == "__main__":
    main(sys.argv[1:])
