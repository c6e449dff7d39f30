"""Find the parameters of greatest likelihood."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsemgen.analysis.report import explain
from nsemgen.checks import by_name
from nsemgen.ensemble.arguments import read_seed
from nsemgen.ensemble.progress import Progress
from nsemgen.errors import ModelError, warn
from nsemgen.model.sde import SDE
from nsemgen.studies.fitting import uncertainty
from nsemgen.studies.fitting.climbing import Peak
from nsemgen.studies.fitting.gaussian import FEW_TRIES, STIFF, MomentFilter
from nsemgen.studies.fitting.landscape import Landscape, NoisyLandscape
from nsemgen.studies.fitting.likelihood import Likelihood, likelihood
from nsemgen.studies.fitting.method import Method, Score, UnsuitedError
from nsemgen.studies.fitting.moment_check import POOR_MOMENTS, check_moments
from nsemgen.studies.fitting.particles import Effort, Particles
from nsemgen.studies.fitting.ranges import Range, find_ranges
from nsemgen.studies.fitting.result import Fit
from nsemgen.symbolic.numeric import Values

_MORE_STARTS = 6
_INEXACT = 0.01  # a numerical error in the log-likelihood


class _Search:
    """`landscape` is the one that is being climbed."""

    def __init__(self, like: Likelihood, values: Values, names: list[str], seed: int, report: Progress) -> None:
        self.like, self.values, self.seed, self.report, self.count = like, values, seed, report, 0
        self.free = [like._model.parameters[name] for name in names]
        self.ranges = [Range(scale=abs(values[p]) or 1.0) for p in self.free]
        self.landscape, self.notes = self._on(like._method), list[str]()
        self._judged: tuple[Peak, dict[int, str]] | None = None

    def _on(self, method: Method) -> Landscape:
        kind = NoisyLandscape if isinstance(method, Particles) else Landscape
        found = kind(method, self.values, self.free, self.ranges, self.seed)
        found.tick = self._tick
        if isinstance(found, NoisyLandscape):
            found.particles = self.like._options[1]
        return found

    def _tick(self, count: int) -> None:
        self.count += count
        self.report.expect(max(1.2 * self.count, 40 * len(self.free) ** 2))
        self.report(self.count)

    def _first_score(self, method: Method, values: Values) -> Score:
        if isinstance(method, Particles):
            return method.scores([(values, self.seed)], Effort(1000))[0]
        return method.score(values, 0)

    def run(self) -> Peak:
        like, method = self.like, self.like._method
        first = self._first_score(method, self.values)
        self.landscape.best = first.value, self.landscape.start
        if first.fault and first.guide == -math.inf and not like._gives_way:
            raise ModelError(f"The log-likelihood is -inf at the start: {first.fault}.")

        if first.fault.startswith(STIFF) and like._rival is not None:
            method, first = like._rival, self._first_score(like._rival, self.values)

        def matters(values: Values) -> bool:
            if method.fault(values):
                return True
            other = self._first_score(method, values)
            return not abs(other.value - first.value) < 1 + 4 * first.error

        self.ranges = find_ranges(method, self.values, self.free, matters)
        self.landscape = self._on(method)
        self.landscape.best = first.value, self.landscape.start
        if isinstance(method, Particles):
            return self._by_particles(method, self._guess())
        peak = self.landscape.peak(self.landscape.start)
        for _ in range(_MORE_STARTS):
            if peak.height > -math.inf and not self._misfit(peak):
                break
            other = self.landscape.start + self.landscape.generator.normal(0, 1.5, len(self.free))
            peak = max(peak, self.landscape.peak(other), key=lambda each: each.height - 1e-3 * (each is not peak))
        if peak.height > -math.inf and (doubtful := self._doubtful(peak)):
            peak = self.landscape.from_afar(peak, doubtful)
        if method.is_exact:
            return peak
        if like._rival is None:
            self.notes.append(like._unchecked())
        elif note := check_moments(like, self.landscape, self._on(like._rival), peak):
            if note == POOR_MOMENTS and like._gives_way:
                return self._by_particles(like._rival, peak)
            self.notes.append(note)
        return peak

    def _troubles(self, peak: Peak) -> dict[int, str]:
        if self._judged is None or self._judged[0] is not peak:
            self._judged = peak, uncertainty.troubles(self.landscape, peak)
        return self._judged[1]

    def _doubtful(self, peak: Peak) -> list[int]:
        """The parameters that seem flat; or all, if the climb did not converge."""
        flat = [i for i, trouble in self._troubles(peak).items() if trouble == uncertainty.FLAT]
        return flat if flat or peak.converged else list(range(len(self.free)))

    def _misfit(self, peak: Peak) -> str:
        """A column that a Gaussian filter predicts far worse than it expects to, which may mean a local maximum."""
        method = self.landscape.method
        if not isinstance(method, MomentFilter):
            return ""
        squares = method.trace(self.landscape.values(peak.point), 0).residuals ** 2
        for name, column in zip(method.model.columns, squares.T, strict=True):
            seen = column[~np.isnan(column)]
            if len(seen) and seen.mean() > 4 + 20 / len(seen):
                return f"{name} is {seen.mean() ** 0.5:.2g} times as far from its predictions as it should be"
        return ""

    def _guess(self) -> Peak | None:
        with contextlib.suppress(UnsuitedError):
            moments = MomentFilter(self.like._model, self.like._series, 1)
            moments.most_tries, landscape = FEW_TRIES, self._on(moments)
            return landscape.peak(landscape.start)
        return None

    def _by_particles(self, method: Particles, guess: Peak | None) -> Peak:
        earlier, landscape = self.landscape, self._on(method)
        if earlier.method is method:
            landscape.best = earlier.best
        self.landscape = landscape
        if guess is not None and guess.height > -math.inf:
            # A parameter that the moments put on an edge might stay there, where all is flat.
            start = np.where(np.diag(guess.curvature) < 0.1, landscape.start, guess.point)
            scores = (self._first_score(method, landscape.values(u)) for u in (start, landscape.start))
            theirs, ours = (-math.inf if score.fault else score.value for score in scores)
            if theirs > -math.inf and theirs > ours - 5:
                return landscape.peak(start, guess.curvature)
        return landscape.peak(landscape.start)

    def finish(self, peak: Peak) -> tuple[Fit, list[str]]:
        """The result, and its warnings."""
        landscape, model = self.landscape, self.like._model
        values = landscape.values(peak.point)
        score = landscape.method.score(values, self.seed)
        if peak.height == -math.inf:
            raise ModelError(f"No parameters were found that can give the data: {score.fault}. Start elsewhere.")
        trouble, notes = self._troubles(peak), [*self.notes, *score.doubts]
        flat, edge = ([self.free[i] for i in trouble if trouble[i] == k] for k in (uncertainty.FLAT, uncertainty.EDGE))
        if flat:
            notes.append(
                f"The likelihood is flat in {', '.join(p.name for p in flat)}: these data cannot tell "
                f"{'it' if len(flat) == 1 else 'them apart'}. Fix one with params=, or simplify the model."
            )
        if edge:
            place = ", ".join(f"{p.name} = {values[p]:.3g}" for p in edge)
            notes.append(
                f"The fit lies on an edge of what is valid, at {place}. "
                "A standard error means nothing there: use interval."
            )
        if misfit := self._misfit(peak):
            notes.append(f"At the fit, {misfit}. The maximum may be a local one, or the model may lack some noise.")
        if not peak.converged:
            more = ", or use more particles" * bool(peak.error)
            notes.append(f"The fit has not converged. Start elsewhere, or fit fewer parameters{more}.")
        if (
            model.system.walls
            and (found := model.certificate(landscape.method.at_start(values))).verdict == "undecided"
        ):
            notes.append(f"It is not known whether the model stays in its box: {explain(found)}.")
        is_exact = landscape.method.is_exact and score.error < _INEXACT
        return Fit(landscape, peak, uncertainty.covariance(landscape, peak, trouble), is_exact, self.seed), notes

    def best_so_far(self) -> Fit:
        (height, point), unknown = self.landscape.best, np.full((len(self.free),) * 2, np.nan)
        noise = math.nan if isinstance(self.landscape, NoisyLandscape) else 0.0
        peak = Peak(point, height, np.eye(len(point)), False, noise)
        return Fit(self.landscape, peak, unknown, self.landscape.method.is_exact, self.seed)


def fit(
    sde: SDE,
    data: Any,
    measure: Mapping[Any, Any],
    start: Mapping[Any, Any],
    *,
    times: Any,
    params: Mapping[Any, Any] | None = None,
    seed: int | None = None,
    x0: Any = None,
    t0: Any = None,
    group: Any = None,
    time_unit: str | None = None,
    method: str | None = None,
    particles: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    accumulate: Any = None,
    covariates: Any = None,
    doses: Mapping[Any, Any] | None = None,
    scheme: str | None = None,
) -> Fit:
    """Fit a model to measured series, by maximum likelihood. Ctrl-C returns the best so far, with a warning.

    Args:
        start: `{name: first guess}` for the parameters to fit. They stay where the model is valid.
        params: Values for the others, in place of the model's own.
        seed: It fixes a particle filter's fit, on any number of threads.
        particles: By default, as many as bring the noise of a pass down to about 0.2.
        progress: Whether to show a bar; by default, for long fits on a terminal or in a notebook.

    The other arguments are those of `likelihood`.
    """
    keywords = {"x0": x0, "t0": t0, "group": group, "time_unit": time_unit, "method": method, "particles": particles}
    keywords |= {"accumulate": accumulate, "covariates": covariates, "doses": doses, "scheme": scheme}
    like = likelihood(sde, data, measure, times=times, threads=threads, **keywords)
    guesses, fixed = (
        by_name(like._by_entry(given), like.parameters, place, "parameter")
        for given, place in ((start, "start"), (params, "params"))
    )
    if not guesses:
        raise ModelError(
            f"start must give a first guess for each parameter to fit, among {', '.join(like.parameters)}."
        )
    if both := [name for name in guesses if name in fixed]:
        raise ModelError(f"{both[0]!r} is in start and in params. Keep it in start to fit it, or in params to fix it.")
    values = like._values(fixed | guesses)
    if fault := like._fault(values):
        raise ModelError(f"The model is not valid at the start: {fault}.")
    with Progress(40 * len(guesses) ** 2, progress, " likelihoods") as report:
        search = _Search(like, values, list(guesses), read_seed(seed), report)
        try:
            result, notes = search.finish(search.run())
        except KeyboardInterrupt:
            result, notes = search.best_so_far(), ["The fit was interrupted. These are the best parameters so far."]
        search.landscape.tick = None
    for note in notes:
        warn(note)
    return result
