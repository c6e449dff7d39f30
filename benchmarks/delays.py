"""What a delay costs a step; and a noisy Mackey-Glass equation against an Euler loop with a ring buffer."""

import math
from functools import partial

import numba
import numpy as np

import nsemgen as ng
from benchmarks.measure import describe_machine, in_turns, print_targets, ratio

PATHS, END, DELAY, START, BIAS = 10_000, 100.0, 17.0, 1.2, 0.01
MACKEY_GLASS = "dx = (0.2*{past}/(1 + {past}^10) - 0.1*x) dt + 0.05*x dW"


def solver(past="x(t - 17)", scheme="matched"):
    return ng.compile(ng.SDE.from_equations(MACKEY_GLASS.format(past=past), domain={"x": (0, None)}), scheme)


@numba.njit(fastmath=True)
def euler(lag, paths, generator):
    """The step is the delay over `lag`."""
    h, found, ring = DELAY / lag, np.empty(paths), np.empty(lag)
    steps = math.ceil(END / h - 1e-9)
    for p in range(paths):
        ring[:], x, place = START, START, 0
        for k in range(steps):
            dt, past, ring[place] = min(h, END - k * h), ring[place], x
            x += (0.2 * past / (1 + past**10) - 0.1 * x) * dt + 0.05 * x * math.sqrt(dt) * generator.standard_normal()
            x, place = max(x, 0.0), place + 1 if place + 1 < lag else 0
        found[p] = x
    return found


def steps():
    keywords = {"h": 0.1, "paths": PATHS, "seed": 1, "save_at": [END], "keep": "stats", "threads": 1, "verify": False}
    for scheme in ("nsem", "matched"):
        runs = {past: partial(solver(past, scheme).solve, START, (0, END), **keywords) for past in ("x(t - 17)", "x")}
        yield f'a step of "{scheme}" with a delay, over one without', ratio(*in_turns(runs).values()), "at most", 1.5


def mackey_glass():
    """The mean at the end, on one thread each. The truth is Euler's own, extrapolated from two short steps."""
    generator = np.random.default_rng(1)
    truth = 2 * euler(1024, 200_000, generator).mean() - euler(512, 200_000, generator).mean()
    lags = (round(2 ** (k / 2)) for k in range(2, 24))
    biases = {lag: euler(lag, 100_000, generator).mean() / truth - 1 for lag in lags if lag <= 512}
    # The bias changes sign as the phase slips, so the best step is the longest from which all shorter ones pass.
    best = min(lag for lag in biases if all(abs(bias) < BIAS for other, bias in biases.items() if other >= lag))
    ours = partial(solver().solve, START, (0, END), h="auto", save_at=[END], seed=1, threads=1)
    times = in_turns({"euler": partial(euler, best, PATHS, generator), "ours": partial(ours, paths=PATHS)})
    run = ours(paths=200_000)
    print(f"Euler takes {math.ceil(END / DELAY * best)} steps, with a bias of {biases[best]:.2%}. Ours: {run.method}.")
    yield "our bias", abs(run.mean("x")[0] / truth - 1), "at most", BIAS
    yield "Mackey-Glass: Euler over our repeated call", ratio(*times.values()), "at least", 3


if __name__ == "__main__":
    describe_machine()
    print_targets([*steps(), *mackey_glass()])
