"""Wright-Fisher with three alleles. Two frequencies and the constraint x + y <= 1 make up the simplex."""

import numpy as np
from matplotlib import pyplot
from scipy import stats

import nsemgen as ng

MODEL = """
z = 1 - x - y
dx = (1/2 - 3x) dt + sqrt(x*y) dW1 + sqrt(x*z) dW2
dy = (1 - 3y) dt - sqrt(x*y) dW1 + sqrt(y*z) dW3
"""


def in_triangle(x, y):
    return x + y / 2, y * 3**0.5 / 2


def main(paths=50_000, picture="three_alleles.png"):
    sde = ng.SDE.from_equations(MODEL, domain={"x": (0, None), "y": (0, None)}, constraints=["x + y <= 1"])
    solver = ng.compile(sde)
    print(solver.certificate)

    x, y = solver.solve([0.9, 0.1], (0, 4), h=0.05, paths=paths, seed=1, save_at=[4]).x[:, 0].T
    known = stats.beta(1, 5)  # the stationary law is Dirichlet(1, 2, 3)
    print(
        f"\nx has the mean {x.mean():.4f} and the variance {x.var():.5f}; known {known.mean():.4f}, {known.var():.5f}"
    )
    assert abs(x.mean() - known.mean()) < 4 * known.std() / paths**0.5
    assert (x + y).max() <= 1

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(*in_triangle(x[:4000], y[:4000]), ".", markersize=2, alpha=0.4)
    left.plot(*in_triangle(*solver.solve([0.9, 0.1], (0, 1), h=0.002, seed=1).x[0].T), linewidth=0.8)
    left.plot(*in_triangle(np.array([0, 1, 0, 0]), np.array([0, 0, 1, 0])), "k", linewidth=1)
    for name, corner, side in (
        ("z = 1", (0, -0.06), "left"),
        ("x = 1", (1, -0.06), "right"),
        ("y = 1", (0.5, 0.89), "center"),
    ):
        left.text(*corner, name, horizontalalignment=side)
    left.set(aspect="equal", ylim=(-0.08, 0.96), title="one path, and the frequencies at t = 4")
    left.axis("off")
    grid = np.linspace(0, 1, 200)
    for name, values, law in (("x", x, known), ("y", y, stats.beta(2, 4)), ("z", 1 - x - y, stats.beta(3, 3))):
        right.hist(values, bins=50, range=(0, 1), density=True, histtype="step", label=name)
        right.plot(grid, law.pdf(grid), "k:", linewidth=1)
    right.set(xlabel="frequency", ylabel="density", title="against Dirichlet(1, 2, 3)")
    right.legend()
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
