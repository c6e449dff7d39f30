import numba
import numpy as np
import pytest
from scipy import stats

import nsemgen as ng
from nsemgen.kernels.normals import philox
from tests.helpers import assert_mean


@numba.njit
def _philox(first, second, key):
    return philox(first, second, key)


def words(first, second, key):
    a, b = _philox(np.uint64(first), np.uint64(second), np.uint64(key))
    return f"{a & 0xFFFFFFFF:08x} {a >> 32:08x} {b & 0xFFFFFFFF:08x} {b >> 32:08x}"


def normals(paths, steps, channels, seed):
    """The solver's own normals, as (paths, steps, channels)."""
    sde = ng.SDE.from_equations("\n".join(f"dx{j} = dW{j}" for j in range(channels)))
    return np.diff(ng.compile(sde, "em").solve([0] * channels, (0, steps), h=1, paths=paths, seed=seed).x, axis=1)


def test_philox_matches_the_published_vectors():
    ones = 2**64 - 1
    assert words(0, 0, 0) == "6627e8d5 e169c58d bc57ac4c 9b00dbd8"
    assert words(ones, ones, ones) == "408f276d 41c83b0e a20bc7c6 6d5451fd"


@pytest.mark.parametrize("paths", [3, 40])
def test_normals_are_box_muller_of_philox_counted_by_path_step_and_channel(paths):
    seed = 0xFEDCBA9876543210
    drawn = normals(paths, 4, 3, seed).reshape(paths, -1)
    for path in range(paths):
        for pair in range(6):
            a, b = (bits >> 12 for bits in _philox(np.uint64(path), np.uint64(pair), np.uint64(seed)))
            expected = np.sqrt(-2 * np.log((a + 0.5) / 2**52)) * np.exp(2j * np.pi * b / 2**52)
            assert drawn[path, 2 * pair : 2 * pair + 2] == pytest.approx([expected.real, expected.imag], abs=1e-13)


@pytest.fixture(scope="module")
def sample():
    return normals(50_000, 40, 3, seed=11)


def test_distribution(sample):
    assert stats.kstest(sample.ravel()[:1_000_000], "norm").pvalue > 1e-3
    for power, moment in enumerate((0, 1, 0, 3, 0, 15), 1):
        assert_mean(sample**power, moment)


@pytest.mark.parametrize("edge", [2, 3, 4, 4.5])
def test_tails(sample, edge):
    expected = sample.size * stats.norm.sf(edge)
    for count in ((sample > edge).sum(), (sample < -edge).sum()):
        assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["paths", "steps", "channels"])
@pytest.mark.parametrize("lag", [1, 2])
def test_independence(sample, axis, lag):
    moved = np.moveaxis(sample, axis, 0)
    a, b = moved[:-lag], moved[lag:]
    assert_mean(a * b, 0)
    assert_mean((a**2 - 1) * (b**2 - 1), 0)


def test_neighbouring_seeds_are_independent(sample):
    assert_mean(sample * normals(50_000, 40, 3, seed=12), 0)
