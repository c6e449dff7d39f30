"""What the size of a network costs: molecules that hop on a ring, by 20 reactions and by 2,000."""

import tempfile
from functools import partial

import nsemgen as ng
from benchmarks.compiling import BASELINE, SCALAR, process
from benchmarks.measure import describe_machine, in_turns, print_targets, ratio, typical

EACH, END = 10, 10  # molecules at a site; the time, in which each hops 20 times
FIRST_RESULT = """
import nsemgen as ng
from benchmarks.networks import ring
ng.compile(ring(1000, {})).solve([10] * 1000, (0, 0.01), paths=8)
"""


def ring(sites, rate="k"):
    hops = (f"X{i} -> X{(i + way) % sites}, {rate}" for i in range(sites) for way in (1, -1))
    return ng.SDE.from_reactions("\n".join(hops), params={rate: 1})


def main():
    describe_machine()
    runs = {
        sites: partial(
            ng.compile(ring(sites)).solve, [EACH] * sites, (0, END), paths=128_000 // sites, seed=1, save_at=[END]
        )
        for sites in (1000, 10)
    }
    times, jumps = in_turns(runs, 5), 128_000 * EACH * 2 * END
    print(", ".join(f"{2 * sites} reactions: {1e9 * typical(times[sites]) / jumps:.1f} ns a jump" for sites in runs))
    with tempfile.TemporaryDirectory() as cache:
        process(SCALAR.format(2), cache)
        rounds = [[process(code, cache)["seconds"] for code in (FIRST_RESULT.format(repr(k)), BASELINE)] for k in "abc"]
    print_targets(
        [
            ("the time for each jump, 2,000 reactions over 20", ratio(*times.values()), "at most", 4),
            ("2,000 reactions to their first result, in baselines", ratio(*zip(*rounds, strict=True)), "at most", 6),
        ]
    )


if __name__ == "__main__":
    main()
