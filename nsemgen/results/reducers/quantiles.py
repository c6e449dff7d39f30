"""Quantiles and histograms, from a count of the values in each of a fixed set of narrow bins.

A bin is a float with all but 8 bits of its fraction rounded off. So it is within 0.2% of each of its values, at any
size, and whole numbers up to 512 are exact. Only the bins that are met are stored, and merging is exact.
"""

import numpy as np

from nsemgen.results.reducers.base import Reducer

_DROPPED, _COUNT_BITS, _ZERO = 44, 40, 2**19 + 1  # the last is the number of the bin of 0; NaN has the bin 0
_BLANK = np.iinfo(np.int64).max


class Quantiles(Reducer):
    """A cell lists bin · 2^40 + count in rising order, and is filled up with blanks."""

    name = "quantiles"
    cell_size = 256  # it varies; this is its typical share of the memory in flight
    update = None
    statistics = ()

    @classmethod
    def of(cls, values: np.ndarray) -> "Quantiles":
        """The summary over the last axis."""
        sizes = ((np.abs(values).view(np.int64) + 2 ** (_DROPPED - 1)) >> _DROPPED).astype(np.int32)
        bins = np.where(np.isnan(values), 0, _ZERO + np.where(values < 0, -sizes, sizes))
        bins.sort(axis=-1)
        return cls(values.shape[-1], _counted(bins, None))

    def merge(self, other: Reducer) -> Reducer:
        """Both sets of paths."""
        both = np.sort(np.concatenate([self.cells, other.cells], axis=-1), axis=-1, kind="stable")
        return Quantiles(self.count + other.count, _counted(both >> _COUNT_BITS, both & (2**_COUNT_BITS - 1)))

    def finish(self, statistic: str) -> np.ndarray:
        """It has none that takes no argument."""
        raise KeyError(statistic)

    def _open(self) -> tuple[np.ndarray, np.ndarray]:
        """The value and the count of each entry. A blank has the count 0."""
        bins, is_blank = (self.cells >> _COUNT_BITS) - _ZERO, self.cells == _BLANK
        values = np.copysign((np.abs(np.where(is_blank, 0, bins)) << _DROPPED).view(float), bins)
        values = np.where(bins == -_ZERO, np.nan, np.where(is_blank, np.inf, values))
        return values, np.where(is_blank, 0, self.cells & (2**_COUNT_BITS - 1))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """As `np.quantile` gives it, with the axes of `levels` first. It is NaN if any value was."""
        values, counts = self._open()
        ranks, found = np.cumsum(counts, axis=-1), []
        for place in np.ravel(levels) * (self.count - 1):
            below, above = (
                np.take_along_axis(values, (ranks <= rank).sum(axis=-1, keepdims=True), -1)[..., 0]
                for rank in (np.floor(place), np.ceil(place))
            )
            with np.errstate(invalid="ignore"):
                between = np.where(below == above, below, below + place % 1 * (above - below))
            found.append(np.where(np.isnan(values[..., 0]), np.nan, between))
        return np.reshape(found, (*levels.shape, *values.shape[:-1]))

    def histogram(self, edges: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For cells by time, whose values run from `low` to `high`. A bin that an edge cuts is shared out."""
        found = []
        for values, counts, *ends in zip(*self._open(), low, high, strict=True):
            values, counts = values[np.isfinite(values)], counts[np.isfinite(values)]
            half = (
                np.ldexp(1.0, np.frexp(values)[1] - 10)
                * (values != 0)
                * bool((values % 1).any() or values.max(initial=0) > 512)
            )
            starts, stops = (np.clip(values + side * half, *ends)[:, None] for side in (-1, 1))
            is_below = np.where(np.arange(len(edges)) == len(edges) - 1, stops <= edges, stops < edges)
            with np.errstate(all="ignore"):
                shares = np.where(stops > starts, np.clip((edges - starts) / (stops - starts), 0, 1), is_below)
            found.append(np.diff(counts @ shares))
        return np.array(found)


def _counted(bins: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """Cells from sorted bins, in which repeats are added up. With no `counts`, each counts once."""
    rows = bins.reshape(-1, bins.shape[-1])
    is_first = np.ones(rows.shape, bool)
    np.not_equal(rows[:, 1:], rows[:, :-1], out=is_first[:, 1:])
    firsts = np.flatnonzero(is_first)
    sums = np.diff(firsts, append=rows.size) if counts is None else np.add.reduceat(counts.ravel(), firsts)
    numbers = rows.ravel()[firsts].astype(np.int64)
    is_real = numbers != _BLANK >> _COUNT_BITS
    owners = firsts[is_real] // rows.shape[1]
    places = np.arange(len(owners)) - np.searchsorted(owners, np.arange(len(rows)))[owners]
    cells = np.full((len(rows), places.max() + 1), _BLANK)
    cells[owners, places] = numbers[is_real] << _COUNT_BITS | sums[is_real]
    return cells.reshape(*bins.shape[:-1], -1)
