"""The mean, variance and range, in one pass.

Parts are merged by the pairwise formula of Chan, Golub and LeVeque, which never subtracts two large sums.
"""

import math

import numpy as np

from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.abi.primitives import Row, inlined_sum, maximum, minimum, running_max, running_min
from nsemgen.results.reducers.base import UPDATE_SIGNATURE, Reducer

ADD_MOMENTS_SIGNATURE = UPDATE_SIGNATURE
_CELL = ("mean", "var", "min", "max")


class Moments(Reducer):
    """A cell holds the mean, the sum of squared deviations, the minimum and the maximum."""

    name = "moments"
    cell_size = 4
    update = Kernel("nsemgen.results.reducers.moments", "add_moments")
    statistics = ("mean", "var", "stderr", "min", "max")

    @classmethod
    def of(cls, values: np.ndarray, only: str | None = None) -> "Moments":
        """The summary over the last axis of values that are all at hand; or as much as one statistic needs."""
        count, cells = values.shape[-1], np.full((*values.shape[:-1], cls.cell_size), math.nan)
        with np.errstate(all="ignore"):
            for k, name in enumerate(_CELL if count else ()):
                if only in (None, name) or (only, name) == ("stderr", "var"):
                    cells[..., k] = getattr(values, name)(axis=-1) * (count if name == "var" else 1)
        return cls(count, cells)

    def merge(self, other: Reducer) -> Reducer:
        """Both sets of paths."""
        if not self.count or not other.count:
            return self if self.count else other
        a, b, share = self.cells, other.cells, other.count / (self.count + other.count)
        merged = np.empty_like(a)
        with np.errstate(all="ignore"):
            gap = b[..., 0] - a[..., 0]
            merged[..., 0] = np.where(np.isfinite(gap), a[..., 0] + gap * share, a[..., 0] + b[..., 0])
            merged[..., 1] = a[..., 1] + b[..., 1] + gap * gap * (self.count * share)
        merged[..., 2], merged[..., 3] = np.minimum(a[..., 2], b[..., 2]), np.maximum(a[..., 3], b[..., 3])
        return Moments(self.count + other.count, merged)

    def finish(self, statistic: str) -> np.ndarray:
        """The variance divides by count − 1, and so is NaN for one path."""
        if statistic == "stderr":
            return np.sqrt(self.finish("var") / self.count)
        values = self.cells[..., _CELL.index(statistic)]
        return values / (self.count - 1 or math.nan) if statistic == "var" else values.copy()


@inlined_sum
def _sums_about(values: Row, count: int, centre: float) -> tuple[float, float]:
    first, second = 0.0, 0.0
    for i in range(count):
        gap = values[i] - centre
        first += gap
        second += gap * gap
    return first, second


def add_moments(values: Row, count: int, earlier: int, cell: Row) -> None:
    """Fold a block's values into a cell."""
    # Sums about a member of the block lose at most a factor of its size to cancellation.
    centre = values[0] if abs(values[0]) < math.inf else 0.0
    first, second = _sums_about(values, count, centre)
    mean, squares = centre + first / count, maximum(second - first * (first / count), 0.0)
    low, high = math.inf, -math.inf
    if second < math.inf:
        for i in range(count):
            low, high = running_min(low, values[i]), running_max(high, values[i])
    else:
        for i in range(count):
            low, high = minimum(low, values[i]), maximum(high, values[i])

    if earlier > 0:
        gap, share = mean - cell[0], count / (earlier + count)
        mean = cell[0] + gap * share if abs(gap) < math.inf else cell[0] + mean
        squares += cell[1] + gap * gap * earlier * share
        low, high = minimum(low, cell[2]), maximum(high, cell[3])
    cell[0], cell[1], cell[2], cell[3] = mean, squares, low, high
