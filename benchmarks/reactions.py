"""Exact simulation of two reaction networks, beside GillesPy2, libroadrunner and rebop.

Every contestant makes the same number of paths on every core, and saves 51 times. The peers get a process for each
core, and their set-up and compiling are not timed. The contestants take turns, and the median counts.
"""

import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import nsemgen as ng
from benchmarks.measure import CORES, describe_machine, print_table, print_targets

SAVES, ROUNDS = 51, 5


class Network(NamedTuple):
    reactions: list  # each is reactants, products and a constant of mass action
    x0: dict
    end: float
    paths: int


def ring_of_genes(count):
    """Each protein binds the next gene, and shuts it off."""
    reactions, x0 = [], {}
    for k in range(count):
        gene, bound, rna, protein, repressor = f"G{k}", f"B{k}", f"M{k}", f"P{k}", f"P{(k - 1) % count}"
        reactions += [
            ([gene], [gene, rna], 20.0),
            ([rna], [], 2.0),
            ([rna], [rna, protein], 10.0),
            ([protein], [], 1.0),
        ]
        reactions += [([gene, repressor], [bound], 0.5), ([bound], [gene, repressor], 10.0)]
        x0 |= {gene: 1, bound: 0, rna: 0, protein: 10 * k}
    return Network(reactions, x0, 20.0, 2000)


NETWORKS = {
    "an enzyme: 4 species, 3 reactions": Network(
        [(["E", "S"], ["C"], 1e-3), (["C"], ["E", "S"], 0.5), (["C"], ["E", "P"], 0.5)],
        {"E": 300, "S": 3000, "C": 0, "P": 0},
        40.0,
        4000,
    ),
    "a ring of genes: 20 species, 30 reactions": ring_of_genes(5),
}


@cache
def rebop(name, sparse=False):
    import rebop

    network, model = NETWORKS[name], rebop.Gillespie()
    for used, made, constant in network.reactions:
        model.add_reaction(constant, used, made)
    last = list(network.x0)[-1]
    core = model.gillespie  # `model.run` wraps its result in an xarray Dataset, which would only slow it
    core.set_init(network.x0)

    def run(paths, seed):
        runs = (core.run(network.end, SAVES - 1, params={}, seed=seed + k, sparse=sparse) for k in range(paths))
        return [values[last][-1] for _, values in runs]

    return run


@cache
def gillespy(name):
    import gillespy2

    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]  # for its compiler's scons
    network, model = NETWORKS[name], gillespy2.Model()
    model.add_species(
        [gillespy2.Species(name=x, initial_value=count, mode="discrete") for x, count in network.x0.items()]
    )
    for k, (used, made, constant) in enumerate(network.reactions):
        model.add_parameter(gillespy2.Parameter(name=f"k{k}", expression=constant))
        sides = {"reactants": dict.fromkeys(used, 1), "products": dict.fromkeys(made, 1)}
        model.add_reaction(gillespy2.Reaction(name=f"r{k}", rate=f"k{k}", **sides))
    model.timespan(np.linspace(0, network.end, SAVES))
    solver, last = gillespy2.SSACSolver(model=model), list(network.x0)[-1]
    return lambda paths, seed: [path[last][-1] for path in solver.run(number_of_trajectories=paths, seed=seed)]


@cache
def roadrunner(name):
    import roadrunner

    network, model = NETWORKS[name], roadrunner.RoadRunner(3, 1)
    model.addCompartment("cell", 1.0, False)
    for x, count in network.x0.items():
        model.addSpeciesAmount(x, "cell", float(count), True, False, "", False)
    for k, (used, made, constant) in enumerate(network.reactions):
        model.addReaction(f"r{k}", used, made, "*".join([repr(constant), *used]), False)
    model.regenerateModel()
    model.setIntegrator("gillespie")
    model.integrator.variable_step_size = False
    model.timeCourseSelections = list(network.x0)

    def run(paths, seed):
        model.integrator.seed = seed
        return [(model.reset(), model.simulate(0, network.end, SAVES))[1][-1, -1] for _ in range(paths)]

    return run


def work(peer, name, paths, seed):
    return peer(name)(paths, seed)


def ours(network):
    lines = [f"{' + '.join(used) or 0} -> {' + '.join(made) or 0}, {k}" for used, made, k in network.reactions]
    solver = ng.compile(ng.SDE.from_reactions("\n".join(lines)))
    return lambda **more: solver.solve(network.x0, (0, network.end), h=network.end / (SAVES - 1), seed=1, **more)


def contest(name, pools):
    """The median seconds of each contestant, and the jumps that a run makes."""
    network, solve = NETWORKS[name], ours(NETWORKS[name])
    reference = solve(paths=network.paths)
    expected, seconds = reference[list(network.x0)[-1]][:, -1], {}

    def in_processes(peer, paths):
        tasks = [pool.submit(work, peer, name, paths // CORES, 1 + k * paths) for k, pool in enumerate(pools)]
        return np.concatenate([task.result() for task in tasks])

    peers = {
        "rebop, dense": rebop,
        "rebop, sparse": partial(rebop, sparse=True),
        "GillesPy2": gillespy,
        "libroadrunner": roadrunner,
    }
    for peer in peers.values():
        in_processes(peer, CORES)
    for _ in range(ROUNDS):
        for label in ("nsemgen", *peers):
            before = time.perf_counter()
            final = in_processes(peers[label], network.paths) if label in peers else solve(paths=network.paths)
            seconds.setdefault(label, []).append(time.perf_counter() - before)
            if label in peers and abs(final.mean() - expected.mean()) > 5 * expected.std() * (2 / len(final)) ** 0.5:
                raise SystemExit(f"{label} disagrees on {name}: {final.mean()} against {expected.mean()}.")
    jumps = (reference.substeps - 1) * (SAVES - 1) * network.paths
    return {label: statistics.median(each) for label, each in seconds.items()}, jumps


def peak_megabytes(paths):
    code = (
        "import nsemgen as ng; sde = ng.SDE.from_reactions('0 <-> X, 1, 0.1')\n"
        f"ng.compile(sde).solve(0, (0, 5), h=1, paths={paths}, keep='stats')\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout) / 1024


def main():
    describe_machine("gillespy2", "libroadrunner", "rebop")
    pools = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(CORES)]
    results = {name: contest(name, pools) for name in NETWORKS}
    for pool in pools:
        pool.shutdown()
    labels = next(iter(results.values()))[0]
    rows = [[label, *(f"{1e9 * times[label] / jumps:.1f}" for times, jumps in results.values())] for label in labels]
    print_table(["ns for each jump", *results], rows)
    targets = [
        (f"{name}: the fastest peer over ours", min(list(times.values())[1:]) / times["nsemgen"], "at least", 1.5)
        for name, (times, _) in results.items()
    ]
    peak_megabytes(1)  # so that neither run compiles
    targets.append(
        ("MB that 10^8 paths take beyond 10^5", peak_megabytes(10**8) - peak_megabytes(10**5), "at most", 100)
    )
    print_targets(targets)


if __name__ == "__main__":
    main()
