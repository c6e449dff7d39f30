"""How noise lowers a logistic population, over a grid of growth rates and noise sizes."""

import numpy as np
from matplotlib import pyplot

import nsemgen as ng


def main(paths=20_000, picture="logistic_sweep.png"):
    solver = ng.compile(ng.SDE.from_equations("dx = r*x*(1 - x) dt + sigma*x dW", domain={"x": (0, None)}))
    print(solver.certificate)

    grid = {"r": [1, 2, 4], "sigma": np.linspace(0.1, 1, 7)}
    data = solver.sweep(grid, 1, (0, 30), h=0.05, paths=paths, seed=1, save_at=[30]).squeeze()
    known = 1 - data["sigma"] ** 2 / (2 * data["r"])  # the stationary mean
    print(f"\n{data['mean'].to_pandas().round(3)}")
    assert (abs(data["mean"] - known) < 0.01 + 4 * data["stderr"]).all()

    figure, ax = pyplot.subplots(layout="constrained")
    for r in grid["r"]:
        (line,) = ax.plot(data["sigma"], known.sel(r=r), label=f"r = {r}")
        ax.plot(data["sigma"], data["mean"].sel(r=r), "o", color=line.get_color())
    ax.set(xlabel="sigma", ylabel="stationary mean: exact (lines) and simulated (dots)")
    ax.legend()
    figure.savefig(picture)


if __name__ == "__main__":
    main()
