"""A certificate as JSON."""

from __future__ import annotations

import json
import math
from typing import Any

import sympy as sp

from nsemgen.analysis.bounds.bound import Bound
from nsemgen.analysis.conclusions import Conclusions
from nsemgen.analysis.report import h0_for_report, nested
from nsemgen.model.records import is_plain
from nsemgen.model.sde import model_text
from nsemgen.version import __version__

# A reader of version 1 would take bounds over a part of the box for bounds over all of it.
# One of version 2 would take a face that a rule keeps for one that the equation keeps.
# One of version 3 would take what holds under `assume` for what always holds.
FORMAT_VERSION, VERSION_WITH_RANGES, VERSION_WITH_RULES, VERSION_WITH_FACTS = 1, 2, 3, 4


def _number(value: float | None) -> float | str | None:
    return value if value is None or math.isfinite(value) else str(value)


def _formula(expr: sp.Basic | None) -> str | None:
    return None if expr is None else str(expr)


def _bound_record(b: Bound) -> dict[str, Any]:
    record = {"expr": _formula(b.expr), "lower": _number(b.lower), "upper": _number(b.upper), "face": b.face}
    record |= {"bound": _formula(b.bound), "is_exact": b.is_exact, "requires": _formula(b.requires)}
    faces = [{"state": name, "side": side, **_bound_record(each)} for (name, side), each in b.by_face.items()]
    return record | ({"by_face": faces} if faces else {})


def _bound_records(c: Conclusions, *names: str) -> dict[str, Any]:
    return {name: _bound_record(getattr(c, name)) for name in names}


def _version(c: Conclusions) -> int:
    if c.assume:
        return VERSION_WITH_FACTS
    return VERSION_WITH_RULES if not is_plain(c.sde) else FORMAT_VERSION if c.ranges is None else VERSION_WITH_RANGES


def _scope_record(c: Conclusions) -> dict[str, Any]:
    if c._scope is None or c.ranges is None:
        return {}
    return {
        "x0": c._scope.x0,
        "within": {name: list(map(_number, ends)) for name, ends in c._scope.within.items()},
        "ranges": {name: list(map(_number, ends)) for name, ends in c.ranges.items()},
    }


def _fields(record: Any) -> dict[str, Any]:
    return {key: _formula(value) if isinstance(value, sp.Basic) else value for key, value in vars(record).items()}


def as_json(c: Conclusions, from_start: Conclusions | None = None) -> str:
    """The report for a program, with the bounds of a second certificate under "from_start"."""
    conditions = [_fields(k) | {"value": _number(k.value)} for k in c.conditions]
    conditions = [{key: item for key, item in each.items() if key != "leap" or item} for each in conditions]
    record: dict[str, Any] = {
        "format": "nsemgen certificate",
        "version": _version(c),
        "nsemgen": __version__,
        "model": model_text(c.sde),
        "params": c.params,
        "assume": [_formula(fact) for fact in c.assume],
        "verdict": c.verdict,
        "conditions": conditions,
        "boundaries": [_fields(end) for end in c.boundaries],
        "witness": c.witness,
        "parameter_conditions": _formula(c.parameter_conditions),
        "only_sufficient": c.only_sufficient,
        "hypotheses": c.hypotheses,
        "conserved": [_formula(law) for law in c.conserved],
        "conserved_nonlinear": [_formula(law) for law in c.conserved_nonlinear],
        **_bound_records(c, "D", "S", "corner_D", "corner_S"),
        "drift_jacobian": nested(c.drift_jacobian.tolist()),
        "diffusion_jacobian": nested(c.diffusion_jacobian.tolist()) if c.sde.channels else [],
        "denominator": _formula(c.denominator),
        "h0_formula": _formula(h0_for_report(c)),
    }
    record |= _scope_record(c)
    if from_start is not None:
        record["from_start"] = _scope_record(from_start) | _bound_records(from_start, "D", "S")
        record["from_start"]["denominator"] = _formula(from_start.denominator)
    return json.dumps(record, indent=1, allow_nan=False)
