"""The runs behind each sample.

Each level halves every step of the one before, split ones included.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nsemgen.accuracy.coupled import coupled
from nsemgen.accuracy.refinement import Refinement
from nsemgen.codegen.programs import Programs
from nsemgen.ensemble.batch import Batch, partition_for
from nsemgen.ensemble.grid import Grid, make_grid
from nsemgen.solver.delays import step_that_fits
from nsemgen.studies.estimating import sobol
from nsemgen.studies.estimating.combining import Key, Way
from nsemgen.studies.estimating.control_variates import DATES, FITTING_PATHS, ControlVariate, Lines, fit_variate
from nsemgen.studies.estimating.levels import MOST_LEVEL
from nsemgen.studies.estimating.sampling import Task, Variant

FEWEST_STEPS = 4
_ASIDE = (0, len(Way))  # the key of paths that only serve to choose and to fit
_TASK_NANOSECONDS, _MOST_TASK_PATHS, _MOST_CONTROLLED_PATHS = 2e7, 2**16, 2**10


@dataclass
class Hierarchy:
    """`first` refines a grid of `fewest_steps` to that of level 0."""

    variants: Sequence[Variant]
    programs: Programs
    first: Refinement = field(default_factory=Refinement)
    first_cost: float = 1.0  # the work for one of its paths
    variate: ControlVariate | None = None
    fewest_steps: int = 0  # set from the first batch, so that a hierarchy for a derivative keeps the same grid

    def __post_init__(self) -> None:
        self.fewest_steps = self.fewest_steps or self._fewest_steps

    @property
    def _batch(self) -> Batch:
        return self.variants[0][0]

    @property
    def steps(self) -> int:
        """Those of level 0."""
        return self.fewest_steps * self.first.parts

    @property
    def _fewest_steps(self) -> int:
        """Steps divide the delays where they can. Half of one leaves room for a derivative by the delay."""
        if (history := self._batch.history) is None:
            return FEWEST_STEPS
        span = self._batch.grid.t1 - self._batch.grid.t0
        longest = min(span / FEWEST_STEPS, history.shortest / 2)
        return math.ceil(span / (step_that_fits(history, longest, [span]) or longest) * (1 - 1e-9))

    def step_at(self, level: int) -> float:
        """The h of a level."""
        return float((self._batch.grid.t1 - self._batch.grid.t0) / (self.steps * 2**level))

    @property
    def reach(self) -> dict[Way, range]:
        """The levels at which each way can draw."""
        layout, every = self._batch.layout, range(MOST_LEVEL + 1)
        normals = math.inf if layout.is_exact or not layout.draws[0] else self.steps * layout.draws[0]
        return {
            Way.PLAIN: every,
            Way.PAIRED: every[1:],
            Way.SOBOL: every[: sum(normals * 2**k <= sobol.MOST_NORMALS for k in every)],
            Way.CONTROLLED: every[sum(self.steps * 2**k < DATES for k in every) :],
        }

    def _grid(self, level: int, is_dated: bool = False) -> Grid:
        t0, t1 = self._batch.grid.t0, self._batch.grid.t1
        return make_grid((t0, t1), self.step_at(level), np.linspace(t0, t1, DATES + 1) if is_dated else [t1])

    def _runs(self, level: int, is_dated: bool = False) -> list[Variant]:
        steps, grid = self.first.further(2**level), self._grid(level, is_dated)
        return [(steps.applied(replace(b, one_clock=True), self.programs, grid), w) for b, w in self.variants]

    def _differences(self, level: int) -> list[Variant]:
        """A level less the one before, on the same noise."""
        steps, grid = self.first.further(2 ** (level - 1)), self._grid(level - 1)
        pairs = [(*coupled(batch, steps, self.programs, grid), weights) for batch, weights in self.variants]
        return [(fine, weights) for _, fine, weights in pairs] + [(coarse, -weights) for coarse, _, weights in pairs]

    def trial(self, paths: int) -> Task:
        """A few paths of level 0, which no sample holds."""
        return Task(_on_paths(self._runs(0), _ASIDE, 0, paths))

    def last_outputs(self, batch: Batch, paths: int) -> np.ndarray:
        """Those of such paths of another batch, as (outputs, paths)."""
        ((run, _),) = replace(self, variants=[(batch, np.empty(0))]).trial(paths).runs
        return np.asarray(Task.outputs_of(run)[0][-1])

    def fit_variate(self, lines: Lines, level: int) -> None:
        """Fit the control variate, on paths that no sample holds."""
        ((batch, weights),) = _on_paths(self._runs(level, is_dated=True), _ASIDE, 0, FITTING_PATHS)
        outputs = Task.outputs_of(batch)[0]
        self.variate = fit_variate(lines, batch.grid.t1 - batch.grid.t0, outputs, Task.weighted(outputs, weights))

    def tasks(self, key: Key, done: int, count: int, cost: float) -> Iterator[Task]:
        """The tasks for `count` more members of a sample, each of which takes about this much work.

        Their sizes depend on no clock and no machine, so neither do the sums.
        """
        level, way = key
        runs = self._differences(level) if way == Way.PAIRED else self._runs(level, way == Way.CONTROLLED)
        most = _MOST_CONTROLLED_PATHS if way == Way.CONTROLLED else _MOST_TASK_PATHS
        size = 1 if way == Way.SOBOL else min(2 ** int(math.log2(max(_TASK_NANOSECONDS / cost, 16))), most)
        for start in range(done, done + count, size):
            if way == Way.SOBOL:
                yield Task(_on_paths(runs, key, start * sobol.POINTS, sobol.POINTS), is_sobol=True)
            else:
                paths = min(size, done + count - start)
                yield Task(_on_paths(runs, key, start, paths), self.variate if way == Way.CONTROLLED else None)


def _on_paths(runs: Sequence[Variant], key: tuple[int, int], first: int, paths: int) -> list[Variant]:
    """Each sample has a seed of its own."""
    seed = int(np.random.SeedSequence(runs[0][0].seed, spawn_key=key).generate_state(1, np.uint64)[0])
    layout, steps = runs[0][0].layout, runs[0][0].grid.steps
    partition = replace(partition_for(layout, paths, steps), width=min(layout.lanes, paths), unit=paths)
    return [
        (replace(batch, seed=seed, first_path=first, paths=paths, partition=partition), weights)
        for batch, weights in runs
    ]
