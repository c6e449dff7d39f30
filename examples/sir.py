"""An epidemic with a noisy rate of infection. The population is conserved, and no count goes negative."""

import math
from pathlib import Path

import nsemgen as ng


def main(paths=10_000, picture="sir.png"):
    solver = ng.compile(ng.SDE.from_file(Path(__file__).with_name("sir.toml")))
    print(solver.certificate)

    start = {"S": 0.99, "I": 0.01, "R": 0}
    sol = solver.solve(start, (0, 60), h=0.25, paths=paths, seed=1)
    drift_of_total = abs(sol.x.sum(axis=2) - 1).max()
    print(f"\n{sol}\nS + I + R stays within {drift_of_total:.0e} of 1")
    assert drift_of_total < 1e-12

    # With no noise, the share that escapes obeys the final-size relation S = S(0) exp(-beta/gamma (1 - S)).
    escaped = solver.solve(start, (0, 400), params={"sigma": 0}, save_at=[400])["S"].item()
    assert math.isclose(escaped, 0.99 * math.exp(-5 * (1 - escaped)), rel_tol=0.01)

    sol.plot()[0].figure.savefig(picture)


if __name__ == "__main__":
    main()
