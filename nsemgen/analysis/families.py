"""The certificate of a model with indices. That of a family of like nodes is worked out for one general node."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from nsemgen.analysis import certificate as scalar
from nsemgen.analysis import report
from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.scope import Scope
from nsemgen.console import for_console
from nsemgen.errors import ModelError
from nsemgen.model.indexed.node import Ends, Node, Weighted
from nsemgen.model.indexed.sde import IndexedSDE
from nsemgen.model.indexed.separation import ObstacleError
from nsemgen.model.indexed.weights import Couplings
from nsemgen.model.sde import SDE, default_values, model_text
from nsemgen.symbolic.display import printable, text
from nsemgen.symbolic.indexing import Place, entry_of, reindexed
from nsemgen.symbolic.numeric import evaluate

JSON_VERSION = 5  # an older reader would take one node for the whole model
_REMEMBERED = 32


class NodeCertificate(Certificate):
    """`sde` is the general node, and `family` the model. `place` names the node of which it speaks, if only of one."""

    family: IndexedSDE
    place = ""
    _couplings: Couplings
    _given: Mapping[str, Any]
    _ranges: Mapping[sp.Symbol, Ends]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(analyze, assume=self._assumed), (self.family, self._given)

    @cached_property
    def needs(self) -> list[str]:
        """What it needs of the signs of each matrix."""
        node, found = self.family._node, []
        for each in {each.parts: each for each in node.sums.values() if each.over and self._system.faces}.values():
            for part, sign in zip(each.parts[1:], ("positive", "negative"), strict=True):
                others = {s: ends for s, ends in self._ranges.items() if s not in each.parts[1:]}
                alone = dict.fromkeys(each.parts[1:], (0.0, 0.0))
                verdicts = (
                    _verdict(self.family, others | alone | more, self.params) for more in ({}, {part: (0.0, math.inf)})
                )
                if next(verdicts) != "not_invariant" and next(verdicts) == "not_invariant":
                    found.append(f"{text(each.weight)} has no {sign} entry" + " off its diagonal" * each.has_diagonal)
        return found

    def culprit(self) -> str:
        """For a node that is refuted, a weight whose sign is to blame, as a clause; or else nothing."""
        node = self.family._node
        for symbol, each in node.sums.items() if self.place else ():
            for sign, word in ((-1, "negative"), (1, "positive")):
                if each.is_matrix and any(need.startswith(f"{text(each.weight)} has no {word}") for need in self.needs):
                    row = self._couplings.weights[symbol].values[[self._position]].tocoo()
                    if (sign * row.data > 0).any():
                        return _entry_of(
                            node, each, self._position, row.col[k := (sign * row.data).argmax()], row.data[k], word
                        )
        return ""

    _position = 0

    def explanation(self) -> str:
        """One sentence on the first condition that is not proved."""
        return "; ".join(filter(None, [self.culprit(), f"{self.place and f'at {self.place}, '}{report.explain(self)}"]))

    def _legend(self) -> Iterator[str]:
        node = self.family._node
        for each in {each.parts: each for each in node.sums.values() if each.over}.values():
            others = f"the sum over {', '.join(each.over)} of the" + " other" * each.has_diagonal
            meanings = (
                f"{text(each.weight)} at the node itself",
                f"{others} positive {text(each.weight)}",
                "the same for negative ones, without their sign",
            )
            yield from (
                f"{part} is {meaning}"
                for part, meaning in [*zip(each.parts, meanings, strict=True)][not each.has_diagonal :]
            )
        for symbol, (low, high) in self._ranges.items():
            yield f"{symbol} = {low:.6g}" if low == high else f"{symbol} lies in [{low:.6g}, {high:.6g}]"

    def __str__(self) -> str:
        scope = (
            f"The node {self.place}, which stands for no other"
            if self.place
            else "One general node, which stands for any size"
        )
        lines = [model_text(self.family), "", f"{scope}. Its neighbours may be anywhere in the box."]
        lines += [printable(f"  {line}") for line in self._legend()]
        lines += [printable(f"  It needs that {need}.") for need in self.needs]
        lines += [printable(f"  But {culprit}.") for culprit in filter(None, [self.culprit()])]
        return for_console("\n".join([*lines, "", report.as_text(self, with_model=bool(self.family._node.sums))]))

    __repr__ = __str__

    def to_json(self) -> str:
        """The report on the node, with the family's text and what it needs, in version 5 of the format."""
        record = json.loads(super().to_json()) | {"version": JSON_VERSION, "family": model_text(self.family)}
        ranges = {s.name: [end if math.isfinite(end) else str(end) for end in ends] for s, ends in self._ranges.items()}
        return json.dumps(record | {"node": self.place or None, "needs": self.needs, "node_ranges": ranges}, indent=1)


def _entry_of(node: Node, each: Weighted, row: int, column: int, value: float, word: str) -> str:
    words = node.template.axis(node.indices[0]).words
    entry = reindexed(each.weight, {node.indices[0]: Place(str(words[row])), each.over[0]: Place(str(words[column]))})
    return f"{text(entry)} is {value:g}, and must not be {word}"


