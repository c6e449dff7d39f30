import numpy as np

import nsemgen as ng
from nsemgen.ensemble.arguments import MOST_PATHS
from nsemgen.ensemble.noise import driving_normals
from nsemgen.kernels.random import streams


def test_streams_fit_a_counter_and_keep_their_places():
    assert MOST_PATHS <= streams.STREAM_STEP
    assert sum(streams.SOURCES.values()) * streams.STREAM_STEP < 2**63
    assert [streams.OFFSETS[name] // 2**40 for name in ("steps", "crossings", "bridge")] == [0, 1, 2]


def test_a_study_draws_what_a_solver_does():
    solver = ng.compile(ng.SDE.from_equations("dx = dW1; dy = dW2; dz = dW3"), "em")
    increments = np.diff(solver.solve([0, 0, 0], (0, 5), h=1, paths=20, seed=3).x, axis=1)
    np.testing.assert_allclose(driving_normals(3, range(11, 20), 5, 3), increments[11:], atol=1e-14)
