"""The scheme "nsem" against a hand-written NumPy loop. It needs none of the other peers."""

from benchmarks import peers, workloads
from benchmarks.measure import best_time, describe_machine, print_targets

if __name__ == "__main__":
    describe_machine()
    work = workloads.gbm()
    solver = work.compile("nsem")
    ratio = best_time(peers.numpy_loop(work))[0] / best_time(lambda: work.solve(solver))[0]
    print_targets([('GBM: the NumPy loop over "nsem"', ratio, "at least", 5)])
