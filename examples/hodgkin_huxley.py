"""A Hodgkin-Huxley neuron whose noisy gates stay between 0 and 1."""

from pathlib import Path

import sympy as sp
from scipy.integrate import solve_ivp

import nsemgen as ng


def main(paths=500, picture="hodgkin_huxley.png"):
    sde = ng.SDE.from_file(Path(__file__).with_name("hodgkin_huxley.toml"))
    solver = ng.compile(sde)
    print(solver.certificate)

    start = [-65, 0.05, 0.32, 0.6]
    sol = solver.solve(start, (0, 50), h=0.02, paths=paths, seed=1)
    print(f"\n{sol}")

    # With no noise, the first spike comes when scipy's ODE solver says that it does.
    drift = sp.lambdify([sde.state], list(sde.drift.subs(dict(sde.params))))
    known = solve_ivp(lambda t, x: drift(x), (0, 5), start, events=lambda t, x: x[0], rtol=1e-9).t_events[0][0]
    spike = ng.compile(sde, stop=sp.Symbol("V") >= 0).solve(start, (0, 5), h=0.001, params={"sigma": 0}).stop_time[0]
    print(f"first spike with no noise: {spike:.3f} ms; scipy gives {known:.3f} ms")
    assert abs(spike - known) < 0.01

    sol.plot(samples=3)[0].figure.savefig(picture)


if __name__ == "__main__":
    main()
