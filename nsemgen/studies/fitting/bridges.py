"""The state at rows with no value, between values that are exact: by sampling and importance resampling.

Candidates go forward from the last value that is known, and are weighted by the density of the move to the next.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nsemgen.errors import warn
from nsemgen.studies.fitting.method import Case, Method, by_path
from nsemgen.studies.fitting.onward import Onward
from nsemgen.symbolic.numeric import Values

# From values, a row, and the states just after the row before: the log-densities of that row's value.
Arrive = Callable[[Values, int, np.ndarray], np.ndarray]
_STEPS = 16  # in a gap; they are split where that is too few
_FIRST_CANDIDATES, _LEAST_SHARED, _MOST_CANDIDATES = 8, 128, 2**21  # for each path; for each set of values; in all
_ENOUGH = 30  # effective candidates for a set of values, with which the bias of resampling is about 2% of a spread


def bridge(
    method: Method,
    cases: Sequence[Case],
    rows: range,
    start: np.ndarray,
    arrive: Arrive | None,
    generator: np.random.Generator,
) -> np.ndarray:
    """The state at these rows, as (rows, paths). `start` is that of each case just before the first gap."""
    counts = np.array([case.paths for case in cases])
    sizes = counts if arrive is None else np.maximum(_FIRST_CANDIDATES * counts, _LEAST_SHARED)
    while True:
        many = [case._replace(paths=size) for case, size in zip(cases, sizes.tolist(), strict=True)]
        paths, last = _forward(method, many, rows, np.repeat(start, sizes), generator)
        if arrive is None:
            return paths
        ends, chosen, effective = sizes.cumsum(), [], []
        for case, first, end in zip(cases, ends - sizes, ends, strict=True):
            logs = np.nan_to_num(arrive(case.values, rows.stop, last[first:end]), nan=-1e300, neginf=-1e300)
            weights = np.exp(logs - logs.max())
            chosen.append(first + generator.choice(len(weights), case.paths, p=weights / weights.sum()))
            effective.append(weights.sum() ** 2 / (weights @ weights) / max(case.paths, _ENOUGH))
        if (is_starved := np.median(effective) < 1) and 4 * sizes.sum() <= _MOST_CANDIDATES:
            sizes = 4 * sizes
            continue
        if is_starved and np.median(effective) * max(counts.max(), _ENOUGH) < _ENOUGH:
            warn(
                f"Few of the model's paths lead to {method.series.cell(rows.stop, 0)}, so the smoothed state at the "
                "rows with no value before it may be wrong."
            )
        return paths[:, np.concatenate(chosen)]


def _forward(
    method: Method, cases: Sequence[Case], rows: range, start: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The state at each row; and after the last one's dose or reset."""
    series, schedule, values, found = method.series, method.schedule, by_path(cases), []
    run = Onward(method.model, series.since[rows[0]], start[None], int(generator.integers(2**63)), method.threads)
    for row in rows:
        h = (series.times[row] - series.since[row]) / _STEPS
        found.append(run.through(series.times[[row]], schedule.at(schedule.held[row], values), h=h, verify=False)[0, 0])
        run.states = run.states * schedule.keep[row] + schedule.add[row]
    for message in run.warnings.values():
        warn(message)
    return np.array(found), run.states[0]
