"""Draw from the posterior of a model's parameters."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nsemgen.checks import as_count, as_number, by_name
from nsemgen.ensemble.arguments import read_seed
from nsemgen.ensemble.executors import check_executor
from nsemgen.ensemble.progress import Progress
from nsemgen.errors import ModelError, percent, warn
from nsemgen.model.sde import SDE
from nsemgen.reading.data.table import places_of
from nsemgen.studies.fitting.climbing import Peak
from nsemgen.studies.fitting.likelihood import Likelihood, likelihood
from nsemgen.studies.fitting.method import Method
from nsemgen.studies.fitting.moment_check import POOR_MOMENTS, check_moments
from nsemgen.studies.fitting.particles import Particles
from nsemgen.studies.posterior import diagnostics
from nsemgen.studies.posterior.chains import Chains, Record, Transition
from nsemgen.studies.posterior.modes import ModeSearch
from nsemgen.studies.posterior.priors import Prior, read_prior, valid_space
from nsemgen.studies.posterior.proposal import Mixture
from nsemgen.studies.posterior.result import Posterior
from nsemgen.studies.posterior.warm_up import Tuned, further_thinning, warm_up
from nsemgen.symbolic.numeric import Values

_MOST_DRAWS, _MOST_CHAINS = 10**7, 256
_NOTABLE = 0.02  # a share of the iterations, from which a doubt of their likelihood is passed on
_WARM_UP_GUESS = 3000  # likelihoods, for the progress bar


class _Sampler:
    """`method` is the one that the chains are using, and `notes` are the warnings so far."""

    def __init__(
        self, like: Likelihood, priors: Mapping[Any, Prior], fixed: Values, start: Values, seed: int, report: Progress
    ) -> None:
        self.like, self.method, self.seed, self.report, self.done = like, like._method, seed, report, 0
        self.generator, self.notes, self.thinning = np.random.default_rng([seed, 0]), list[str](), 0
        self.space, rows = valid_space(self.method, priors, fixed, self.generator)
        guess = [
            start.get(p, like._model.defaults.get(p, value))
            for p, value in zip(priors, np.median(rows, axis=0), strict=True)
        ]
        if all(low < value < high for value, (low, high, _) in zip(guess, self.space.ranges, strict=True)):
            rows = np.vstack([rows, guess])
        elif start:
            raise ModelError("start must lie inside the priors, and where the model is valid.")
        self.search = ModeSearch(self.space, np.array([*map(self.space.point, rows)]), seed, self.tick)

    def tick(self, count: int) -> None:
        self.done += count
        self.report(self.done)

    def run(self, chains: Chains, count: int, draws: int) -> None:
        """Leave the draws in the chains' records."""
        like, modes = self.like, self.search.modes(self.method)
        if modes is None and like._gives_way and like._rival is not None:
            self.method = like._rival
            modes = self.search.modes(self.method)
        if modes is None:
            raise self.search.refusal(self.method)
        tuned = self._warm_up(modes, chains, count)
        if not (self.method.is_exact or isinstance(self.method, Particles)) and self._are_poor(tuned, chains.records):
            assert like._rival is not None
            self.method, chains.records = like._rival, []
            tuned = self._warm_up(self.search.modes(self.method) or tuned.transition.mixture, chains, count)
        chains.records, self.thinning = [], tuned.thinning
        self.report.expect(self.done + count * draws * tuned.thinning)
        chains.run(tuned.transition, tuned.positions, draws * tuned.thinning)
        while (thinning := further_thinning(chains.points(self.thinning), self.thinning)) > self.thinning:
            self.report.expect(self.done + count * draws * (thinning - self.thinning))
            chains.go_on(tuned.transition, draws * (thinning - self.thinning))
            self.thinning = thinning

    def _warm_up(self, modes: Mixture, chains: Chains, count: int) -> Tuned:
        self.method = copy.copy(self.method)
        self.method.threads = max(self.method.threads // count, 1)  # the chains share the threads
        transition = Transition(self.method, self.space, modes, 0.5)
        return warm_up(transition, chains, count, self.like._options[1], self.generator)

    def _are_poor(self, tuned: Tuned, records: Sequence[Record]) -> bool:
        """Whether the moment equations must give way to particles. If they cannot, that is noted."""
        like, sample = self.like, tuned.sample
        if like._rival is None:
            self.notes.append(like._unchecked())
            return False
        centre, covariance = np.median(sample, axis=0), np.atleast_2d(np.cov(sample.T))
        centre = sample[np.argmin((((sample - centre) / (sample.std(axis=0) + 1e-300)) ** 2).sum(axis=1))]
        peak = Peak(centre, 0.0, np.linalg.pinv(covariance), True)
        note = check_moments(like, self.search.landscape(self.method), self.search.landscape(like._rival), peak)
        if like._gives_way and (note == POOR_MOMENTS or _commonest(records, "unknown")):
            return True
        self.notes += filter(None, [note])
        return False

    def result(self, records: Sequence[Record], draws: int) -> Posterior | None:
        """From the records so far, which may be those of the warm-up; None if they are empty."""
        step = self.thinning or 1
        if not (count := min(min((len(each.points) for each in records), default=0) // step, draws)):
            return None
        kept = slice(step - 1, count * step, step)
        table = np.array([self.space.values(np.array(each.points[kept])) for each in records])
        doubt, unknown = _commonest(records, "doubts"), _commonest(records, "unknown")
        self.notes += [f"For {doubt[1]} of the draws: {doubt[0]}"] if doubt else []
        if unknown:
            self.notes.append(
                f"{unknown[1]} of the proposals were rejected since their likelihood could not be found, so the "
                f"posterior may lack a part. At some, {unknown[0]}."
            )
        method: Method = copy.copy(self.method)
        method.threads = self.like._threads
        return Posterior(
            method,
            {p.name: table[:, :, k].copy() for k, p in enumerate(self.space.priors)},
            {p.name: prior.law for p, prior in self.space.priors.items()},
            {p.name: float(value) for p, value in self.space.fixed.items()},
            np.array([each.seeds[kept] for each in records], dtype=np.uint64),
            exact=method.is_exact and not doubt,
            seed=self.seed,
            is_warm=bool(self.thinning),
        )

    def doubts(self, found: Posterior) -> list[str]:
        """Those of the chains, and of parameters that the data have left as they were."""
        draws = next(iter(found.draws.values())).shape[1]
        notes = [diagnostics.doubt_of_chains(found.rhat, found.ess, draws, found.particles is not None)]
        unmoved = [
            name
            for k, (name, values) in enumerate(found.draws.items())
            if diagnostics.is_like_prior(self.space.prior_levels(k, values.ravel(), self.generator), found.ess[name])
        ]
        if unmoved:
            notes.append(
                f"The data say nothing of {', '.join(unmoved)}, or very little: the posterior is like the prior. "
                "Make sure that the prior is what you believe, or fix the parameter with params=."
            )
        return [*filter(None, notes)]


def _commonest(records: Sequence[Record], kind: str) -> tuple[str, str] | None:
    """One of the messages of this kind, and the share of the iterations that have any; None if that is small."""
    counts = sum((getattr(each, kind) for each in records), Counter[str]())
    share = counts.total() / max(sum(len(each.points) for each in records), 1)
    return (counts.most_common(1)[0][0], percent(share)) if share > _NOTABLE else None


def _read_priors(like: Likelihood, priors: Any, params: Any) -> tuple[dict[Any, Prior], Values]:
    """The priors and the fixed values, by symbol."""
    symbols = like._model.parameters
    if not isinstance(priors, Mapping) or not priors:
        example = next(iter(symbols), "a")
        raise ModelError(f'priors must be a dict such as {{"{example}": "lognormal(0, 1)"}}, not {priors!r:.80}.')
    priors, params = like._by_entry(priors), like._by_entry(params)
    laws, fixed = by_name(priors, symbols, "priors", "parameter"), by_name(params, symbols, "params", "parameter")
    if both := [name for name in laws if name in fixed]:
        raise ModelError(f"{both[0]!r} is in priors and in params. Keep it in one of the two.")
    for name, p in symbols.items():
        if not (name in laws or name in fixed or p in like._model.defaults or places_of(name, like._series.header)):
            raise ModelError(f"The parameter {name!r} has no prior and no value. Add it to priors, or to params.")
    values = {p: value for p, value in like._values(fixed | dict.fromkeys(laws, 0.0)).items() if p.name not in laws}
    known = {p.name: float(value) for p, value in values.items()}
    return {symbols[name]: read_prior(name, law, known) for name, law in laws.items()}, values


def posterior(
    sde: SDE,
    data: Any,
    measure: Mapping[Any, Any],
    priors: Mapping[Any, Any],
    *,
    times: Any,
    draws: int = 2000,
    chains: int = 4,
    seed: int | None = None,
    params: Mapping[Any, Any] | None = None,
    start: Mapping[Any, Any] | None = None,
    x0: Any = None,
    t0: Any = None,
    group: Any = None,
    time_unit: str | None = None,
    method: str | None = None,
    particles: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    accumulate: Any = None,
    covariates: Any = None,
    doses: Mapping[Any, Any] | None = None,
    scheme: str | None = None,
) -> Posterior:
    """Draw parameters from their posterior. It needs no tuning. Ctrl-C returns the draws so far, with a warning.

    Args:
        priors: `{name: law}`, such as `"lognormal(0, 1)"`. Each is cut to where the model is valid.
        draws: How many each chain keeps, after its warm-up. It may take several iterations for each.
        chains: How many chains run.
        seed: It fixes the draws, on any number of threads and on any executor.
        params: Values for the parameters with no prior, in place of the model's own.
        start: First guesses, which can help the search for the mode under very vague priors.
        particles: By default, as many as bring the noise of a log-likelihood down to about 0.7.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`, which runs the chains.
        progress: Whether to show a bar; by default, for long runs on a terminal or in a notebook.

    The other arguments are those of `likelihood`.
    """
    draws, count = as_count(draws, "draws", 1, _MOST_DRAWS), as_count(chains, "chains", 1, _MOST_CHAINS)
    if executor is not None:
        check_executor(executor)
    keywords = {"x0": x0, "t0": t0, "group": group, "time_unit": time_unit, "method": method, "particles": particles}
    keywords |= {"accumulate": accumulate, "covariates": covariates, "doses": doses, "scheme": scheme}
    like, seed = likelihood(sde, data, measure, times=times, threads=threads, **keywords), read_seed(seed)
    laws, fixed = _read_priors(like, priors, params)
    guesses = by_name(like._by_entry(start), [p.name for p in laws], "start", "parameter with a prior")
    guesses = {p: as_number(guesses[p.name], f"The start of {p.name!r}") for p in laws if p.name in guesses}
    diagnostics.statistics()  # so that a missing extra is named before any work
    with Progress(_WARM_UP_GUESS + count * draws, progress, " likelihoods") as report:
        sampler, interruption = _Sampler(like, laws, fixed, guesses, seed, report), None
        runner = Chains(seed, like._threads, executor, sampler.tick)
        try:
            sampler.run(runner, count, draws)
        except KeyboardInterrupt as error:
            interruption = error
    if (found := sampler.result(runner.records, draws)) is None:
        raise interruption or AssertionError("The chains have no draws.")
    if interruption:
        stage = "" if sampler.thinning else " They are from the warm-up, and cannot be trusted."
        warn(f"The chains were interrupted. These are the draws so far.{stage}")
    for note in (*sampler.notes, *sampler.doubts(found)):
        warn(note)
    return found
