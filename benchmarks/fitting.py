"""Likelihoods and fits beside their peers. Arguments choose among the names of its parts."""

import contextlib
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import nsemgen as ng
from benchmarks import filter_peers as peers
from benchmarks import likelihoods as known
from benchmarks.compiling import BASELINE, process
from benchmarks.measure import describe_machine, in_turns, print_table, print_targets, ratio, typical

LANGEVIN, JUMPS, PASSES = -60.91, -60.3756, 60
EXAMPLES = Path(__file__).parents[1] / "examples"
WARM = """
import nsemgen as ng
for method in ("kalman", "particles"):
    sde, data = ng.SDE.from_equations("dx = dW"), {"t": [1], "y": [1]}
    ng.likelihood(sde, data, {"y": "normal(x, 1)"}, times="t", x0=0, t0=0, method=method)()
"""


def mean_loglik(run, passes=PASSES):
    return float(np.log(np.mean(np.exp([run(seed) for seed in range(passes)]))))


def influenza():
    def ours(**view):
        like = ng.likelihood(*known.influenza(**view), **known.FLU_KEYS, particles=peers.PARTICLES)
        return partial(like, {"beta": peers.BETA, "gamma": peers.GAMMA})

    counts = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
    steps = next(n for n in counts if abs(mean_loglik(peers.numba_langevin(n)) - LANGEVIN) < 0.1)
    theirs = {"numba": peers.numba_langevin, "particles": peers.with_particles, "pypomp": peers.with_pypomp}
    runs = {"Langevin: nsemgen": ours(langevin=True)} | {f"Langevin: {k}": make(steps) for k, make in theirs.items()}
    runs |= {"jumps: nsemgen": ours(), "jumps: numba": peers.numba_jumps()}
    times = in_turns({name: partial(run, 0) for name, run in runs.items()}, 9)
    rows = [
        (
            name,
            f"{1e3 * typical(times[name]):.1f}",
            f"{mean_loglik(run, 20) - (JUMPS if 'jumps' in name else LANGEVIN):.2f}",
        )
        for name, run in runs.items()
    ]
    print_table((f"one pass; the peers take {steps} steps a day", "ms", "error, over 20 passes"), rows)
    fastest = min((times[f"Langevin: {name}"] for name in theirs), key=typical)
    return [
        ("Langevin: the fastest peer over ours", ratio(fastest, times["Langevin: nsemgen"]), "at least", 10),
        ("jumps: numba over ours", ratio(times["jumps: numba"], times["jumps: nsemgen"]), "at least", 2),
    ]


def nile():
    import pandas
    from statsmodels.tsa.api import UnobservedComponents

    table = pandas.read_csv(known.NILE[1])

    def theirs():
        model = UnobservedComponents(table.flow.to_numpy(float), "llevel", loglikelihood_burn=0)
        model.initialize_known([1000.0], [[200.0**2]])
        return model.fit([100.0**2, 30.0**2], disp=False).bse

    ours = partial(ng.fit, known.NILE[0], table, known.NILE[2], {"sigma": 30, "tau": 100}, **known.NILE_KEYS)
    times = in_turns({"ours": ours, "theirs": theirs}, 15)
    print(f"\nThe Nile fit takes {1e3 * typical(times['ours']):.1f} ms.")
    return [("the Nile fit: ours over statsmodels'", ratio(*times.values()), "at most", 3)]


def rows():
    times, values = np.arange(10**5) / 12, {"kappa": 1, "theta": 5, "sigma": 0.6}
    r = known.cir_series(times, *values.values(), 5)
    noisy = r + np.random.default_rng(1).normal(0, 0.3, len(r))
    hidden = {"y": "normal(r, 0.3)"}, noisy
    linear = ng.SDE.from_equations("dr = kappa*(theta - r) dt + 2.2*sigma dW")
    jobs = {"kalman": (linear, *hidden), "density": (known.CIR, {"y": "r"}, r)}
    jobs |= dict.fromkeys(("moments", "particles"), (known.CIR, *hidden))
    found, targets = [], []
    for method, (sde, measure, y) in jobs.items():
        keywords = {"times": "t", "x0": None if y is r else 5, "method": method, "particles": 1000}
        likes = {n: ng.likelihood(sde, {"t": times[:n], "y": y[:n]}, measure, **keywords) for n in (10**4, 10**5)}
        short, long = in_turns({n: partial(like, values, 1) for n, like in likes.items()}, 3).values()
        found.append((method, f"{typical(long):.3g}"))
        targets.append((f"{method}: 10⁵ rows over 10⁴", ratio(long, short), "at most", 12))
    print_table(("one likelihood of 10⁵ rows", "seconds"), found)
    return targets


