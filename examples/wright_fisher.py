"""Neutral genetic drift: how often, and how soon, an allele is fixed or lost."""

import math

import numpy as np
import sympy as sp
from matplotlib import pyplot

import nsemgen as ng


def main(paths=50_000, picture="wright_fisher.png"):
    x, start = sp.Symbol("x"), 0.3
    solver = ng.compile(ng.SDE(x, 0, sp.sqrt(x * (1 - x)), domain={x: (0, 1)}), stop=(x <= 0) | (x >= 1))
    print(solver.certificate)

    times = [*np.linspace(0, 5, 101), 40]
    sol = solver.solve(start, (0, 40), h=0.01, paths=paths, seed=1, save_at=times)
    known_time = -2 * (start * math.log(start) + (1 - start) * math.log(1 - start))
    print(f"\nfixed in {sol.mean(x)[-1]:.3f} of paths; known {start}")
    print(f"mean time to fixation or loss {sol.stopped.mean:.3f}; known {known_time:.3f}")
    assert abs(sol.mean(x)[-1] - start) < 4 * sol.stderr(x)[-1]
    assert abs(sol.stopped.mean - known_time) < 0.01 + 4 * math.sqrt(sol.stopped.var / paths)

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    sol.plot(ax=left).set_xlim(0, 5)
    right.hist(sol.stop_time, bins=60, range=(0, 6), density=True)
    right.set(xlabel="time to fixation or loss", ylabel="density")
    figure.savefig(picture)


if __name__ == "__main__":
    main()
