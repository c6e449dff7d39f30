"""The steps of a run, and the times at which it saves."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np

from nsemgen.checks import as_number, as_numbers
from nsemgen.errors import ModelError

MOST_STEPS = 10**13


@dataclass(frozen=True)
class Grid:
    """Save k comes after `save_steps[k]` steps, the last of them cut to `save_fractions[k]` of its length.

    With no `save_at`, every step is saved.
    """

    t0: float
    t1: float
    h: float
    last_h: float
    steps: int
    save_at: np.ndarray | None = None
    save_steps: np.ndarray | None = None
    save_fractions: np.ndarray | None = None
    off_grid: bool = False
    closest: float = math.inf  # the least gap between two saves off the grid, as a share of h
    # For a run that goes on from another: how many steps' noise is used up; and where its grid began, and how many
    # steps ago.
    steps_before: int = 0
    origin: float | None = None
    since_origin: int = 0
    # An uneven grid takes `knot_steps[k]` steps to reach `knots[k]`, evenly between two. Its h is the longest.
    knots: np.ndarray | None = None
    knot_steps: np.ndarray | None = None

    @property
    def saves(self) -> int:
        """How many times are saved."""
        return self.steps + 1 if self.save_at is None else len(self.save_at)

    def times(self) -> np.ndarray:
        """The saved times."""
        if self.save_at is not None:
            return self.save_at
        grid = self.t0, self.t1, self.h, self.steps
        return _few_times(*grid).copy() if self.steps < 1000 else grid_times(*grid)

    @property
    def saved_steps(self) -> np.ndarray:
        """How many steps come before each save."""
        return np.arange(self.steps + 1) if self.save_steps is None else self.save_steps

    def saved_after(self, done: np.ndarray) -> "Grid":
        """The same steps, saved when these many are done."""
        if self.knots is None or self.knot_steps is None:
            times = np.where(done < self.steps, self.t0 + done * self.h, self.t1)
        else:
            times = np.interp(done, self.knot_steps, self.knots)
        return replace(self, save_at=times, save_steps=done, save_fractions=np.ones(len(done)), off_grid=False)

    def divided(self, parts: int) -> "Grid":
        """With each step cut in so many, and the same saved times."""
        if self.knot_steps is not None:
            return self._with_knot_steps(parts * self.knot_steps)
        finer = make_grid((self.t0, self.t1), self.h / parts, self.save_at if self.off_grid else None)
        if not self.off_grid:
            done = np.minimum(self.saved_steps * parts, finer.steps)
            finer = replace(finer, save_at=self.times(), save_steps=done, save_fractions=np.ones(len(done)))
        return replace(finer, steps_before=self.steps_before)

    def refined(self, parts: int) -> "Grid":
        """With the longest step cut in so many. On an uneven grid, the others are cut to no more than its length."""
        if self.knots is None or parts == 1:
            return self if parts == 1 else self.divided(parts)
        counts = np.ceil(np.diff(self.knots) * (parts / self.h * (1 - 1e-9))).astype(np.int64)
        return self._with_knot_steps(np.concatenate([[0], counts.cumsum()]))

    def _with_knot_steps(self, knot_steps: np.ndarray) -> "Grid":
        assert self.knots is not None and self.knot_steps is not None
        h = float((np.diff(self.knots) / np.diff(knot_steps)).max())
        done = np.interp(self.saved_steps, self.knot_steps, knot_steps).round().astype(np.int64)
        return replace(self, h=h, last_h=h, steps=int(knot_steps[-1]), knot_steps=knot_steps, save_steps=done)


def time_slack(t0: float, t1: float, h: float) -> float:
    """Two times this close are one time that was rounded in two ways."""
    return max(1e-9 * min(h, t1 - t0), 4 * math.ulp(max(abs(t0), abs(t1))))


def count_steps(t0: float, t1: float, h: float) -> tuple[int, float]:
    """The number of steps from t0 to t1, and the length of the last, which lands on t1."""
    slack = time_slack(t0, t1, h)
    steps = max(1, math.ceil((t1 - t0 - slack) / h))
    last = t1 - (t0 + (steps - 1) * h)
    return steps, h if abs(last - h) <= slack else last


def grid_times(t0: float, t1: float, h: float, steps: int) -> np.ndarray:
    """Every time of the grid. With h = 0.3, the fourth is 0.9 and not 0.8999999999999999."""
    times = t0 + h * np.arange(steps + 1)
    decimals = max(-int(Decimal(repr(number)).as_tuple().exponent) for number in (t0, h))
    if 0 < decimals < 10 and max(abs(t0), abs(t1)) < 1e5:
        times = times.round(decimals)
    times[-1] = t1
    return times


def read_span(t_span: Any) -> tuple[float, float]:
    """The start and the end."""
    try:
        start, end = t_span
    except (TypeError, ValueError):
        raise ModelError(f"t_span must be a pair (start, end), such as (0, 10), not {t_span!r:.80}.") from None
    t0, t1 = as_number(start, "The start of t_span"), as_number(end, "The end of t_span")
    if not t0 < t1:
        raise ModelError(f"t_span must run forward, from a start to a later end, but it is ({t0:g}, {t1:g}).")
    return t0, t1


@lru_cache(maxsize=16)
def _whole_grid(t0: float, t1: float, h: float) -> Grid:
    if h <= 0:
        raise ModelError(f"The step h must be above 0, not {h:g}.")
    if (t1 - t0) / h > MOST_STEPS or time_slack(t0, t1, h) > h / 8:
        raise ModelError(
            f"h = {h:g} is too small for this t_span: the limit is {MOST_STEPS:.0e} steps, each above rounding error."
        )
    steps, last_h = count_steps(t0, t1, h)
    return Grid(t0, t1, h, last_h, steps)


@lru_cache(maxsize=16)
def _few_times(t0: float, t1: float, h: float, steps: int) -> np.ndarray:
    """A fitting loop asks for the same short grid many times."""
    return grid_times(t0, t1, h, steps)


def _read_saves(save_at: Any, t0: float, t1: float, slack: float) -> np.ndarray:
    times = np.array(as_numbers(save_at, "save_at"), ndmin=1)
    if times.ndim != 1 or not len(times) or (times[1:] < times[:-1]).any():
        raise ModelError("save_at must be a flat list of at least one time, in rising order.")
    if times[0] < t0 - slack or times[-1] > t1 + slack:
        raise ModelError(f"save_at runs from {times[0]:g} to {times[-1]:g}, which is outside t_span ({t0:g}, {t1:g}).")
    return times


def grid_through(t_span: Any, save_at: Any) -> Grid:
    """The fewest steps that land on every saved time."""
    t0, t1 = read_span(t_span)
    times = _read_saves(save_at, t0, t1, time_slack(t0, t1, t1 - t0))
    ends = np.concatenate([[t0], np.minimum(np.maximum(times, t0), t1), [t1]])
    gaps = ends[1:] - ends[:-1]
    is_new = gaps > 4 * np.spacing(np.abs(ends[1:]))  # else it is one time that was rounded in two ways
    is_new[-1] |= not is_new.any()
    knots, done = np.concatenate([[t0], ends[1:][is_new]]), is_new.cumsum()
    knots[-1], h, steps = t1, float(gaps.max()), int(done[-1])
    return Grid(
        t0, t1, h, h, steps, times, done[:-1], np.ones(len(times)), knots=knots, knot_steps=np.arange(steps + 1)
    )


def make_grid(t_span: Any, h: Any, save_at: Any) -> Grid:
    """Check the user's arguments, and place each saved time in its step."""
    grid = _whole_grid(*read_span(t_span), as_number(h, "The step h"))
    if save_at is None:
        return grid
    t0, t1, h, last_h, steps = grid.t0, grid.t1, grid.h, grid.last_h, grid.steps

    times = _read_saves(save_at, t0, t1, slack := time_slack(t0, t1, h))
    done = np.minimum(np.maximum(np.ceil((times - (t0 + slack)) / h), 0.0), steps)
    done[(done == 0) & (times > t0 + 4 * math.ulp(t0))] = 1  # a stiff transient may be over sooner than the slack
    length = np.where(done == steps, last_h, h)
    elapsed = times - (t0 + (done - 1) * h)
    between = (elapsed < length - slack) & (done > 0) & (times < t1 - slack)
    fractions = np.where(between, elapsed / length, 1.0)
    gaps = np.diff(times[between])
    closest = float(gaps[gaps > 0].min(initial=math.inf)) / h
    return Grid(t0, t1, h, last_h, steps, times, done.astype(np.int64), fractions, bool(between.any()), closest)
