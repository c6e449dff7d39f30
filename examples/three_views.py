"""One network of reactions, as jumps, as a Langevin equation and as its ODE."""

import numpy as np
from matplotlib import pyplot

import nsemgen as ng

GENE = """
0 <-> M, 4, 1       # a message is made, and decays
M -> M + P, 5       # it is read
P -> 0, 0.2
"""


def main(paths=20_000, picture="three_views.png"):
    jumps, langevin = (ng.SDE.from_reactions(GENE, langevin=way) for way in (False, True))
    ode = ng.SDE.from_reactions(GENE, deterministic=True)
    print(ng.analyze(jumps))

    figure, panels = pyplot.subplots(2, 3, figsize=(10, 4.6), sharex=True, sharey="row", layout="constrained")
    times, known = np.linspace(0, 30, 301), 100 - 125 * np.exp(-6) + 25 * np.exp(-30)
    for column, (title, sde) in zip(panels.T, {"jumps": jumps, "Langevin": langevin, "ODE": ode}.items(), strict=True):
        run = ng.compile(sde).solve([0, 0], (0, 30), h=0.1, paths=paths if sde is not ode else 2, seed=1, save_at=times)
        mean, variance = run.mean("P")[-1], run.var("P")[-1]
        print(f"{title}: P has the mean {mean:.1f} (known {known:.1f}) and the variance {variance:.0f}")
        assert abs(mean - known) < 4 * run.stderr("P")[-1] + 0.1
        for ax, name in zip(column, "MP", strict=True):
            run.plot(name, ax=ax, samples=2).get_legend().remove()
        column[0].set(title=title, xlabel="")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
