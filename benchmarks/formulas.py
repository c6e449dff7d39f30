"""Count the textbook models whose D has an exact closed form, or any formula; and time the search."""

import math
import sys
import tempfile
import time

import sympy as sp

import nsemgen as ng
from benchmarks.bounded_models import MODELS, build
from benchmarks.compiling import BASELINE, process
from benchmarks.measure import describe_machine, print_table, print_targets


def main(names):
    describe_machine()
    with tempfile.TemporaryDirectory() as cache:
        baseline = process(BASELINE, cache)["seconds"]
    rows, finite, slowest = [], [], 0.0
    for name, equations, box in (model for model in MODELS if not names or any(name in model[0] for name in names)):
        sde, before = build(equations, box), time.perf_counter()
        certificate = ng.analyze(sde)
        d, s, seconds = certificate.D, certificate.S, time.perf_counter() - before
        rows.append((name, str(d), str(s), f"{seconds / baseline:.2f}"))
        slowest = max(slowest, seconds)
        ordinary = {p: 1 + k / 7 for k, p in enumerate(sde.parameters)}
        if d.bound is None or (d.bound != sp.oo and d.bound.subs(ordinary) < math.inf):
            finite.append(d)
    print_table(("model", "D", "S", "baselines"), rows)
    print_targets(
        [
            (
                f"of {len(finite)} with a finite D: exact",
                sum(d.is_exact for d in finite) / len(finite),
                "at least",
                0.75,
            ),
            ("with a formula", sum(d.bound is not None for d in finite) / len(finite), "at least", 0.95),
            ("baselines for the slowest", slowest / baseline, "at most", 2),
        ]
    )


if __name__ == "__main__":
    main(sys.argv[1:])
