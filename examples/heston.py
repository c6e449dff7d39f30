"""A call option under Heston's model, in the hard case I of Andersen (2008)."""

import sympy as sp

import nsemgen as ng

KNOWN_PRICE = 13.08467


def main(paths=10**6, picture="heston.png"):
    sde = ng.SDE.from_equations(
        """
        dv = 0.5*(0.04 - v) dt + sqrt(v) dW_v
        dS = S*sqrt(v) dW_S
        """,
        domain={"v": (0, None), "S": (0, None)},
        correlation={("dW_v", "dW_S"): -0.9},
    )
    S, strike = sp.symbols("S strike")
    solver = ng.compile(sde, observe={"call": sp.Max(S - strike, 0)})
    print(solver.certificate)

    sol = solver.solve({"v": 0.04, "S": 100}, (0, 10), h=1 / 8, paths=paths, seed=1, params={strike: 100}, keep="stats")
    price, error = sol.mean("call")[-1], sol.stderr("call")[-1]
    print(f"\nprice {price:.3f} ± {error:.3f}; known {KNOWN_PRICE}.")
    assert abs(price - KNOWN_PRICE) < 0.05 + 4 * error

    sol.plot("v", "S", "call")[0].figure.savefig(picture)


if __name__ == "__main__":
    main()
