"""Fit a drug's absorption and clearance to 30 subjects, each with their own doses and weight. Data are simulated."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import nsemgen as ng

EQUATIONS = """
dgut = -ka*gut dt
dbody = (ka*gut - ke*(WT/70)^-0.25*body) dt + sigma dW
"""
TRUTH = {"ka": 1.2, "ke": 0.15, "volume": 0.5, "sigma": 3, "tau": 0.2}


def simulated(sde, subjects):
    """A table as a trial records it: a row for each dose and for each sample, with the weight in the first."""
    solver, rng, rows = ng.compile(sde), np.random.default_rng(1), []
    for subject in range(subjects):
        weight, dose, state = round(rng.uniform(45, 110)), rng.choice([200, 300, 400]), np.zeros(2)
        params = {name: TRUTH[name] for name in ("ka", "ke", "sigma")} | {"WT": weight}
        for start in (0, 12, 24):
            rows.append({"ID": subject, "TIME": start, "AMT": dose, "WT": np.nan if start else weight})
            times = start + np.array([0.5, 1, 2, 4, 8, 12]) * np.r_[rng.uniform(0.8, 1.2, 5), 1]
            keywords = {"h": 0.05, "params": params, "save_at": times, "seed": len(rows), "verify": False}
            run = solver.solve(state + np.array([dose, 0]), (start, start + 12), **keywords)
            levels = rng.normal(run["body"][0] / (TRUTH["volume"] * weight), TRUTH["tau"])
            rows += [{"ID": subject, "TIME": t, "DV": level} for t, level in zip(times, levels, strict=True)]
            state = run.x[0, -1]
    return pd.DataFrame(rows)


def main(paths=None, subjects=30):
    sde = ng.SDE.from_equations(EQUATIONS)
    fit = ng.fit(
        sde,
        simulated(sde, subjects),
        {"DV": "normal(body/(volume*WT), tau)"},
        {"ka": 2, "ke": 0.05, "volume": 1, "sigma": 1, "tau": 1},
        times="TIME",
        group="ID",
        x0=[0, 0],
        covariates=["WT"],
        doses={"gut": "AMT"},
    )
    print(fit)
    assert fit.exact
    assert all(abs(fit.params[name] - value) < 4 * fit.stderr[name] for name, value in TRUTH.items())
    fit.plot()
    pyplot.savefig("dosing.png")


if __name__ == "__main__":
    main()
