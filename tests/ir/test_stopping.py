import math

import pytest

from nsemgen.ir.stopping import stop_paths
from tests.ir.programs import interpret, traced


@pytest.fixture(scope="module")
def program():
    free = traced("dx = 2 dt")
    return stop_paths(free, free.system.states[0] >= 1)


def test_a_crossing_ends_on_the_threshold_at_its_time(program):
    after = interpret(program, x=0.5, t=3, dt=1, stopped_at=math.inf)
    assert (after["x"], after["stopped_at"]) == (1, 3.25)


def test_a_stopped_path_is_frozen(program):
    after = interpret(program, x=-7, t=3, dt=1, stopped_at=2)
    assert (after["x"], after["stopped_at"]) == (-7, 2)


def test_a_path_may_stop_at_its_start(program):
    assert [interpret(program, ["start"], x=x, t=3)["stopped_at"] for x in (0, 1)] == [math.inf, 3]
