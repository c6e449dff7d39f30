"""Redraw the seven figures of section 6 of F. Pierret, "A nonstandard Euler-Maruyama scheme" (arXiv:1411.2220).

python examples/paper.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import sympy as sp
from matplotlib import pyplot

import nsemgen as ng

T, FINEST = 10, 256
STYLES = {"em": "C3o-", "bim": "C2s-", "nsem": "C0^-", "fitted": "C1d--"}

y, mu, sigma = sp.symbols("Y mu sigma")
SDE = ng.SDE(y, mu * y, sigma * y, domain={y: (0, sp.oo)})


def minimal_steps():
    figure, ax = pyplot.subplots(figsize=(5.5, 3.5), layout="constrained")
    ratios = np.linspace(0.01, 1, 100)
    certificates = [ng.analyze(SDE, {mu: -1, sigma: ratio}) for ratio in ratios]
    for scheme in ("em", "nsem"):
        ax.plot(ratios, [c.h0(0.01, scheme) for c in certificates], STYLES[scheme][:2], label=f"h₀, {scheme}")
    ax.plot(ratios, [c.max_step(0.01, T) for c in certificates], "C0:", label="max_step to T = 10, nsem")
    ax.set(xlabel="σ/λ", ylabel="step, for ε = 0.01 and λ = 1")
    ax.legend()
    for c in (certificates[9], certificates[49]):
        print(f"σ = {c.params['sigma']:g}: h0 is {c.h0(0.01, 'em'):.6f} for em and {c.h0(0.01):.6f} for nsem")
    return figure


def draw(ax, scheme, t, values):
    ax.plot(t, values, STYLES[scheme], label=scheme, linewidth=1, markersize=4 * (len(t) < 40))


def one_path(solvers, rate, noise):
    dW = np.random.default_rng(1).normal(0, np.sqrt(T / FINEST), FINEST)
    t = np.linspace(0, T, FINEST + 1)
    exact = np.exp((rate - noise**2 / 2) * t + noise * np.append(0, dW.cumsum()))
    figure, panels = pyplot.subplots(2, 2, figsize=(8, 5), layout="constrained")
    for ax, steps in zip(panels.flat, (256, 64, 32, 4), strict=True):
        ax.plot(t, exact, "k", linewidth=2, label="exact")
        for scheme, solver in solvers.items():
            coarse = dW.reshape(1, steps, -1).sum(axis=2, keepdims=True)
            sol = solver.solve(1, (0, T), h=T / steps, dW=coarse, params={mu: rate, sigma: noise})
            draw(ax, scheme, sol.t, sol[y][0])
        ax.set(title=f"h = T/{steps}", xlabel="t", ylabel="Y", yscale="log" if rate > 0 else "linear")
    panels[0, 0].legend()
    figure.suptitle(f"dY = {'−' * (rate < 0)}Y dt + {noise} Y dW")
    return figure


def expectation(solvers, rate, paths):
    figure, panels = pyplot.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    t = np.linspace(0, T, 200)
    for ax, h in zip(panels, (0.1, 1, 2), strict=True):
        ax.plot(t, np.exp(rate * t), "k", linewidth=2, label="exact")
        ends = []
        for scheme, solver in solvers.items():
            sol = solver.solve(1, (0, T), h=h, paths=paths, seed=1, params={mu: rate, sigma: 1}, keep="stats")
            draw(ax, scheme, sol.t, sol.mean(y))
            ends.append(f"{scheme} {sol.mean(y)[-1]:.4g} ± {sol.stderr(y)[-1]:.1g}")
        print(f"E Y(10) = {np.exp(rate * T):.6g} with h = {h}: {', '.join(ends)}")
        ax.set(title=f"h = {h}", xlabel="t", ylabel="E Y", yscale="log" if rate > 0 else "linear")
    panels[0].legend()
    figure.suptitle(f"dY = {'−' * (rate < 0)}Y dt + Y dW: the mean of {paths:,} paths")
    return figure


def main(paths=10**6, folder="."):
    solvers = {scheme: ng.compile(SDE, scheme) for scheme in STYLES}
    with warnings.catch_warnings():  # these steps are too large on purpose
        warnings.simplefilter("ignore", ng.NsemgenWarning)
        figures = [minimal_steps()]
        for rate in (-1, 1):
            figures += [one_path(solvers, rate, 0.1), one_path(solvers, rate, 0.5), expectation(solvers, rate, paths)]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, figure in enumerate(figures, 1):
        figure.savefig(Path(folder, f"paper_{number}.png"), dpi=80)
    print(f"Wrote {len(figures)} figures to {folder}")


if __name__ == "__main__":
    main(folder=sys.argv[1] if len(sys.argv) > 1 else ".")
