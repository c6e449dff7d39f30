"""nsemgen beside its peers, in one run. `--plot FILE` draws Heston's error against time."""

import argparse
import math
import warnings
from dataclasses import replace

import numpy as np
import sympy as sp

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import CORES, best_time, describe_machine, print_table, print_targets
from benchmarks.peers import PEERS

SCHEMES = ("nsem", "em", "fitted", "matched")
FLOOR = "the generator alone"


def generator_alone(work):
    """A model that draws the same normals, and does nothing with them."""
    solver = ng.compile(ng.SDE(sp.Symbol("x"), 0, [0] * work.channels), "em")
    return lambda: solver.solve(0, (0, work.end), h=work.h, paths=work.paths, seed=1, save_at=[work.end])


def check_means(name, work, final, ours):
    error = np.hypot(final.std(axis=1) / math.sqrt(work.paths), ours.stderr()[-1])
    gap = np.abs(final.mean(axis=1) - ours.mean()[-1])
    if final.dtype != np.float64 or final.shape != (len(work.x0), work.paths) or not (gap <= 5 * error).all():
        raise SystemExit(f'{name} disagrees with "em" on {work.name}: means differ by {gap}, ± {error}.')


def time_workload(work):
    """Seconds for each of our schemes, each peer, and the floor."""
    seconds, solutions = {}, {}
    for scheme in SCHEMES:
        solver = work.compile(scheme)
        seconds[scheme], solutions[scheme] = best_time(lambda solver=solver: work.solve(solver), repeats=15)
    seconds[FLOOR] = best_time(generator_alone(work), repeats=15)[0]
    for name, peer in PEERS.items():
        seconds[name], final = best_time(peer(work))
        check_means(name, work, final, solutions["em"])
    return seconds


def heston_errors(work, peer):
    """(h, seconds, bias, standard error) for "matched", and for the peer with full truncation.

    Times are for the workload's paths. Biases come from 16 times as many; the peer's from our own "em".
    """
    observe = {"call": sp.Max(sp.Symbol("S") - 100, 0)}
    curves = {}
    for label, scheme in (('"matched"', "matched"), (f"{peer}, full truncation", "em")):
        solver, curves[label] = work.compile(scheme, observe=observe), []
        for per_year in (1, 2, 4, 8, 16) if scheme == "matched" else (1, 2, 4, 8, 16, 32, 64):
            finer = replace(work, h=1 / per_year, steps=10 * per_year)
            prices = finer.solve(solver, paths=16 * work.paths, keep="stats")
            run = PEERS[peer](finer) if scheme == "em" else lambda finer=finer, solver=solver: finer.solve(solver)
            bias = prices.mean("call")[-1] - workloads.HESTON_CALL
            curves[label].append((finer.h, best_time(run)[0], bias, prices.stderr("call")[-1]))
    return curves


def plot_errors(curves, paths, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    for label, points in curves.items():
        steps, seconds, biases, errors = np.array(points).T
        ax.errorbar(seconds, np.abs(biases), errors, fmt="o-", label=label)
        for h, x, y in zip(steps, seconds, np.abs(biases), strict=True):
            ax.annotate(f"1/{1 / h:.0f}" if h < 1 else "h = 1", (x, y), (5, 4), textcoords="offset points", size=8)
    ax.axhline(0.25, color="0.4", linestyle="--", linewidth=1, label="a bias of 0.25")
    ax.set(
        xscale="log", yscale="log", xlabel=f"seconds for {paths:,} paths", ylabel="size of the bias in the call price"
    )
    ax.legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot")
    plot = parser.parse_args().plot
    warnings.simplefilter("ignore", ng.NsemgenWarning)  # the unguarded schemes do leave the box
    describe_machine("jax", "diffrax", "torch", "torchsde", "sdepy")

    works = workloads.all_workloads()
    times = {work.name: time_workload(work) for work in works}
    rows = [[name, *(f"{1e9 * times[w.name][name] / (w.paths * w.steps):.1f}" for w in works)] for name in times["GBM"]]
    rows.append(['"nsem" over the generator alone', *(f"{t['nsem'] / t[FLOOR]:.1f}×" for t in times.values())])
    print_table(["ns for each path-step", *times], rows)

    targets = []
    for name, seconds in times.items():
        fastest = min(seconds[peer] for peer in PEERS)
        ratio = seconds["matched"] / seconds["fitted"]
        targets.append((f'{name}: "matched" over "fitted"', ratio, "at most", 2.5))
        for scheme in SCHEMES[:3]:
            limit = 2 if scheme == "fitted" else 6 if name == "GBM" else 4
            targets.append((f'{name}: the fastest peer over "{scheme}"', fastest / seconds[scheme], "at least", limit))
    for name, scheme, limit in (
        ("GBM", "nsem", 8),
        ("Hodgkin-Huxley", "nsem", 6),
        ("GBM", "fitted", 5),
        ("Hodgkin-Huxley", "fitted", 3),
    ):
        ratio = times[name]["NumPy loop"] / times[name][scheme]
        targets.append((f'{name}: the NumPy loop over "{scheme}"', ratio, "at least", limit))

    gbm, heston = works[:2]
    curves = heston_errors(heston, min(PEERS, key=times["Heston"].get))
    rows = [
        (label, f"{h:g}", f"{s:.3g}", f"{b:+.3f} ± {e:.3f}")
        for label, points in curves.items()
        for h, s, b, e in points
    ]
    print_table(("Heston call", "h", "seconds", "bias"), rows)
    ours, theirs = (
        min((s for _, s, bias, _ in points if abs(bias) < 0.25), default=math.nan) for points in curves.values()
    )
    targets.append(('time to a Heston bias under 0.25: the fastest peer over "matched"', theirs / ours, "at least", 20))
    if plot:
        plot_errors(curves, heston.paths, plot)

    if CORES > 1:
        solver = gbm.compile("nsem")
        one, two = (best_time(lambda k=k: gbm.solve(solver, threads=k), repeats=15)[0] for k in (1, 2))
        targets.append(("GBM: one thread over two", one / two, "at least", 1.8))
    print_targets(targets)


if __name__ == "__main__":
    main()
