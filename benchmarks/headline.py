"""The time to a right answer: 10⁵ paths at a bias under 1%. `--plot FILE` draws it, and names choose questions.

We get h="auto", with the check counted, and must pass too. A peer gets its longest step that passes, and the benefit
of one standard error. Its time is scaled from fewer paths. It is spared further steps once it is slower than another.
"""

import argparse
import itertools
import math
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

import nsemgen as ng
from benchmarks import answer_peers as peers
from benchmarks.answers import all_questions
from benchmarks.measure import CORES, describe_machine, in_turns, nudged, print_table, print_targets, ratio, typical

PATHS, BIAS, SURE, SECONDS = 10**5, 0.01, 0.0025, 3.0  # the last two end the sampling of one setting


class Point(NamedTuple):
    steps: int
    seconds: float
    bias: float
    error: float

    @property
    def passes(self):
        return abs(self.bias) < BIAS + min(self.error, BIAS)


def measured(sample, steps, question, truth, sure=SURE):
    values, times = [], []
    for seed in itertools.count():
        before = time.perf_counter()
        values.append(sample(steps, seed))
        times.append(time.perf_counter() - before)
        joined = np.concatenate(values) / truth
        bias, error = joined.mean() - 1, joined.std() / len(joined) ** 0.5
        if not (error > sure and (abs(bias) < BIAS + 3 * error or sure < SURE) and sum(times) < SECONDS * SURE / sure):
            return Point(steps, min(times) * scale(sample, len(values[0]), question), bias, error)


def scale(sample, paths, question):
    return PATHS / paths / question.share * getattr(sample, "cores", CORES) / CORES


def search(sample, question, truth, limit=math.inf, is_adaptive=False):
    """Ever shorter steps, until one passes or takes longer than the limit."""
    points, steps = [], 2.0 if is_adaptive else 4000.0 if question.barrier else 2.0
    sample(round(steps), 0)
    while not (points and (points[-1].passes or points[-1].seconds > limit)):
        points.append(measured(sample, round(steps), question, truth))
        steps *= 3 if is_adaptive else 2**0.5 if abs(points[-1].bias) < 4 * BIAS else 2
    return points


def ours(solver, question, paths=PATHS):
    work, end = question.work, nudged(question.work.end)
    run = solver.solve(work.x0, (0, end), paths=paths, seed=1, h="auto", save_at=[end], keep="stats")
    if question.barrier:
        return run.stopped.mean, (run.stopped.var / paths) ** 0.5, run
    return run.mean("quantity")[-1], run.stderr("quantity")[-1], run


def by_euler(question, truth):
    """Its points, and each loop's run at the last, with the factor on its time."""
    if question.barrier:
        sample = peers.numba_escape(question)
        points = search(sample, question, truth)
        return points, {"Euler, numba prange": (partial(sample, points[-1].steps, 0), scale(sample, 4096, question))}
    points = search(peers.euler_by_us(question), question, truth)
    runs, paths = peers.euler_loops(question, points[-1].steps)
    name, times = min(in_turns(runs, 2).items(), key=lambda pair: min(pair[1]))
    factor = scale(None, paths, question)
    each = min(times) * factor / points[-1].steps
    return [point._replace(seconds=each * point.steps) for point in points], {name: (runs[name], factor)}


