"""One SBML file, in micromoles, as exact jumps, as a Langevin equation and as rate equations."""

from pathlib import Path

from matplotlib import pyplot

import nsemgen as ng

FILE = Path(__file__).with_name("uptake.xml")
VIEWS = {"exact jumps": {}, "Langevin": {"langevin": True}, "rate equations": {"deterministic": True}}


def main(paths=2000, picture="from_sbml.png"):
    figure, panels = pyplot.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    peaks = []
    for ax, (title, view) in zip(panels, VIEWS.items(), strict=True):
        sde = ng.SDE.from_sbml(FILE, concentrations=True, **view)
        print(ng.analyze(sde))
        run = ng.compile(sde).solve(None, (0, 60), paths=paths, seed=1)
        run.plot("[P]", ax=ax, samples=2).get_legend().remove()
        ax.set(title=title, ylabel="[P] in µM" if ax is panels[0] else "")
        peaks.append(run.mean("[P]").max())
    assert max(peaks) < 1.05 * min(peaks)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
