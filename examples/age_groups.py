"""An epidemic in three age groups, person by person, and what closing the schools would change."""

import numpy as np
from matplotlib import pyplot
from scipy import optimize

import nsemgen as ng

AGES, SIZES, RECOVERY = ["child", "adult", "old"], np.array([3000, 5000, 2000]), 0.2
CONTACTS = np.array([[0.6, 0.2, 0.03], [0.12, 0.25, 0.05], [0.045, 0.125, 0.15]])  # infections a day; made up


def final_sizes(contacts, susceptible):
    """The shares that the rate equations infect in the end."""
    return optimize.fixed_point(lambda z: 1 - susceptible / SIZES * np.exp(-contacts @ z / RECOVERY), np.ones(3))


def main(paths=1000):
    sde = ng.SDE.from_reactions(
        "S[a] => I[a], S[a]*sum(C[a,b]*I[b]/N[b], b) \n I[a] -> R[a], g",
        indices={"a, b": AGES},
        params={"C": CONTACTS, "N": SIZES, "g": RECOVERY},
    )
    print(ng.analyze(sde))
    solver, closed = ng.compile(sde), CONTACTS.copy()
    closed[0, 0] /= 4
    _, axes = pyplot.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for ax, title, contacts in zip(axes, ("schools open", "schools closed"), (CONTACTS, closed), strict=True):
        start = {"S": SIZES - 10, "I": 10, "R": 0}
        solution = solver.solve(start, (0, 200), params={"C": contacts}, paths=paths, seed=1, save_at=range(201))
        assert np.allclose(solution.mean("R")[-1] / SIZES, final_sizes(contacts, SIZES - 10), atol=0.005)
        low, median, high = solution.quantile([0.05, 0.5, 0.95], "I")
        for k, age in enumerate(AGES):
            ax.plot(solution.t, median[:, k], label=age)
            ax.fill_between(solution.t, low[:, k], high[:, k], alpha=0.25)
        ax.set(title=title, xlabel="day", xlim=(0, 80))
    axes[0].set(ylabel="infected")
    axes[1].legend()
    pyplot.savefig("age_groups.png", dpi=110)


if __name__ == "__main__":
    main()
