"""Nicholson's blowflies: the eggs of today's adults hatch two weeks later, and the population cycles."""

from matplotlib import pyplot

import nsemgen as ng


def main(paths=2000):
    sde = ng.SDE.from_equations(
        "dN = (P*N(t - tau)*exp(-N(t - tau)/N0) - delta*N) dt + sigma*N dW",
        domain={"N": (0, None)},
        params={"P": 6.5, "N0": 400, "delta": 0.16, "tau": 14, "sigma": 0.05},
    )
    print(ng.analyze(sde))
    solution = ng.compile(sde).solve(100, (0, 200), paths=paths, seed=1, save_at=range(201))
    assert solution.verified and solution.x.min() > 0
    solution.plot().set(xlabel="day", ylabel="adults")
    pyplot.savefig("blowflies.png", dpi=110)


if __name__ == "__main__":
    main()
