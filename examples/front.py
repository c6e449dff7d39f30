"""A gene spreads along a line of 500 sites. Genetic drift slows its front (the stochastic Fisher-KPP equation)."""

import numpy as np
from matplotlib import pyplot

import nsemgen as ng

QUIET_SPEED = 2.0734  # with no noise: the least of (2 cosh(k) − 1)/k


def main(paths=800):
    sde = ng.SDE.from_equations(
        "du[i] = (u[i-1] - 2*u[i] + u[i+1] + u[i]*(1 - u[i])) dt + s*sqrt(u[i]*(1 - u[i])) dW[i]",
        indices={"i": 500},
        edges={"i": "closed"},
        domain={"u": (0, 1)},
        outputs={"front": "sum(u[i], i)"},
    )
    solver, start, speeds = ng.compile(sde), np.arange(500) < 10, {}
    print(ng.analyze(sde, {"s": 0.3}))
    for noise in (0, 0.3):
        solution = solver.solve(start, (0, 200), params={"s": noise}, paths=paths // 100, seed=1)
        speeds[noise] = (solution.mean("front")[-1] - solution.mean("front")[50]) / 100
        assert 0 <= solution["u"].min() <= solution["u"].max() <= 1
    print(f"The front moves at {speeds[0]:.2f} with no noise, and at {speeds[0.3]:.2f} with it.")
    assert abs(speeds[0] / QUIET_SPEED - 1) < 0.02 and speeds[0.3] < 0.9 * speeds[0]
    solution.plot("u")
    pyplot.savefig("front.png", dpi=110)


if __name__ == "__main__":
    main()
