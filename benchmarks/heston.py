"""Five published Heston calls at h = 1/4: the default scheme, in S and in log S, beside a hand-written QE scheme.

The first three are the cases of Andersen (2008), and the others those of Broadie and Kaya (2006). All start at 100,
and are struck there. The true prices come from Lewis's Fourier integral.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
import sympy as sp
from scipy.integrate import quad

import nsemgen as ng
from benchmarks.measure import describe_machine, in_turns, print_table, print_targets, ratio

H, PATHS, TIMED_PATHS = 0.25, 16 * 10**6, 2**18


class Call(NamedTuple):
    kappa: float
    theta: float
    sigma: float
    rho: float
    r: float
    v0: float
    end: float


CALLS = {
    "Andersen I": Call(0.5, 0.04, 1.0, -0.9, 0.0, 0.04, 10.0),
    "Andersen II": Call(0.3, 0.04, 0.9, -0.5, 0.0, 0.04, 15.0),
    "Andersen III": Call(1.0, 0.09, 1.0, -0.3, 0.0, 0.09, 5.0),
    "Broadie-Kaya 1": Call(6.21, 0.019, 0.61, -0.7, 0.0319, 0.010201, 1.0),
    "Broadie-Kaya 2": Call(2.0, 0.09, 1.0, -0.3, 0.05, 0.09, 5.0),
}


def true_price(c):
    def integrand(u):
        w = u - 0.5j
        pull = c.kappa - 1j * c.rho * c.sigma * w
        root = np.sqrt(pull**2 + c.sigma**2 * (w * w + 1j * w))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * c.end)
        level = c.kappa * c.theta * ((pull - root) * c.end - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        exponent = (level + c.v0 * (pull - root) * (1 - decay) / (1 - ratio * decay)) / c.sigma**2
        return (np.exp(1j * u * c.r * c.end + exponent)).real / (u * u + 0.25)

    return 100 * (1 - math.exp(-c.r * c.end / 2) * quad(integrand, 0, np.inf, limit=1000)[0] / math.pi)


def solver_for(in_logs):
    y = sp.Symbol("y")
    price = "dy = (r - v/2) dt + sqrt(v) dW2" if in_logs else "dy = r*y dt + y*sqrt(v) dW2"
    sde = ng.SDE.from_equations(
        f"dv = kappa*(theta - v) dt + sigma*sqrt(v) dW1; {price}",
        domain={"v": (0, None), "y": None if in_logs else (0, None)},
        correlation="rho",
    )
    return ng.compile(sde, observe={"payoff": sp.Max((sp.exp(y) if in_logs else y) - 100, 0)})


def matched(solver, in_logs, c, paths):
    """The mean payoff, its standard error, and the steps taken for each step of the grid."""
    params = {name: getattr(c, name) for name in ("kappa", "theta", "sigma", "rho", "r")}
    x0 = c.v0, math.log(100) if in_logs else 100
    run = solver.solve(
        x0, (0, c.end), h=H, paths=paths, seed=1, params=params, save_at=[c.end], keep="stats", verify=False
    )
    return run.mean("payoff")[-1], run.stderr("payoff")[-1], run.substeps


@numba.njit(parallel=True, fastmath=True)
def qe_payoffs(c, paths):
    """Andersen's quadratic-exponential scheme, with his martingale correction."""
    decay, payoffs = math.exp(-c.kappa * H), np.empty(paths)
    on_next = 0.5 * H * (c.kappa * c.rho / c.sigma - 0.5) + c.rho / c.sigma
    spread = 0.5 * H * (1 - c.rho**2)
    tilt = on_next + 0.5 * spread
    for path in numba.prange(paths):
        v, log_price = c.v0, math.log(100.0)
        for _ in range(round(c.end / H)):
            mean = c.theta + (v - c.theta) * decay
            psi = c.sigma**2 * (1 - decay) / c.kappa * (v * decay + 0.5 * c.theta * (1 - decay)) / mean**2
            if psi <= 1.5:
                centre = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
                scale = mean / (1 + centre)
                new = scale * (math.sqrt(centre) + np.random.standard_normal()) ** 2
                log_mean = tilt * centre * scale / (1 - 2 * tilt * scale) - 0.5 * math.log(1 - 2 * tilt * scale)
            else:
                atom, u = (psi - 1) / (psi + 1), np.random.random()
                rate = (1 - atom) / mean
                new = 0.0 if u <= atom else math.log((1 - atom) / (1 - u)) / rate
                log_mean = math.log(atom + rate * (1 - atom) / (rate - tilt))
            log_price += c.r * H - log_mean - 0.5 * spread * v + on_next * new
            log_price += math.sqrt(spread * (v + new)) * np.random.standard_normal()
            v = new
        payoffs[path] = max(math.exp(log_price) - 100, 0.0)
    return payoffs


def main():
    describe_machine()
    solvers, rows, worst = {in_logs: solver_for(in_logs) for in_logs in (False, True)}, [], 0.0
    for name, c in CALLS.items():
        price, discount, payoffs = true_price(c), math.exp(-c.r * c.end), qe_payoffs(c, PATHS)
        results = [matched(solver, in_logs, c, PATHS) for in_logs, solver in solvers.items()]
        results.append((payoffs.mean(), payoffs.std() / PATHS**0.5, 1))
        biases = [f"{discount * mean - price:+.3f} ± {discount * error:.3f}" for mean, error, _ in results]
        runs = {
            "QE": lambda c=c: qe_payoffs(c, TIMED_PATHS),
            "ours": lambda c=c: matched(solvers[False], False, c, TIMED_PATHS),
        }
        speed = ratio(*in_turns(runs, 9).values())
        rows.append([name, f"{price:.4f}", *biases, f"{results[0][2]:.2f}", speed])
        worst = max(worst, *(abs(discount * mean - price) for mean, _, _ in results[:2]))
    print_table(["call", "price", "bias in S", "bias in log S", "bias of QE", "substeps", "QE's time over ours"], rows)
    split = next(row[-1] for row in rows if row[0] == "Broadie-Kaya 1")
    targets = [("the worst bias of the default scheme", worst, "at most", 0.15)]
    print_targets([*targets, ("Broadie-Kaya 1: QE's time over ours", split, "at least", 1)])


if __name__ == "__main__":
    main()