def coverage(series=100):
    """Of 95% intervals for CIR's kappa, beside those of Feller's density."""
    times, truth, ours, exact = np.arange(60) / 2, (0.8, 1.0, 0.5), 0, 0
    for seed in range(series):
        r = known.cir_series(times, *truth, 1.0, seed)
        start = dict(zip(("kappa", "theta", "sigma"), truth, strict=True))
        low, high = ng.fit(known.CIR, {"t": times, "r": r}, {"r": "r"}, start, times="t").interval("kappa")
        ours += low < truth[0] < high
        best, held = (
            optimize.minimize(
                lambda u, r=r, k=k: -known.cir_loglik(times, r, *truth[:k], *np.exp(u)), np.log(truth[k:])
            ).fun
            for k in (0, 1)
        )
        exact += 2 * (held - best) < stats.chi2.ppf(0.95, 1)
    print(f"\nOf {series} intervals, {ours} cover the truth; under the exact likelihood, {exact}.")
    return [("intervals that cover, less the exact likelihood's", abs(ours - exact), "at most", 2)]


def _jump_diffusion(rng):
    gap, sde = 1 / 250, known.equations("dx = s dW", jumps=[ng.Jump("rate", {"x": "normal(0, size)"})])
    path = np.cumsum(np.r_[0, rng.normal(0, np.sqrt(0.04 * gap + rng.poisson(10 * gap, 1000) * 0.05**2))])
    start = {"rate": 5, "s": 0.3, "size": 0.1}
    return ng.fit(sde, {"t": gap * np.arange(1001), "x": path}, {"x": "x"}, start, times="t"), "rate", 10


def _fast_process(rng):
    gap, path = 1 / 525_960, [0.35]
    for z in rng.normal(size=1999):
        fade = np.exp(-20_000 * gap)
        path.append(0.35 + fade * (path[-1] - 0.35) + 0.4 * np.sqrt((1 - fade**2) / 40_000) * z)
    data, start = {"t": gap * np.arange(2000), "x": path}, {"k": 100, "mu": 0.3, "s": 0.1}
    return ng.fit(known.equations("dx = k*(mu - x) dt + s dW"), data, {"x": "x"}, start, times="t"), "k", 20_000


EPIDEMIC = ng.SDE.from_reactions("S + I -> 2 I + C, beta/500 \n I -> 0, 1")


def _epidemic(rng):
    """By a plain Gillespie loop. Half of the new cases are reported."""
    t, susceptible, infected, cases = 0.0, 485, 15, np.zeros(8, dtype=int)
    while infected and (t := t + rng.exponential(1 / (infected * (1 + 2 * susceptible / 500)))) < 8:
        is_new = rng.random() * (1 + 2 * susceptible / 500) > 1
        susceptible, infected, cases[int(t)] = susceptible - is_new, infected + 2 * is_new - 1, cases[int(t)] + is_new
    data, keywords = (
        {"t": np.arange(1, 9), "y": rng.binomial(cases, 0.5)},
        {"t0": 0, "x0": {"S": 485, "I": 15}, "seed": 1},
    )
    measure = {"y": "binomial(C, 0.5)"}
    return ng.fit(EPIDEMIC, data, measure, {"beta": 1.5}, times="t", accumulate=["C"], **keywords), "beta", 2


def intervals(series=100):
    """How many 95% intervals cover the truth."""
    for simulate in (_jump_diffusion, _fast_process, _epidemic):
        fits = (simulate(np.random.default_rng(seed)) for seed in range(series))
        covered = sum(low < truth < high for fit, name, truth in fits for low, high in [fit.interval(name)])
        print(name := simulate.__name__[1:].replace("_", " "), covered, flush=True)
        yield from (
            (f"{name}: intervals that cover", covered, *target) for target in (("at least", 90), ("at most", 99))
        )


def examples():
    """From the start of a new process, with the shared kernels in the cache."""
    with tempfile.TemporaryDirectory() as cache, contextlib.chdir(cache):
        process(WARM, cache)
        baseline = process(BASELINE, cache)["seconds"]
        for name in ("weekly_cases", "dosing"):
            script = str(EXAMPLES / f"{name}.py")
            code = f"import runpy, sys; sys.stdout = sys.stderr; runpy.run_path({script!r})['main']()"
            yield f"{name}.py, in baselines", process(code, cache)["seconds"] / baseline, "at most", 20


def main(names):
    describe_machine("statsmodels", "particles", "pypomp")
    warnings.simplefilter("ignore", ng.NsemgenWarning)  # 1,000 particles are few for 10⁵ rows
    parts = [
        part for part in (influenza, nile, rows, coverage, intervals, examples) if not names or part.__name__ in names
    ]
    print_targets([target for part in parts for target in part()])


if __name__ == "__main__":
    main(sys.argv[1:])
