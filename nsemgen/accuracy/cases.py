"""The starts and the values at which a run is checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nsemgen.ensemble.batch import Batch

PILOT_SEED = 0x70696C6F74
_MOST_CASES, _MOST_ROWS, _MOST_CERTAIN_ROWS = 8, 2**15, 256


class Case(NamedTuple):
    """Rows of starts and of values, one of each or one for each path, which the pilot's paths take in turn."""

    starts: np.ndarray
    values: np.ndarray
    paths: np.ndarray = np.zeros(1, np.int64)  # which of the run's they are, for a past that was recorded

    @property
    def size(self) -> int:
        """How many rows it has."""
        return max(map(len, self))

    def rows(self, chosen: np.ndarray) -> Case:
        """Some of them."""
        return Case(*(each if len(each) == 1 else each[chosen] for each in self))


def case_of(batch: Batch) -> Case:
    """All of its rows."""
    is_recorded = batch.history is not None and batch.history.record is not None
    return Case(batch.starts, batch.values, np.arange(batch.paths if is_recorded else 1))


def cases_of(batch: Batch, parameters: int, is_random: bool) -> list[Case]:
    """What must each be right: the run as a whole; and its sets of values, or those at the ends of their ranges."""
    whole = case_of(batch)
    if batch.stop_times is not None:
        whole = whole.rows(np.flatnonzero(np.isnan(batch.stop_times)))
    if whole.size == 1 or not len(whole.starts):
        return [whole] * len(whole.starts)
    most = _MOST_ROWS if is_random else _MOST_CERTAIN_ROWS
    own = [whole.values[:, :parameters]] + [whole.starts] * (not (is_random and batch.grid.steps_before))
    table = np.hstack([np.empty((whole.size, 0)), *(columns for columns in own if len(columns) > 1)])
    spread = np.random.default_rng(PILOT_SEED).choice(whole.size, min(whole.size, most), replace=False)
    ends = [k for column in table.T if np.ptp(column) for k in (column.argmax(), column.argmin())]
    if batch.is_mixture and is_random:
        return [whole.rows(spread)]
    if not is_random:
        return [whole.rows(np.unique([*ends, *spread]))]
    some = np.array([*ends, *spread[: 8 * _MOST_CASES]])
    distinct = some[np.sort(np.unique(table[some], axis=0, return_index=True)[1])] if ends else ends
    chosen = distinct if len(distinct) <= _MOST_CASES else list(dict.fromkeys(ends))[:_MOST_CASES]
    return [whole.rows(spread), *(whole.rows(np.array([k])) for k in chosen)]