def answer(question):
    """Each contestant's points; the fastest peer; and its time over ours."""
    heun, truth = peers.with_diffrax(question, "Heun"), question.truth
    if truth is None:
        truth = heun(4 * question.work.steps, 99).mean()
        found = measured(heun, 4 * question.work.steps, question, truth, SURE / 3)
        truth *= 1 + found.bias
        print(f"{question.work.name}: the reference is {truth:.5g} ± {found.error:.2%}.")
    points, passing = by_euler(question, truth)
    curves, best = {next(iter(passing)): points}, points[-1].seconds
    kutta = "ShARK" if question.is_additive else "GeneralShARK"
    makers = {"diffrax, Heun": lambda: heun, f"diffrax, {kutta}": partial(peers.with_diffrax, question, kutta)}
    makers["diffrax, adaptive"] = partial(
        peers.with_diffrax, question, kutta if question.is_additive else "SPaRK", True
    )
    makers |= {"jitcsde, adaptive": partial(peers.with_jitcsde, question)} if question.is_diagonal else {}
    for name, make in makers.items():
        sample = make()
        last = (curves.setdefault(name, search(sample, question, truth, best, "adaptive" in name)))[-1]
        if last.passes and last.seconds < best:
            best, passing = last.seconds, {name: (partial(sample, last.steps, 0), None)}
            passing[name] = passing[name][0], scale(sample, len(sample(last.steps, 0)), question)
    ((name, (run, factor)),), solver = passing.items(), question.solver()
    value, error, solution = ours(solver, question)
    times = in_turns({"ours": partial(ours, solver, question), name: run}, 3, warm=("ours", name))
    curves[name][-1] = curves[name][-1]._replace(seconds=typical(times[name]) * factor)
    curves["nsemgen"] = [
        Point(round(question.work.end / solution.h), typical(times["ours"]), value / truth - 1, error / truth)
    ]
    return truth, curves, name, ratio([t * factor for t in times[name]], times["ours"])


def plot(results, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 4, figsize=(11, 5.2), sharey=True, layout="constrained")
    colours, lines = {}, {}
    for ax, (title, curves) in zip(axes.flat, results.items(), strict=False):
        for name, points in curves.items():
            label = "Euler, the fastest loop" if "Euler" in name else "diffrax, Runge-Kutta" if "ARK" in name else name
            _, seconds, bias, error = np.array(points).T
            style = {"color": colours.setdefault(label, f"C{len(colours)}"), "marker": "o", "markersize": 3}
            style = {"color": "k", "marker": "*", "markersize": 13, "linestyle": ""} if name == "nsemgen" else style
            (lines[label],) = ax.plot(seconds, np.fmin(np.maximum(np.abs(bias), error), 1), **style)
        ax.axhline(BIAS, color="0.5", linestyle="--", linewidth=1)
        ax.set(xscale="log", yscale="log", title=title, ylim=(1e-4, 1.5))
        ax.xaxis.set_minor_formatter("")
    figure.supxlabel(f"seconds for {PATHS:,} paths")
    figure.supylabel("relative bias, or its standard error if larger")
    axes.flat[-1].axis("off")
    axes.flat[-1].legend(lines.values(), lines, loc="center", frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--plot")
    args = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # long steps of the peers overflow
    warnings.filterwarnings("ignore", ".*(left the box|stopped being finite|not finite)", ng.NsemgenWarning)
    describe_machine("jax", "diffrax", "jitcsde")
    results, rows, targets, speeds = {}, [], [], []
    for question in (each for each in all_questions() if not args.names or each.work.name in args.names):
        truth, curves, name, speed = answer(question)
        for peer, points in curves.items():
            steps, seconds, bias, error = points[-1]
            spared = "" if points[-1].passes else ", spared the rest"
            print(f"{question.work.name}, {peer}: {steps} steps, {seconds:.3g} s, {bias:.2%} ± {error:.2%}{spared}")
        results[question.work.name], (own,), theirs = curves, curves["nsemgen"], curves[name][-1]
        rows.append((question.work.name, question.words, f"{truth:.4g}", f"{own.seconds:.3g}", f"{own.bias:.2%}"))
        rows[-1] += (f"{name}, {theirs.steps / question.share:,.0f} steps", f"{theirs.seconds:.3g}", speed)
        if question.share == 1:  # the stiff row would carry the mean
            speeds.append(speed)
        targets.append((f"{question.work.name}: our bias", abs(own.bias), "at most", BIAS + min(own.error, BIAS)))
    print_table(("model", "the mean of", "value", "our seconds", "bias", "fastest peer", "its seconds", "ratio"), rows)
    print_targets(
        [*targets, ("the geometric mean, without the stiff row", math.exp(np.log(speeds).mean()), "at least", 4)]
    )
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
