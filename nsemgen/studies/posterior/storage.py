"""A saved posterior: a .npz file of plain arrays, with the model, the laws and the rest as JSON in one of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from nsemgen.accuracy.refinement import Refinement
from nsemgen.ensemble.resources import available_cores
from nsemgen.errors import ModelError
from nsemgen.files import PathLike, check_target, replacing
from nsemgen.model.records import from_record, to_record
from nsemgen.reading.data.dates import Calendar
from nsemgen.reading.data.series import Series
from nsemgen.results.archive import POSTERIOR, VERSIONS, write_archive
from nsemgen.studies.fitting.laws import FAMILIES, Law
from nsemgen.studies.fitting.likelihood import METHODS
from nsemgen.studies.fitting.method import Method
from nsemgen.studies.fitting.model import Model, Roles
from nsemgen.studies.fitting.particles import Effort, Particles
from nsemgen.symbolic.trees import from_tree, to_tree
from nsemgen.version import __version__

_SERIES_ARRAYS, _SERIES_FACTS = ("times", "values", "firsts", "numbers"), ("t0", "word", "summary")


def check_output(path: PathLike) -> None:
    """Refuse a file that `save` could not write."""
    if Path(path).suffix.lower() != ".npz":
        raise ModelError(
            f"A posterior is saved as .npz, so end the name of {path} with that. For NetCDF, use to_arviz."
        )
    check_target(path)


def save(
    path: PathLike,
    method: Method,
    draws: Mapping[str, np.ndarray],
    priors: Mapping[str, Law],
    fixed: Mapping[str, float],
    seeds: np.ndarray,
    facts: Mapping[str, Any],
) -> None:
    """The arguments are those of a `Posterior`."""
    check_output(path)
    model, series, calendar = method.model, method.series, method.series.calendar

    def trees(laws: Any) -> dict[str, Any]:
        return {name: [law.kind, *(to_tree(model.system.for_user(a)) for a in law.args)] for name, law in laws if law}

    header = {
        "format": POSTERIOR,
        "version": VERSIONS[POSTERIOR],
        "nsemgen": __version__,
        "facts": facts,
        "fixed": fixed,
    }
    header |= {
        "model": to_record(model.sde),
        "measure": trees(zip(model.columns, model.laws, strict=True)),
        "x0": trees(zip(model.names, model.start, strict=True)),
        "priors": trees(priors.items()),
        "roles": model.roles,
        "method": method.name,
        "effort": asdict(method.effort) if isinstance(method, Particles) else None,
        "series": {name: getattr(series, name) for name in (*_SERIES_FACTS, "header")},
        "groups": None if series.groups is None else [str(label) for label in series.groups[series.firsts]],
        "inputs": list(series.inputs),
        "calendar": calendar and calendar.to_record(),
    }
    arrays = {name: getattr(series, name) for name in _SERIES_ARRAYS} | {"seeds": seeds}
    arrays |= {"draws": np.array([*draws.values()]), "inputs": np.array([*series.inputs.values()])}
    with replacing(path) as draft:
        write_archive(draft, header, arrays)


def arguments(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Those of a `Posterior`, from what `save` wrote."""

    def laws(key: str) -> dict[str, Law]:
        found = {name: Law(kind, tuple(map(from_tree, args))) for name, (kind, *args) in header[key].items()}
        if not {law.kind for law in found.values()} <= FAMILIES.keys():
            raise ValueError("A law is unknown.")
        return found

    counters, covariates, doses, scheme = header["roles"]
    roles = Roles(tuple(counters), tuple(covariates), tuple(map(tuple, doses)), scheme)
    model = Model(from_record(header["model"]), tuple(laws("measure").items()), tuple(laws("x0").items()), roles)
    method = METHODS[header["method"]](model, _series(header, arrays), available_cores())
    if isinstance(method, Particles):
        method.effort = Effort(**{**header["effort"], "refinement": Refinement(*header["effort"]["refinement"])})
    draws, seeds = arrays["draws"].astype(float), arrays["seeds"].astype(np.uint64)
    if draws.shape[1:] != seeds.shape or {*header["priors"], *header["fixed"]} != model.parameters.keys():
        raise ValueError("The draws do not fit the header.")
    found = {"method": method, "draws": dict(zip(header["priors"], draws, strict=True)), "priors": laws("priors")}
    return found | {"fixed": header["fixed"], "seeds": seeds, **header["facts"]}


def _series(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Series:
    times, values = (np.ascontiguousarray(arrays[name], dtype=float) for name in ("times", "values"))
    firsts, inputs = arrays["firsts"].astype(np.int64), arrays["inputs"].astype(float)
    sizes = np.diff(firsts, append=len(times))
    is_whole = values.shape == (len(times), len(header["measure"])) and firsts[0] == 0 and (sizes > 0).all()
    if not is_whole or any(column.shape != times.shape for column in inputs):
        raise ValueError("The data do not fit the header.")
    return Series(
        columns=tuple(header["measure"]),
        times=times,
        values=values,
        firsts=firsts,
        numbers=arrays["numbers"],
        groups=header["groups"] and np.repeat(np.array(header["groups"], dtype=object), sizes),
        inputs=dict(zip(header["inputs"], inputs, strict=True)),
        calendar=header["calendar"] and Calendar.from_record(header["calendar"]),
        header=tuple(header["series"]["header"]),
        **{name: header["series"][name] for name in _SERIES_FACTS},
    )
