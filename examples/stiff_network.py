"""Robertson's three reactions, whose rates lie nine decades apart, against scipy's Radau."""

import numpy as np
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import nsemgen as ng

REACTIONS = """
dA = (-k*A + 1e4*B*C) dt
dB = (k*A - 1e4*B*C - 3e7*B^2) dt
dC = 3e7*B^2 dt
"""


def rates(t, x):
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [back - slow, slow - back - fast, fast]


def main(paths=1000, picture="stiff_network.png"):
    sde = ng.SDE.from_equations(REACTIONS, domain=dict.fromkeys("ABC", (0, None)), params={"k": 0.04})
    print(ng.analyze(sde))

    times = np.logspace(-4, 6, 81)
    slow_rates = np.r_[0.04, np.random.default_rng(1).lognormal(np.log(0.04), 0.3, paths - 1)]
    run = ng.compile(sde).solve([1, 0, 0], (0, 1e6), params={"k": slow_rates}, save_at=times)
    known = solve_ivp(rates, (0, 1e6), [1, 0, 0], "Radau", times, rtol=1e-8, atol=1e-16).y.T
    print(f"{run.substeps:.1f} steps for each of 100; at most {abs(run.x[0] / known - 1).max():.2%} from Radau")
    assert np.allclose(run.x[0], known, rtol=0.02, atol=0)

    figure, ax = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    for name, label, scale, exact in zip("ABC", ("A", "B × 10⁴", "C"), (1, 1e4, 1), known.T, strict=True):
        (line,) = ax.semilogx(times, scale * run[name][0], label=label)
        ax.fill_between(times, *(scale * run.quantile([0.05, 0.95], name)), color=line.get_color(), alpha=0.2, lw=0)
        ax.plot(times[::4], scale * exact[::4], "k.", ms=3, label="Radau" if name == "C" else None)
    ax.set(xlabel="time", ylabel="concentration", title="Robertson's reactions, with an uncertain slow rate")
    ax.legend(frameon=False)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
