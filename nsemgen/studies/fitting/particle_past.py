"""The pasts of a filter's particles, for a model with delays. Each row hands them on, and the next resamples them."""

from __future__ import annotations

from typing import Any

import numpy as np

from nsemgen.ensemble.batch import Batch
from nsemgen.ensemble.grid import make_grid
from nsemgen.ensemble.history import History
from nsemgen.ensemble.memory import check_past
from nsemgen.kernels.abi.launch import address, set_fields
from nsemgen.reading.data.series import Series

_ENTRIES_OF_A_ROW = 2  # beside its steps: its start, before and after any events


class ParticlePast:
    """It has room for two rows: the last and this one."""

    def __init__(self, history: History, batch: Batch, series: Series, steps: np.ndarray) -> None:
        self._history, self._batch, self._series = history, batch, series
        gaps = series.times - series.since
        self._h = float((gaps / np.maximum(steps, 1)).max()) or 1.0
        self._ring, entries = int(steps.max()) + _ENTRIES_OF_A_ROW, np.cumsum(steps + _ENTRIES_OF_A_ROW)
        firsts = np.concatenate(
            [a + np.searchsorted(series.times[a:b], series.times[a:b] - history.longest) for a, b in series.spans]
        )
        self._room = int((entries - np.append(0, entries)[np.maximum(firsts - 1, 0)]).max())
        self._room += len(history.table(0.0, self._h, batch.values)[0])
        check_past(16 * self._room * len(history.states) * batch.paths, history.longest, self._h)
        self._times, self._values = (
            np.empty((2, 1 + self._room)),
            np.empty((2, self._room, len(history.states), batch.paths)),
        )
        self._alive: dict[Any, Any] = {}

    def equip(self, job: Any, cloud: Any) -> None:
        """Tell one thread's job and cloud of it."""
        parents = np.empty(self._batch.partition.width, dtype=np.int64)
        grid = make_grid((0, self._h), self._h, None)
        self._alive[id(job)] = parents, self._history.equip(job, grid, self._batch.values, self._ring)
        set_fields(cloud, pasts=address(self._values), past_times=address(self._times), past_room=self._room)
        cloud.parents, job.past.kept_stride = address(parents, kind=np.int64), self._batch.paths

    def begin(self, job: Any, row: int) -> None:
        """Give a job the history before the series that begins with this row."""
        self._alive[id(job), "history"] = self._history.begin(job, self._series.since[row], self._h, self._batch.values)

    def after(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values, (times, states, particles), that a row has just handed on."""
        size = int(self._times[row & 1, 0])
        return self._times[row & 1, 1 : 1 + size].copy(), self._values[row & 1, :size].copy()


def past_at(times: np.ndarray, past: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A past at other times, by linear interpolation. Before its first time, it is constant."""
    places = np.interp(times, past[0], np.arange(len(past[0])))
    early = np.minimum(places.astype(np.int64), len(past[0]) - 2)
    a, b = past[1][early], past[1][early + 1]
    return np.asarray(np.clip(a + (places - early)[:, None, None] * (b - a), np.minimum(a, b), np.maximum(a, b)))
