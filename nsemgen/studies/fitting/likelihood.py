"""The `Likelihood` class, and the choice of its method."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nsemgen.checks import as_count, as_number, by_name
from nsemgen.console import for_console
from nsemgen.ensemble.arguments import read_seed
from nsemgen.ensemble.resources import available_cores
from nsemgen.errors import ModelError, suggestion, warn
from nsemgen.model.sde import SDE
from nsemgen.model.system import require_values
from nsemgen.reading.data.series import Series, read_series
from nsemgen.reading.data.table import places_of
from nsemgen.studies.fitting.conditioning import exactly_observed
from nsemgen.studies.fitting.density import Density
from nsemgen.studies.fitting.gaussian import FEW_TRIES, STIFF, Kalman, MomentFilter
from nsemgen.studies.fitting.laws import EXACT
from nsemgen.studies.fitting.method import Method, Score, UnsuitedError
from nsemgen.studies.fitting.model import Model, read_model, read_roles
from nsemgen.studies.fitting.particles import DEFAULT_PARTICLES, Effort, Particles
from nsemgen.studies.fitting.schedule import check_schedule
from nsemgen.symbolic.display import printable
from nsemgen.symbolic.indexing import entry_of
from nsemgen.symbolic.numeric import Values

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Kalman, Density, MomentFilter, Particles)}
MOST_PARTICLES = 10**7
POOR = 0.5  # how far the moments' log-likelihood may lie from the particles'
_MOST_CHECKS, _CHECK_SEED = 32, 0x636865636B
_CHECKED_PARTICLES, _FEWEST_CHECKING = 4 * 10**6, 200  # over all rows, and in each


class Likelihood:
    """The log-likelihood of some data, as a function of the parameters. `nsemgen.likelihood` makes one.

    Attributes:
        method: "kalman", "density", "moments" or "particles".
        exact: Whether that has no error but that of its arithmetic.
        parameters: The names of all the parameters, in the order in which a list gives their values.
    """

    def __init__(self, model: Model, series: Series, method: str | None, particles: int | None, threads: int | None):
        self._model, self._series, self._options = model, series, (method, particles, threads)
        self._threads = threads or available_cores()
        self._method = _chosen(model, series, method, self._threads)
        self.method, self.exact, self.parameters = self._method.name, self._method.is_exact, tuple(model.parameters)
        self._checked: list[tuple[np.ndarray, Effort | str]] = []
        self._lock = threading.Lock()
        if self._gives_way and isinstance(self._method, MomentFilter):
            self._method.most_tries = FEW_TRIES

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self._model, self._series, *self._options), {"_checked": self._checked}

    def __repr__(self) -> str:
        laws = ", ".join(f"{name} ~ {law}" for name, law in zip(self._model.columns, self._model.laws, strict=True))
        kind = f'"{self.method}", {"exact" if self.exact else "approximate"}'
        return for_console(printable(f"Likelihood of {len(self._series.times):,} rows of {laws}, by {kind}"))

    def __call__(self, params: Any = None, seed: int | None = None) -> float:
        """`params` is a dict, or a list in the order of `parameters`. A `seed` fixes a particle filter.

        It is −∞ where the model is not valid; and with a warning that names the row, where it cannot give the data.
        """
        values = self._values(params)
        if self._fault(values):
            return -math.inf
        score = self._score(values, read_seed(seed))
        for message in (f"The log-likelihood is -inf: {score.fault}.",) if score.fault else score.doubts:
            warn(message)
        return score.value

    def explain(self, params: Any = None, seed: int | None = None) -> str:
        """Why the log-likelihood is −∞ or in doubt at these values; an empty text if it is neither."""
        values = self._values(params)
        if fault := self._fault(values):
            return f"The model is not valid: {fault}."
        score = self._score(values, read_seed(seed))
        return f"{score.fault[0].upper()}{score.fault[1:]}." if score.fault else " ".join(score.doubts)

    def _values(self, params: Any) -> dict[Any, Any]:
        symbols = self._model.parameters
        if params is not None and not isinstance(params, Mapping):
            if hasattr(params, "to_dict") and all(isinstance(key, str) for key in params.index):
                params = params.to_dict()
            elif np.ndim(params) > 1 or np.size(params) != len(symbols):
                raise ModelError(f"params must be a dict, or {len(symbols)} numbers, for {', '.join(symbols)}.")
            else:
                params = dict(zip(symbols, np.ravel(params).tolist(), strict=True))
        values, params = dict(self._model.defaults), self._by_entry(params)
        for name, value in by_name(params, symbols, "params", "parameter").items():
            number = value if isinstance(value, float) else as_number(value, f"The parameter {name!r}")
            values[symbols[name]] = np.float64(number)
        for name in (name for name, p in symbols.items() if p not in values and places_of(name, self._series.header)):
            raise ModelError(
                f'No value for the parameter {name!r}. To take it from that column, pass covariates=["{name}"].'
            )
        if len(values) < len(symbols):
            require_values(list(symbols.values()), values, self._model.system)
        return values

    def _by_entry(self, params: Any) -> Any:
        """With an entry for each scalar of a family that the model reads."""
        if not (sde := self._model.sde).indices or not isinstance(params, Mapping):
            return params
        entries = sde._translator.each(params, "params")
        return {name: v for name, v in entries.items() if name in self._model.parameters or not entry_of(name).places}

    def _fault(self, values: Values) -> str:
        wrong = [p.name for p, value in values.items() if not math.isfinite(value)]
        return f"{wrong[0]} is not finite" if wrong else self._method.fault(values)

    def _score(self, values: Values, seed: int) -> Score:
        method = self._method
        if isinstance(method, Particles):
            effort = self._checked_near(values)
            assert isinstance(effort, Effort)
            return method.scores([(values, seed)], effort)[0]
        score = method.score(values, seed)
        if self._gives_way and score.fault.startswith(STIFF):
            assert self._rival is not None
            return self._rival.scores(
                [(values, seed)], self._rival.checked(values, Effort(self._options[1] or DEFAULT_PARTICLES))
            )[0]
        if not (self.exact or score.fault) and (doubt := self._checked_near(values)):
            return score._replace(doubts=(*score.doubts, str(doubt)))
        return score

    @cached_property
    def _checker(self) -> Particles | str:
        """The particle filter that checks the moments, or why there is none."""
        try:
            rival = Particles(self._model, self._series, self._threads)
        except UnsuitedError as error:
            return str(error)
        count = min(DEFAULT_PARTICLES // 2, max(_CHECKED_PARTICLES // len(self._series.times), _FEWEST_CHECKING))
        rival.effort = Effort(self._options[1] or count)
        return rival

    @property
    def _rival(self) -> Particles | None:
        is_needed = self.method == MomentFilter.name and not self.exact
        return self._checker if is_needed and isinstance(self._checker, Particles) else None

    @property
    def _gives_way(self) -> bool:
        """Whether particles may take over from the moments, which were not asked for."""
        return self._options[0] is None and self._rival is not None

    def _unchecked(self, cause: str = "") -> str:
        """The warning for moments that no particles have checked."""
        return (
            "The moment equations are an approximation, and nothing has checked it here. It is poor where a move "
            f"between rows is far from normal. Particles cannot tell, as {cause or self._checker}."
        )

    def _checked_near(self, values: Values) -> Effort | str:
        """The steps for particles, or any doubt of the moments. They are found anew once a parameter has doubled."""
        point = self._method.packed(values)
        with self._lock:
            floor = np.abs(self._checked[0][0]) / 4 if self._checked else 0
            scales = (np.maximum(np.maximum(abs(point), abs(other)), floor) + 1e-300 for other, _ in self._checked)
            gaps = [np.max(abs(point - c[0]) / s, initial=0) for c, s in zip(self._checked, scales, strict=True)]
            near = [k for k, gap in enumerate(gaps) if gap <= 0.5]
            if near or len(gaps) == _MOST_CHECKS:
                return self._checked[near[0] if near else int(np.argmin(gaps))][1]
            self._checked.append((point, self._check(values)))
            return self._checked[-1][1]

    def _check(self, values: Values) -> Effort | str:
        if isinstance(self._method, Particles):
            return self._method.checked(values, Effort(self._options[1] or DEFAULT_PARTICLES))
        if self._rival is None:
            return self._unchecked()
        effort = replace(self._rival.checked(values, self._rival.effort), error=0.0)
        theirs = self._rival.scores([(values, _CHECK_SEED)], effort)[0]
        gap = abs(self._method.score(values, 0).value - theirs.value)
        if theirs.fault or theirs.doubts:
            return self._unchecked(doubt_of(theirs))
        if not gap > POOR + 4 * theirs.error:
            return ""
        return f'The moment equations are poor here: they are {gap:.2g} off a particle filter. Use method="particles".'


def doubt_of(score: Score) -> str:
    """Why a pass of particles is no check, as a clause."""
    return score.fault or score.doubts[0][0].lower() + score.doubts[0][1:].rstrip(".")


def _chosen(model: Model, series: Series, name: str | None, threads: int) -> Method:
    if name is not None:
        try:
            return METHODS[name](model, series, threads)
        except UnsuitedError as error:
            raise ModelError(f'The method "{name}" cannot serve: {error}. Leave method out.') from None
    is_normal = not model.system.jumps and all(law.kind in (EXACT, "normal", "lognormal") for law in model.laws)
    is_normal, reasons = is_normal and not (exactly_observed(model) and any(model.system.noise)), []
    for kind in (Kalman, Density, *((MomentFilter, Particles) if is_normal else (Particles, MomentFilter))):
        try:
            return kind(model, series, threads)
        except UnsuitedError as error:
            reasons.append(f'"{kind.name}" cannot, as {error}')
    raise ModelError(f"No method serves this model and these measures. {reasons[-2]}; {reasons[-1]}.")


def _check_data(model: Model, series: Series) -> None:
    """Refuse what no parameters could explain."""
    for k, law in enumerate(model.laws):
        column = series.values[:, k]
        if (wrong := law.rejects(column)).any():
            raise ModelError(f"{series.cell(int(wrong.argmax()), k)} is not {law.family.values}, as {law} needs.")
        if law.kind == EXACT:
            seen = np.flatnonzero(~np.isnan(column))
            is_same = np.diff(np.searchsorted(series.firsts, seen, side="right")) == 0
            if (twice := is_same & (np.diff(series.times[seen]) == 0)).any():
                first, second = seen[twice.argmax() :][:2]
                raise ModelError(
                    f"{series.cell(first, k)} and {series.cell(second, k)} are at one time, and are taken as exact. "
                    "Drop one; or if they belong to different series, name the column that says so as group."
                )
    for i, k in model.shown.items():
        low, high = (float(b) if b.is_number else math.nan for b in model.system.float_bounds[i])
        if (wrong := (series.values[:, k] < low) | (series.values[:, k] > high)).any():
            raise ModelError(f"{series.cell(int(wrong.argmax()), k)} is outside the box of {model.names[i]}.")
        for row in series.firsts if model.start[i] is None else ():
            if np.isnan(series.values[row, k]) or series.since[row] < series.times[row]:
                raise ModelError(
                    f"With no x0 for {model.names[i]}, a series starts from its first row, but {series.columns[k]} has "
                    f"no value at t = {series.since[row]:.10g}. Give x0, or start at a row that has every state."
                )


def likelihood(
    sde: SDE,
    data: Any,
    measure: Mapping[Any, Any],
    *,
    times: Any,
    x0: Any = None,
    t0: Any = None,
    group: Any = None,
    time_unit: str | None = None,
    method: str | None = None,
    particles: int | None = None,
    threads: int | None = None,
    accumulate: Any = None,
    covariates: Any = None,
    doses: Mapping[Any, Any] | None = None,
    scheme: str | None = None,
) -> Likelihood:
    """The log-likelihood of measured series, with all its constants, as a function of the parameters.

    Args:
        sde: The model.
        data: A DataFrame, an xarray Dataset, a dict of arrays, or the path of a CSV file. Values may be missing.
        measure: `{column: law}`, such as `"normal(x, tau)"` or `"poisson(I)"`, as text or from `sympy.stats`.
            A plain state is observed exactly. A new name is a parameter.
        times: The name of the column of times, which may be uneven and in any order; or None for the index.
        x0: The start: numbers, formulas in the parameters, or laws. A state that is observed exactly may be left
            out, and the likelihood is then conditional on the first row.
        t0: The time of the start; by default that of the first row.
        group: A column that tells independent series apart. They share the parameters.
        time_unit: The model's unit of time, such as "day", if the times are dates.
        method: "kalman", "density", "moments" or "particles"; by default the best that serves.
        particles: How many a particle filter has; 10,000 by default.
        threads: By default all cores. No result depends on it.
        accumulate: States that are set to 0 after each row, so that a row sees what has come since the last.
        covariates: Columns that stand for the parameters of their names. The model holds each value until the next.
        doses: `{state: column}`. The column's value is added to the state, after its row is measured.
        scheme: "tau_leap" has particles take the jumps of a large population many at a time.
    """
    if method is not None and (not isinstance(method, str) or method not in METHODS):
        raise ModelError(f"method cannot be {method!r:.40}. {suggestion(str(method), METHODS)}")
    particles = None if particles is None else as_count(particles, "particles", 2, MOST_PARTICLES)
    threads = None if threads is None else as_count(threads, "threads", 1, 4096)
    model = read_model(sde, measure, x0, read_roles(sde, accumulate, covariates, doses, scheme))
    if model.roles.scheme:
        if method not in (None, Particles.name):
            raise ModelError(f'Only particles take leaps, and the method is "{method}". Leave out one or the other.')
        method = Particles.name
    series = read_series(data, model.columns, times, group, t0, time_unit, model.roles.columns)
    series = series.with_held(model.roles.covariates)
    check_schedule(model, series)
    series = series.from_first_values() if None in model.start and t0 is None else series
    _check_data(model, series)
    return Likelihood(model, series, method, particles, threads)
