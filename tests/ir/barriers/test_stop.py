import math

import pytest

from nsemgen.ir.barriers.stop import stop_paths
from tests.ir.programs import interpret, traced


@pytest.fixture(scope="module")
def program():
    free = traced("dx = 2 dt + dW/2; dy = 3 dW")
    return stop_paths(free, free.system.states[0] ** 2 >= 1)


def test_a_step_says_how_far_it_ends_from_the_barrier_in_units_of_the_noise(program):
    ends = [interpret(program, x=x, dt=0.25, stopped_at=math.inf) for x in (-0.5, 0.25, 0.5, 0.75)]
    assert [end["distance"] for end in ends[:2]] == pytest.approx([2, 0.5])
    assert ends[2]["distance"] < 0 > ends[3]["distance"]


def test_a_stopped_path_is_frozen(program):
    after = interpret(program, x=-7, t=3, dt=1, stopped_at=2)
    assert (after["x"], after["stopped_at"], after["distance"]) == (-7, 2, math.inf)


def test_a_path_may_stop_at_its_start(program):
    assert [interpret(program, ["start"], x=x, t=3, stopped_at=math.inf)["stopped_at"] for x in (0, 1)] == [math.inf, 3]


def test_the_noise_that_closes_the_gap_moves_the_other_states_too(program):
    after = interpret(program, ["stop"], x=0.999, y=5, h=1)
    assert (after["x"], after["y"]) == pytest.approx((1, 5.006), abs=1e-9)
