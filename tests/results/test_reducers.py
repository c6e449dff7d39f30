import numpy as np
import pytest

from nsemgen.results.reducers import Moments


@pytest.mark.parametrize("cut", [0, 1, 37, 100])
def test_merged_moments_are_those_of_all_the_values(cut):
    values = np.random.default_rng(0).normal(1e6, 1, (3, 100))
    merged = Moments.of(values[:, :cut]).merge(Moments.of(values[:, cut:]))
    expected = values.mean(1), values.var(1, ddof=1), values.std(1, ddof=1) / 10, values.min(1), values.max(1)
    for statistic, truth in zip(Moments.statistics, expected, strict=True):
        np.testing.assert_allclose(merged.finish(statistic), truth, rtol=1e-9)
