"""The README's picture: the same Brownian paths under Euler-Maruyama and under the default scheme."""

import warnings

import numpy as np
from matplotlib import pyplot

import nsemgen as ng


def main(paths=16, picture="leaving_the_box.png"):
    sde = ng.SDE.from_equations("dx = x*(1 - x) dt + x dW", domain={"x": (0, None)})
    print(ng.analyze(sde))
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 2.9), sharey=True, layout="constrained")
    for ax, scheme, title in zip(panels, ("em", "matched"), ("Euler-Maruyama", "nsemgen"), strict=True):
        solver = ng.compile(sde, scheme, fast=False)  # one generator, and so the same noise
        with warnings.catch_warnings():  # the picture shows what they would say
            warnings.simplefilter("ignore", ng.NsemgenWarning)
            sol = solver.solve(0.5, (0, 10), h=0.4, paths=paths, seed=1)
        left = (sol["x"] < 0).any(axis=1)
        assert left.sum() == sol.exits
        ax.axhspan(-9, 0, color="0.9")
        for path, outside in zip(sol["x"], left, strict=True):
            ax.plot(
                sol.t,
                np.clip(path, -9, 9),
                color="C3" if outside else "C0",
                linewidth=0.8,
                alpha=0.6,
                zorder=2 + outside,
            )
        ax.set(title=f"{title}: {sol.exits} of {paths} paths go negative", xlabel="t", xlim=(0, 10), ylim=(-1.2, 3))
    panels[0].set_ylabel("population")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
