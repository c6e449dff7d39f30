"""The paper's decay equation. At a step where Euler-Maruyama goes wrong, NSEM keeps the exact mean."""

import warnings

import numpy as np
import sympy as sp

import nsemgen as ng


def main(paths=10**6):
    x, lam, sigma = sp.symbols("x lambda sigma")
    sde = ng.SDE(x, -lam * x, sigma * x, domain={x: (0, sp.oo)}, params={lam: 1, sigma: 0.5})
    print(ng.analyze(sde), flush=True)

    runs = {}
    for scheme in ("nsem", "em", "matched"):
        with warnings.catch_warnings():  # the table counts the exits
            warnings.simplefilter("ignore", ng.NsemgenWarning)
            runs[scheme] = ng.compile(sde, scheme).solve(1, (0, 4), h=0.5, paths=paths, seed=1, keep="stats")

    exact = np.exp(-runs["nsem"].t)
    print(f"\nThe mean of {paths:,} paths with h = 0.5\n{'t':>5}{'exact':>11}" + "".join(f"{s:>21}" for s in runs))
    for k, t in enumerate(runs["nsem"].t):
        cells = (f"{run.mean(x)[k]:11.5f} ± {run.stderr(x)[k]:.5f}" for run in runs.values())
        print(f"{t:5.1f}{exact[k]:11.5f}" + "".join(cells))
    print(f"{'paths that left':16}" + "".join(f"{run.exits:21,}" for run in runs.values()))
    assert (abs(runs["nsem"].mean(x) - exact) <= 4 * runs["nsem"].stderr(x)).all()


if __name__ == "__main__":
    main()