def _model(
    sde: IndexedSDE, ranges: Mapping[sp.Symbol, Ends], scalars: Mapping[str, float]
) -> tuple[SDE, dict[Any, Any]]:
    """The node for these ranges, which is kept for other values of the parameters; and those values."""
    shapes = {s: ends for s, ends in ranges.items() if ends[0] < ends[1] or ends == (0, 0)}
    if (found := sde._analysed.get(key := tuple(shapes.items()))) is None:
        if len(sde._analysed) >= _REMEMBERED:
            sde._analysed.clear()
        found = sde._analysed[key] = sde._node.for_analysis(shapes, {})
    numbers = {**scalars, **{s.name: ends[0] for s, ends in ranges.items()}}
    return found, default_values(found) | {
        p: np.float64(numbers[p.name]) for p in found._system.parameters if p.name in numbers
    }


def _verdict(sde: IndexedSDE, ranges: Mapping[sp.Symbol, Ends], scalars: Mapping[str, float]) -> str:
    return Certificate(*_model(sde, ranges, scalars)).verdict


def over_all_nodes(
    sde: IndexedSDE, values: Mapping[str, Any], couplings: Couplings, within: Any = None, assume: Any = None
) -> NodeCertificate:
    """With all that differs from node to node, or from path to path, free within its range."""
    node = sde._node
    ranges = {s: (float(each.min()), float(each.max())) for s, each in couplings.by_node.items()}
    scalars = {name: value for name, value in values.items() if not sde._template.families.get(name)}
    bounds = sp.Tuple(*(sp.S(end or 0) for pair in sde._template.keywords["domain"].values() for end in pair))
    for name in [name for name, value in scalars.items() if np.ndim(value)]:
        if bounds.has(sp.Symbol(name)):
            raise ModelError(f"{name} differs from path to path, but all paths of a large family share its box.")
        ranges[sp.Symbol(name)] = float(np.min(scalars[name])), float(np.max(scalars.pop(name)))
    model, known = _model(sde, ranges, scalars)
    within = within and {
        x.name: within[key]
        for key in within
        for x in node.state
        if entry_of(str(key)).family == entry_of(x.name).family
    }
    found = NodeCertificate(model, known, Scope.read(model._system, None, within), assume)
    found.family, found._couplings, found._given, found._ranges = sde, couplings, values, ranges
    return found


def node_by_node(whole: NodeCertificate) -> NodeCertificate:
    """Ranges can refute a family whose every node is sound. This is the first node that is not; or else the first."""
    sde, couplings = whole.family, whole._couplings
    varied = {
        s: couplings.by_node.get(s, whole._given.get(s.name)) for s, (low, high) in whole._ranges.items() if low < high
    }
    if whole.verdict in ("invariant", "conditional") or not varied:
        return whole
    model, known = _model(sde, {s: ends for s, ends in whole._ranges.items() if s not in varied}, whole.params)
    symbols = {model._system.symbols[s.name]: s for s in varied if s.name in model._system.symbols}
    columns = [
        np.asarray(varied[s]).reshape((-1, couplings.count if s in couplings.by_node else 1)) for s in symbols.values()
    ]
    table = np.stack(np.broadcast_arrays(*columns, np.zeros(couplings.count))).reshape(len(columns) + 1, -1)[:-1]
    test = Analysis.of(model._system).invariance.overall(only_with_parameters=True).test
    doubtful = np.flatnonzero(
        ~np.broadcast_to(evaluate(test, known | dict(zip(symbols, table, strict=True))), table.shape[1]).astype(bool)
    )
    doubtful = (
        doubtful[np.sort(np.unique(table[:, doubtful], axis=1, return_index=True)[1])] if len(doubtful) else doubtful
    )
    best = None
    for k in [*doubtful.tolist(), 0]:
        found = NodeCertificate(
            model, known | dict(zip(symbols, table[:, k], strict=True)), None, whole._assumed or None
        )
        found.family, found._couplings, found._given, found._ranges = sde, couplings, whole._given, whole._ranges
        found._position, positions = (
            k % couplings.count,
            np.unravel_index(k % couplings.count, sde._template.shape(sde._node.indices)),
        )
        found.place = sde._translator.writer().name(next(iter(sde._template.states)), [*map(int, positions)])
        if found.verdict == "not_invariant":
            return found
        best = best or (found if found.verdict != "invariant" else None)
    return best or found


def analyze(
    sde: SDE, params: Mapping[Any, Any] | None = None, *, x0: Any = None, within: Any = None, assume: Any = None
) -> Certificate:
    """Prove or refute that the model stays in its box. The verdict always speaks of the whole box.

    Args:
        sde: The model.
        params: Overrides of its own values.
        x0: A start. D, S and the step sizes are then taken over what the conservation laws leave to it.
        within: `{state: (low, high)}`, a working range over which to take them.
        assume: Facts about the parameters, such as `[a < 1, K > 0]`, which the verdict and the formulas may use.
    """
    if isinstance(sde, IndexedSDE) and x0 is None:
        try:
            values = dict(sde._translator.own) | sde._translator.arrays(params, by_path=False)
            sde._translator.keyed(within, sde._template.states, "within", "state")
            return node_by_node(over_all_nodes(sde, values, Couplings(sde._node, values), within, assume))
        except ObstacleError as obstacle:
            sde._refuse_if_large(obstacle)
    return scalar.analyze(sde, params, x0=x0, within=within, assume=assume)
