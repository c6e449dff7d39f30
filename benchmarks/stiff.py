"""Stiff models: against the rate, against the size, against version 0.2.0, and against implicit ODE solvers.

Arguments choose among rates, release, robertson and chain. Version 0.2.0 comes from git, and runs in its own process.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import integrate

import nsemgen as ng
from benchmarks import stiff_models as models
from benchmarks.compiling import process
from benchmarks.measure import CORES, describe_machine, in_turns, nudged, print_table, print_targets, ratio, typical
from benchmarks.references import linear_moments

ROOT, RELEASE = Path(__file__).parents[1], "b76ba52"
SETS, END, TOLERANCES = 1000, 4e5, (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
RATES = np.array([0.04, 3e7, 1e4]) * 2 ** np.random.default_rng(1).uniform(-1, 1, (SETS, 3))
FLOORS = np.array([1e-3, 1e-8, 1e-3])  # a peer's absolute tolerance for each state, over its relative one
TIMED = """
import sys, time, warnings, numpy as np, nsemgen as ng
from benchmarks import stiff_models as models
warnings.simplefilter("ignore")
sde, x0, end = {job}
solver = ng.compile(sde)
solver.solve(x0, (0, end * 1.01), paths=8, **{keywords})  # this compiles the graded step
before = time.perf_counter()
run = solver.solve(x0, (0, end), paths={paths}, seed=1, save_at=[end], **{keywords})
print(time.perf_counter() - before, run.x[:, -1, 0].var())
"""
CHAIN = """
import json, time, nsemgen as ng
from benchmarks import stiff_models as models
sde, _, x0 = models.heat({n}, 1e6)
solver = ng.compile(sde)
run = lambda paths: solver.solve(x0, (0, 1), h=1 / 16, paths=paths, seed=1, save_at=[1], verify=False)
run(8)
before = time.perf_counter()
steps = run(256).substeps
print(json.dumps({{"after": (took := time.perf_counter() - before), "step": took / steps}}))
"""


def rates():
    solver = ng.compile(models.exchange())
    run = partial(solver.solve, [1000, 0, 0], (0, 10), paths=20_000, seed=1, save_at=[10])
    slow, fast = in_turns({k: partial(run, params={"k": k}) for k in (1e3, 1e9)}).values()
    return [("the time at a rate of 1e9 over that at 1e3", ratio(fast, slow), "at most", 4)]


def release():
    _, slopes, x0 = models.heat(50)
    jobs = {
        "the heat equation": (
            "*models.heat(50)[::2], 0.1",
            256,
            linear_moments(slopes, np.eye(50), x0, 0.1)[1][0, 0],
        ),
        "the fast binding": ("models.binding(), [270, 270, 730], 1", 64, 80.9),
    }
    rows, targets = [], []
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.run(
            ["git", "archive", RELEASE, "nsemgen", "templates"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "x"], cwd=old, input=files.stdout, check=True)
        for name, (job, paths, truth) in jobs.items():
            seconds, end = {}, float(job.rpartition(",")[2])
            for label, folder, keywords in (
                ("0.2.0", old, {}),
                ("0.2.0, h = T/5", old, {"h": end / 5}),
                ("h = T/5, unchecked", ROOT, {"h": end / 5, "verify": False}),
                ("unchecked", ROOT, {"verify": False}),
                ("checked", ROOT, {}),
            ):
                command = [sys.executable, "-c", TIMED.format(job=job, paths=paths, keywords=keywords)]
                env = os.environ | {"PYTHONPATH": str(ROOT)}
                printed = subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.PIPE).stdout
                (took, variance), error = map(float, printed.split()), (2 / paths) ** 0.5
                seconds[label] = took if abs(variance / truth - 1) < 3 * error else np.inf  # a wrong run cannot win
                rows.append((name, label, f"{took:.3g}", f"{variance / truth:.2f} ± {error:.2f}"))
            before = min(seconds.pop("0.2.0"), seconds.pop("0.2.0, h = T/5"))
            targets += [(f"{name}: 0.2.0 over {k}", before / after, "at least", 20) for k, after in seconds.items()]
    print_table(("model", "version", "seconds", "a variance, over the true one"), rows)
    return targets


def lsoda(rows, rtol):
    def slopes(t, u, k1, k2, k3):
        top, bottom = np.array([-k1, k3 * u[2], k3 * u[1]]), np.array([0, 2 * k2 * u[1], 0])
        return np.array([top, -top - bottom, bottom])

    options = {"Dfun": slopes, "rtol": rtol, "atol": rtol * FLOORS, "tfirst": True, "mxstep": 10**5}
    return [integrate.odeint(models.robertson_rates, [1, 0, 0], [0, END], tuple(k), **options)[-1] for k in rows]


@cache
def _roadrunner_model():
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    model = roadrunner.RoadRunner(3, 1)
    model.addCompartment("cell", 1.0, False)
    for name, amount in zip("xyz", (1.0, 0.0, 0.0), strict=True):
        model.addSpeciesAmount(name, "cell", amount, True, False, "", False)
    for k, (used, made) in enumerate((("x", "y"), ("yy", "yz"), ("yz", "xz"))):
        model.addParameter(f"k{k}", 1.0, False)
        model.addReaction(f"r{k}", list(used), list(made), "*".join([f"k{k}", *used]), False)
    model.regenerateModel()
    model.timeCourseSelections = list("xyz")
    return model


def roadrunner(rows, rtol):
    model, found = _roadrunner_model(), []
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = rtol, rtol * FLOORS[1]
    for row in rows:
        model.reset()
        model.model.setGlobalParameterValues(row)
        try:
            found.append(np.array(model.simulate(0, END, 2))[-1])
        except RuntimeError:  # too loose a tolerance
            found.append(np.full(3, np.nan))
    return found


@cache
def _diffrax_solver(name):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, u, k: jax.numpy.array(models.robertson_rates(t, u, *k)))

    def solve(k, rtol):
        control = diffrax.PIDController(rtol=rtol, atol=rtol * FLOORS)
        options = {"stepsize_controller": control, "throw": False, "max_steps": 2000}
        return diffrax.diffeqsolve(term, getattr(diffrax, name)(), 0, END, None, np.eye(3)[0], k, **options).ys[-1]

    return jax.jit(jax.vmap(solve, (0, None)))


def diffrax(name, rows, rtol):
    return np.asarray(_diffrax_solver(name)(rows, rtol))


def robertson():
    truth = np.array(lsoda(RATES, 1e-9))
    pools = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(CORES)]

    def in_processes(peer, rtol):
        jobs = [pool.submit(peer, rows, rtol) for pool, rows in zip(pools, np.array_split(RATES, CORES), strict=True)]
        return np.concatenate([job.result() for job in jobs])

    def error(run):
        return np.abs(run() / truth - 1).max()

    def ours(end=END, **keywords):
        values = dict(zip(("k1", "k2", "k3"), RATES.T, strict=True))
        return solver.solve([1, 0, 0], (0, end), params=values, save_at=[end], **keywords).x[:, -1]

    solver = ng.compile(models.robertson())
    runs = {
        "with its check": lambda: ours(nudged(END)),
        "the same call again": ours,
        "unchecked": partial(ours, verify=False),
    }
    runs, peers = {name: run for name, run in runs.items() if error(run) < 0.01}, {}
    named = {"LSODA": lsoda, "libroadrunner": roadrunner} | {k: partial(diffrax, k) for k in ("Kvaerno3", "Kvaerno5")}
    for name, peer in named.items():
        rtol = next(rtol for rtol in TOLERANCES if error(partial(in_processes, peer, rtol)) < 0.01)
        peers[f"{name}, rtol = {rtol:g}"] = partial(in_processes, peer, rtol)
    times, everyone = in_turns(runs | peers), runs | peers
    rows = [(name, f"{1e3 * typical(times[name]):.1f}", f"{error(run):.2%}") for name, run in everyone.items()]
    print_table((f"Robertson's problem for {SETS} sets of rates", "ms", "largest error"), rows)
    for pool in pools:
        pool.shutdown()
    fastest = min((times[name] for name in peers), key=typical)
    return [(f"Robertson: the fastest peer over ours, {k}", ratio(fastest, times[k]), "at least", 5) for k in runs]


def chain():
    with tempfile.TemporaryDirectory() as folder:
        _, short, long = (process(CHAIN.format(n=n), folder) for n in (10, 100, 1000))
    print(f"\nA stiff chain takes {short['seconds']:.0f} s to its first result, and {long['seconds']:.0f} s for 1,000.")
    names = {"seconds": "time to compile", "step": "time for each step"}
    return [(f"a chain of 1,000 over 100: {label}", long[k] / short[k], "at most", 12) for k, label in names.items()]


def main(names):
    describe_machine()
    warnings.simplefilter("ignore", integrate.ODEintWarning)
    parts = [part for part in (rates, release, robertson, chain) if not names or part.__name__ in names]
    print_targets([target for part in parts for target in part()])


if __name__ == "__main__":
    main(sys.argv[1:])
