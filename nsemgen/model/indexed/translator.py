"""What a user gives for a model with indices, by families; and the same by scalars, for the model written out."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.checks import as_numbers, name_of
from nsemgen.errors import ModelError, suggestion
from nsemgen.model.indexed.arrays import is_sparse, read_array
from nsemgen.model.indexed.from_sympy import FromSympy
from nsemgen.model.indexed.on_arrays import OnArrays
from nsemgen.model.indexed.template import Template
from nsemgen.model.indexed.writing_out import Writer
from nsemgen.model.translator import Translator
from nsemgen.reading.indices import Indexing
from nsemgen.reading.keywords import read_formula
from nsemgen.symbolic.indexing import entry_of, reindexed


class FamilyTranslator(Translator):
    """`own` has the model's values of its parameters."""

    def __init__(self, template: Template, own: Mapping[str, Any]) -> None:
        self.template, self.own = template, own
        self.time = str(template.keywords["time"] or "t")
        self.parameters = {k: v for k, v in template.families.items() if k not in template.states and k != self.time}

    def writer(self, *formulas: sp.Basic) -> Writer:
        """One that knows the model's names, and those in these formulas."""
        return Writer(self.template, self.template.families_with(formulas, self.template.families), self.own)

    def keyed(self, given: Any, known: Collection[str], place: str, kind: str) -> dict[str, Any]:
        """By families, or by single entries. u[i] stands for u."""
        if not isinstance(given, Mapping | None):
            raise ModelError(f"{place} must be a dict whose keys are {kind}s, not {type(given).__name__}.")
        found = {}
        for key, value in FromSympy(self.template.axes)(given or {}).items():
            entry = entry_of(name_of(key, place))
            if entry.family not in known:
                raise ModelError(
                    f"{place} names {key!r}, which is not a {kind} of this model. {suggestion(entry.family, known)}"
                )
            self.template.families_with([sp.Symbol(str(entry))] * bool(entry.places), self.template.families)
            found[entry.family if all(word in self.template.axes for word in entry.words) else str(entry)] = value
        return found

    def _filled(self, given: Mapping[str, Any], before: Mapping[str, Any], place: str, by_path: bool) -> dict[str, Any]:
        """Each family's array. Single entries are put into those that are given, or else into those from before."""
        found, template = dict[str, Any](), self.template
        for key, value in sorted(given.items(), key=lambda item: bool(entry_of(item[0]).places)):
            family, places = entry_of(key)
            indices = template.families.get(family, ())
            array = read_array(value, template, () if places else indices, place % key, by_path)
            if places:
                whole = found.get(family, before.get(family, np.nan))
                whole, shape = whole.toarray() if is_sparse(whole) else whole, template.shape(indices)
                whole = np.array(np.broadcast_to(whole, np.broadcast_shapes(np.shape(whole), array.shape + shape)))
                whole[(..., *(template.axis(i).position(p.word) for i, p in zip(indices, places, strict=True)))] = array
            found[family] = whole if places else array
        return found

    def arrays(self, params: Any, also: Collection[str] = (), by_path: bool = True) -> dict[str, Any]:
        """Values of parameters, by families. Outputs may have others `also`."""
        given = self.keyed(params, [*self.parameters, *also], "params", "parameter")
        return self._filled(given, self.own, "The parameter %r", by_path)

    def values(self, params: Any) -> Any:
        """An entry that the model does not use is left out, unless that changes the model."""
        if not isinstance(params, Mapping):
            return params
        names = (entry_of(str(key)).family for key in params)
        given = self.keyed(
            params, [*self.parameters, *(n for n in names if n not in self.template.families)], "params", "parameter"
        )
        writer, found = self.writer(), {}
        for key, value in given.items():
            if not self.parameters.get(key):
                found[writer.scalar(key, {}).name if entry_of(key).places else key] = value
                continue
            array = read_array(value, self.template, self.parameters[key], f"The parameter {key!r}", by_path=True)
            entries = writer.by_entry({key: array})
            if len(entries) < math.prod(self.template.shape(self.parameters[key])):
                self._refuse_new_entries(key, array)
            found = entries | found
        return found

    def _refuse_new_entries(self, name: str, array: Any) -> None:
        dense = array.toarray() if is_sparse(array) else array
        if (dense * (self.own[name].toarray() == 0)).any():
            raise ModelError(
                f"{name} has entries where the model's own sparse matrix has none, and the model was written out for "
                "those alone. Make the model with this matrix, or with a dense one."
            )

    def start_arrays(self, x0: Any, values: Mapping[str, Any]) -> np.ndarray:
        """As (1 or paths, states). With None, the model's own start at these values."""
        template, states = self.template, self.template.states
        if x0 is None and not (x0 := template.keywords["x0"]):
            raise ModelError(f"x0 needs a start for {', '.join(states)}.")
        if not isinstance(x0, Mapping) and hasattr(x0, "data_vars"):
            x0 = dict(x0.data_vars)
        if not isinstance(x0, Mapping):
            if (len(states) > 1 and np.ndim(x0)) or np.shape(x0)[-1:] == (template.size,) != template.shape(
                next(iter(states.values()))
            ):
                flat = np.atleast_2d(as_numbers(x0, "x0"))
                if flat.ndim > 2 or flat.shape[1] != template.size:
                    raise ModelError(
                        f"x0 needs a dict by {', '.join(states)}, or all {template.size:,} values; "
                        f"it has {np.shape(x0)}."
                    )
                return np.array(flat, order="C")
            x0 = dict.fromkeys(states, x0)
        given = self.keyed(x0, states, "x0", "state")
        for key, value in given.items():
            if isinstance(value := self.read(value, f"x0 of {key}"), sp.Basic) and value.free_symbols:
                template.check_bound(value, states.get(key, ()), f"x0 of {key}")
                found = OnArrays(template, self.writer(value).families)(value, states.get(key, ()), values)
                value = found[0] if len(found) == 1 else found
            given[key] = value
        arrays = self._filled(given, {}, "x0 of %s", by_path=True)
        for name in (name for name in states if name not in arrays or np.isnan(arrays[name]).any()):
            raise ModelError(f"x0 has no value for {'all of ' * (name in arrays)}{name!r}.")
        shapes = {name: template.shape(indices) for name, indices in states.items()}
        counts = {len(a) for name, a in arrays.items() if np.ndim(a) > len(shapes[name])} - {1}
        if len(counts) > 1:
            raise ModelError(f"The entries of x0 disagree on the number of paths: {sorted(counts)}.")
        paths = max(counts, default=1)
        return np.hstack(
            [np.broadcast_to(arrays[name], (paths, *shape)).reshape(paths, -1) for name, shape in shapes.items()]
        )

    def starts(self, x0: Any) -> Any:
        """The model's own start and an earlier run are left to the model written out."""
        return x0 if x0 is None or hasattr(x0, "t_span") else self.start_arrays(x0, self.own)

    def each(self, entries: Any, place: str) -> Any:
        """Text with no index is left as it is, since it may be a law."""
        if not isinstance(entries, Mapping):
            return entries
        template, writer, found = self.template, self.writer(), {}
        names = [*template.families, *(entry_of(str(key)).family for key in entries)]
        for key, value in self.keyed(entries, names, place, "name").items():
            indices = template.families.get(key, ())
            if isinstance(value, str) and indices:
                for binding in writer.bindings(indices):
                    found[writer.name(key, [*binding.values()])] = _at_positions(value, binding)
            elif indices and not isinstance(value, sp.Basic):
                found |= writer.by_entry({key: read_array(value, template, indices, f"{place} of {key}")})
            else:
                found |= self.writer(*[value] * isinstance(value, sp.Basic)).by_entry({key: value})
        return found

    def names(self, names: Sequence[str]) -> Sequence[str]:
        """A family stands for all its entries."""
        return list(
            self.writer().by_entry(self.keyed(dict.fromkeys(names), self.template.states, "accumulate", "state"))
        )

    def read(self, value: Any, place: str, valued: Collection[str] = ()) -> Any:
        """A formula in the terms of the template, from text or from sympy. The model's outputs are written out."""
        template, outputs = self.template, self.template.keywords["outputs"]
        if isinstance(value, str):
            known = {*self.parameters, *valued, *(entry_of(name).family for name in outputs)}
            families = [name for name, indices in template.families.items() if indices]
            families += [entry.family for entry in map(entry_of, outputs) if entry.places]
            indexing = Indexing(template.axes, known, families)
            value = read_formula(value, place, [x.name for x in template.state], known, self.time, indexing)
        if not isinstance(value := FromSympy(template.axes)(value), sp.Basic):
            return value
        template.check_sums(value)
        own = {entry.family: (entry.words, outputs[name]) for name in outputs for entry in [entry_of(name)]}
        uses = {s: entry for s in value.free_symbols if (entry := entry_of(s.name)).family in own}
        return value.xreplace(
            {
                s: reindexed(own[e.family][1], dict(zip(own[e.family][0], e.places, strict=False)))
                for s, e in uses.items()
            }
        )

    def formula(self, value: Any, place: str, valued: Collection[str] = ()) -> Any:
        """It may have no free index."""
        if not isinstance(value := self.read(value, place, valued), sp.Basic):
            return value
        self.template.check_bound(value, (), place)
        return self.writer(value).at(value, {})

    def named_formulas(self, observe: Any) -> dict[str, sp.Basic]:
        """Outputs in the terms of the template. A name gains its formula's free indices, if it lacks them."""
        if not isinstance(observe, Mapping | None):
            raise ModelError('observe must be a dict of names and formulas, such as {"total": "sum(u[i], i)"}.')
        found = {}
        for key, value in FromSympy(self.template.axes)(observe or {}).items():
            entry, formula = (
                entry_of(name_of(key, "observe")),
                sp.sympify(self.read(value, f"The output {key!r}"), strict=True),
            )
            indices = entry.words or self.template.free(formula)
            self.template.check_bound(formula, indices, f"The output {key!r}")
            if entry.family in self.template.states:
                raise ModelError(f"The output {entry.family!r} is a state already. Give it another name.")
            found[entry.family + f"[{','.join(indices)}]" * bool(indices)] = formula
        return found

    def outputs(self, observe: Any) -> Any:
        """One for each entry."""
        named = self.named_formulas(observe)
        return self.writer(*named.values()).by_entry(named)


def _at_positions(text: str, binding: Mapping[str, int]) -> str:
    """Text, with a position for each of these indices in its square brackets."""

    def placed(match: re.Match[str]) -> str:
        return re.sub(r"\w+", lambda word: str(binding.get(word[0], word[0])), match[0])

    return re.sub(r"\[[^\[\]+-]*\]", placed, text)
