import numpy as np
import pytest
from matplotlib import pyplot

import nsemgen as ng
from nsemgen.results.reducers import Quantiles

LEVELS = [0, 1e-4, 0.01, 0.3, 0.5, 0.99, 0.9999, 1]


def solve(keep, **keywords):
    sde = ng.SDE.from_equations("dx = 2*x dW1; dy = 1e-9 dW2", domain={"x": (0, None)})
    return ng.compile(sde).solve([1e6, 0], (0, 2), h=0.5, paths=100_000, seed=1, keep=keep, **keywords)


def test_they_match_the_samples_own_at_any_scale_and_survive_a_file(tmp_path):
    paths, run = solve("paths"), solve("quantiles")
    assert np.allclose(run.quantile(LEVELS), paths.quantile(LEVELS), rtol=0.003, atol=0)
    assert np.allclose(run.mean(), paths.mean(), rtol=1e-9, atol=1e-22)
    assert np.array_equal(solve("quantiles", threads=1).quantile(LEVELS), run.quantile(LEVELS))
    run.save(tmp_path / "run.npz")
    assert np.array_equal(ng.load(tmp_path / "run.npz").quantile(LEVELS, "x"), run.quantile(LEVELS, "x"))


def test_histograms_and_the_fan():
    run = solve("quantiles")
    counts, edges = run.histogram("y", 21)
    exact = np.array([np.histogram(values, edges)[0] for values in solve("paths")["y"].T])
    assert np.allclose(counts.sum(axis=1), 100_000)
    assert np.abs(counts - exact).max() < 30  # a bin that an edge cuts holds under 200
    assert len(run.plot("y").collections) == 3
    pyplot.close("all")
    with pytest.raises(ng.ModelError, match='keep="quantiles"'):
        solve("stats").quantile(0.5)
    with pytest.raises(ng.ModelError, match="rising order"):
        run.histogram("y", [1, 0])


def test_merging_is_exact_and_keeps_counts_infinities_and_nan():
    values = np.array([[0, 3, 3, 511, -2, 7], [1, np.inf, -np.inf, 2, 2, 5e-324], [1, 2, np.nan, 3, 4, 5]])
    whole, merged = Quantiles.of(values), Quantiles.of(values[:, :2]).merge(Quantiles.of(values[:, 2:]))
    assert np.array_equal(whole.cells, merged.cells)
    expected = [[-2, -np.inf, np.nan], [3, 2, np.nan], [511, np.inf, np.nan]]
    assert np.array_equal(merged.quantile(np.array([0, 0.6, 1])), expected, equal_nan=True)
