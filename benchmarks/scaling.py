"""What the analysis costs, and how time and memory grow with the paths."""

import subprocess
import sys
import time

import nsemgen as ng
from benchmarks import workloads
from benchmarks.measure import best_time, describe_machine, print_table, print_targets

ENSEMBLE = """
import re, time
from benchmarks import workloads
work = workloads.gbm()
solver = work.compile("matched")
run = lambda paths: solver.solve(1.0, (0, 1), h=1 / 16, paths=paths, seed=1, keep="stats")
run(10)
before = time.perf_counter()
run({})
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())  # getrusage would inherit the parent's
print(time.perf_counter() - before, int(peak[1]) / 1024)
"""


def seconds(action):
    before = time.perf_counter()
    result = action()
    return time.perf_counter() - before, result


def main():
    describe_machine()
    targets = []
    for work, limit in ((workloads.gbm(), 1), (workloads.hodgkin_huxley(), 10)):
        took = seconds(lambda work=work: str(ng.analyze(work.sde)))[0]
        targets.append((f"seconds for the whole report on {work.name}", took, "at most", limit))

    gbm = workloads.gbm()
    runs = {}
    for paths in (10**5, 10**7, 10**8):
        output = subprocess.run([sys.executable, "-c", ENSEMBLE.format(paths)], check=True, capture_output=True).stdout
        runs[paths] = tuple(map(float, output.split()))
    print_table(("paths", "seconds", "peak MB"), [(f"{p:.0e}", f"{s:.3g}", f"{mb:.0f}") for p, (s, mb) in runs.items()])
    targets.append(("MB that 10^8 paths take beyond 10^5", runs[10**8][1] - runs[10**5][1], "at most", 100))
    targets.append(("time for 10^8 paths over 10^7", runs[10**8][0] / runs[10**7][0], "at most", 11))

    for scheme in ("matched", "nsem"):
        solver = gbm.compile(scheme)
        end = best_time(lambda solver=solver: gbm.solve(solver), repeats=15)[0]
        every = best_time(lambda solver=solver: gbm.solve(solver, save_at=None, keep="stats"), repeats=15)[0]
        targets.append((f'"{scheme}": statistics at every step over saving the end', every / end, "at most", 1.5))
    print_targets(targets)


if __name__ == "__main__":
    main()
