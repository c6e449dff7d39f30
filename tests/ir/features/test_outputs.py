import math

from nsemgen.ir.barriers.stop import stop_paths
from nsemgen.ir.features.outputs import observe_outputs
from tests.ir.programs import interpret, traced


def test_the_clock_of_a_stopped_path_stops():
    free = traced("dx = t dt")
    (x,), t = free.system.states, free.system.time
    program = observe_outputs(stop_paths(free, x >= 9), {"product": x * t})
    assert [interpret(program, ["observe"], x=2, t=5, stopped_at=s)["product"] for s in (math.inf, 3)] == [10, 6]
