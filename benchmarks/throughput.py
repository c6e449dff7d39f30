"""nsemgen beside its peers, in one run. `--plot FILE` draws Heston's error against time."""

import argparse
import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import CORES, describe_machine, in_turns, print_table, print_targets, ratio, typical
from benchmarks.peers import PEERS

UNSPLIT = '"matched", no step split'  # the same code, with a tolerance that no step of these models exceeds
OURS = {'"matched"': ("matched", {}), UNSPLIT: ("matched", {"tolerance": 1.0})} | {
    f'"{scheme}"{", fast" * fast}': (scheme, {"fast": fast})
    for scheme in ("fitted", "nsem", "em")
    for fast in (False, True)
}
FLOOR = "the fast generator alone"


def generator_alone(work):
    """A model that draws the same normals, and does nothing with them."""
    solver = ng.compile(ng.SDE(sp.Symbol("x"), 0, [0] * work.channels), "em", fast=True)
    return lambda: solver.solve(0, (0, work.end), h=work.h, paths=work.paths, seed=1, save_at=[work.end])


def check_means(name, work, final, ours):
    error = np.hypot(final.std(axis=1) / math.sqrt(work.paths), ours.stderr()[-1])
    gap = np.abs(final.mean(axis=1) - ours.mean()[-1])
    if final.dtype != np.float64 or final.shape != (len(work.x0), work.paths) or not (gap <= 5 * error).all():
        raise SystemExit(f'{name} disagrees with "em" on {work.name}: means differ by {gap}, ± {error}.')


def time_workload(work):
    """The timings of each of our schemes, the floor, and each peer."""
    runs = {name: partial(work.solve, work.compile(scheme, **options)) for name, (scheme, options) in OURS.items()}
    runs |= {FLOOR: generator_alone(work)} | {name: peer(work) for name, peer in PEERS.items()}
    ours = runs['"em"']()
    if runs[UNSPLIT]().substeps > 1.001:
        raise SystemExit(f"Steps of {work.name} are still split.")
    for name in PEERS:
        check_means(name, work, runs[name](), ours)
    return in_turns(runs, warm=PEERS)


def heston_errors(work, times):
    """(h, seconds, bias, standard error) for "matched", and for each peer with full truncation.

    Times are for the workload's paths, and a peer's are scaled from its time for each step. Biases come from 16 times
    as many paths; the peers' from our own "em".
    """
    observe, curves = {"call": sp.Max(sp.Symbol("S") - 100, 0)}, {}
    for scheme, finest in (("matched", 4), ("em", 6)):
        solver = work.compile(scheme, observe=observe, fast=True)
        for per_year in 2 ** np.arange(finest + 1):
            finer = replace(work, h=1 / per_year, steps=10 * per_year)
            prices = finer.solve(solver, paths=16 * work.paths, keep="stats")
            error = prices.mean("call")[-1] - workloads.HESTON_CALL, prices.stderr("call")[-1]
            if scheme == "matched":
                seconds = {"nsemgen": typical(in_turns({0: partial(finer.solve, solver)})[0])}
            else:
                seconds = {name: typical(times[name]) * finer.steps / work.steps for name in PEERS}
            for name, each in seconds.items():
                curves.setdefault(name, []).append((finer.h, each, *error))
    return curves


def plot_errors(curves, paths, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(8, 4), layout="constrained")
    for label, points in curves.items():
        steps, seconds, biases, errors = np.array(points).T
        is_ours = label == "nsemgen"
        ax.errorbar(seconds, np.abs(biases), errors, fmt="o-", label=label, linewidth=1 + is_ours, markersize=3)
        for h, x, y in zip(steps, seconds, np.abs(biases), strict=True) if is_ours else ():
            ax.annotate(f"1/{1 / h:.0f}" if h < 1 else "h = 1", (x, y), (5, 4), textcoords="offset points", size=8)
    ax.axhline(0.25, color="0.4", linestyle="--", linewidth=1, label="a bias of 0.25")
    ax.set(
        xscale="log", yscale="log", xlabel=f"seconds for {paths:,} paths", ylabel="size of the bias in the call price"
    )
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot")
    plot = parser.parse_args().plot
    warnings.simplefilter("ignore", ng.NsemgenWarning)  # the unguarded schemes do leave the box
    describe_machine("jax", "diffrax", "torch", "torchsde", "sdepy")

    works = workloads.all_workloads()
    times = {work.name: time_workload(work) for work in works}
    rows = [
        [name, *(f"{1e9 * typical(times[w.name][name]) / (w.paths * w.steps):.1f}" for w in works)]
        for name in times["GBM"]
    ]
    print_table(["ns for each step of a path", *times], rows)

    for seconds in times.values():
        seconds["fastest peer"] = min((seconds[peer] for peer in PEERS), key=typical)
    pairs = [("fastest peer", name) for name in OURS if name != UNSPLIT] + [
        (UNSPLIT, '"fitted"'),
        (UNSPLIT, '"fitted", fast'),
    ]
    ratios = {pair: [ratio(*map(seconds.get, pair)) for seconds in times.values()] for pair in pairs}
    print_table(["ratio", *times], [(" over ".join(pair), *found) for pair, found in ratios.items()])
    limits = {
        ("fastest peer", f'"{name}", fast'): ("at least", limit)
        for name, limit in (("nsem", 6), ("em", 6), ("fitted", 3.5))
    }
    targets = [
        (f"{name}: {' over '.join(pair)}", found, *limit)
        for pair, limit in (limits | {(UNSPLIT, '"fitted"'): ("at most", 2.5)}).items()
        for name, found in zip(times, ratios[pair], strict=True)
    ]

    gbm, heston = works[:2]
    curves = heston_errors(heston, times["Heston"])
    ours, *theirs = (
        min((s for _, s, bias, _ in points if abs(bias) < 0.25), default=math.nan) for points in curves.values()
    )
    print(f"\nA Heston bias under 0.25 takes {ours:.3f} s, and the fastest peer {min(theirs):.2f} s.")
    targets.append(('time to that bias: the fastest peer over "matched"', min(theirs) / ours, "at least", 20))
    if plot:
        plot_errors(curves, heston.paths, plot)

    if CORES > 1:
        solver = gbm.compile("nsem")
        speed_up = ratio(*in_turns({k: partial(gbm.solve, solver, threads=k) for k in (1, 2)}, 15).values())
        targets.append(("GBM: one thread over two", speed_up, "at least", 1.8))
    print_targets(targets)


if __name__ == "__main__":
    main()
