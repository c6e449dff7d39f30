"""A Cox-Ingersoll-Ross rate that often touches zero, against its exact mean and variance."""

import numpy as np
import sympy as sp

import nsemgen as ng


def main(paths=100_000, picture="cir.png"):
    r, kappa, theta, sigma = sp.symbols("r kappa theta sigma")
    values = {kappa: 1, theta: 0.1, sigma: 0.6}
    sde = ng.SDE(r, kappa * (theta - r), sigma * sp.sqrt(r), domain={r: (0, sp.oo)}, params=values)
    solver = ng.compile(sde)
    print(solver.certificate)

    sol = solver.solve(0.5, (0, 4), h=0.05, paths=paths, seed=1)
    decay = np.exp(-sol.t)
    mean = 0.1 + 0.4 * decay
    variance = 0.6**2 * (0.5 * (decay - decay**2) + 0.05 * (1 - decay) ** 2)
    print(f"\n{sol}\nexact mean {mean[-1]:.6f}; variance {sol.var(r)[-1]:.5f}, exact {variance[-1]:.5f}")
    assert abs(sol.mean(r)[-1] - mean[-1]) < 4 * sol.stderr(r)[-1]
    assert sol.x.min() >= 0

    sol.plot().figure.savefig(picture)


if __name__ == "__main__":
    main()
