"""A model that cannot keep to its box, and a repair that can.

Molecules are made at rate k, and each decays at rate 1. The chemical Langevin equation gives them the
noise √(k + x), which does not vanish at x = 0. The noise √(2x) does, and has the same mean square at
equilibrium, where the count is Poisson with mean and variance k.
"""

import math

import nsemgen as ng


def model(noise):
    return ng.SDE.from_equations(f"dx = (k - x) dt + {noise} dW", domain={"x": (0, None)}, params={"k": 2})


def main(paths=50_000, picture="repair.png"):
    try:
        ng.compile(model("sqrt(k + x)"))
    except ng.NotInvariantError as error:
        print(f"{error}\n\nThe repair:")

    solver = ng.compile(model("sqrt(2x)"))
    print(solver.certificate)
    sol = solver.solve(0, (0, 10), h=0.1, paths=paths, seed=1)
    mean, variance = sol.mean("x")[-1], sol.var("x")[-1]
    print(f"\nmean {mean:.3f} and variance {variance:.3f}; both should be 2")
    assert abs(mean - 2) < 4 * sol.stderr("x")[-1]
    assert abs(variance - 2) < 4 * math.sqrt(20 / paths)  # 20 is the variance of (x − 2)² for this gamma law

    sol.plot().figure.savefig(picture)


if __name__ == "__main__":
    main()
