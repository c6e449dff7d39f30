"""A model with its measurements and its start, in one set of symbols; and where its parameters are valid."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from nsemgen.analysis.analysis import Analysis
from nsemgen.analysis.certificate import Certificate
from nsemgen.analysis.proof.signs import fragile_parts
from nsemgen.analysis.report import explain, rule_advice
from nsemgen.checks import by_name, name_of
from nsemgen.errors import ModelError, NotInvariantError
from nsemgen.forking import undisturbed
from nsemgen.ir.features.jumps import Transitions
from nsemgen.model.canonical import canonical
from nsemgen.model.declarations import broken_by, declared
from nsemgen.model.inputs import refuse_delays
from nsemgen.model.sde import SDE, default_values, system_of
from nsemgen.reading.keywords import read_formula
from nsemgen.schemes import find_checked
from nsemgen.studies.fitting.laws import EXACT, Law, read_law
from nsemgen.symbolic.display import text
from nsemgen.symbolic.numeric import Values, evaluate, evaluator
from nsemgen.symbolic.removable import filled

T = TypeVar("T")
Entries = tuple[tuple[str, Any], ...]


class Roles(NamedTuple):
    """The states that each row resets, the columns that stand for parameters, and each dose's state and column.

    `scheme` is that of the particles, if it is not the default.
    """

    counters: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    doses: tuple[tuple[str, str], ...] = ()
    scheme: str | None = None

    @property
    def columns(self) -> list[str]:
        """Those that are given, and not measured."""
        return list(dict.fromkeys([*self.covariates, *(column for _, column in self.doses)]))


class Model:
    """`laws` has one for each column. `start` has one for each state, or None where the first row gives it."""

    def __init__(self, sde: SDE, measure: Entries, x0: Entries | None, roles: Roles) -> None:
        self.given, self.sde, self.system, self.roles = (sde, measure, x0, roles), sde, system_of(sde), roles
        system = self.system
        self.names, self.columns = [x.name for x in system.states], [name for name, _ in measure]
        self._symbols = ({} if system.time in system.originals else {"t": system.time}) | system.symbols
        self._originals = {s.name: s for s in system.originals.values()}
        self.laws = [self._law(law, f"The measure of {name!r}") for name, law in measure]
        # The column that shows each state exactly.
        self.shown = {
            system.states.index(law.args[0]): k
            for k, law in enumerate(self.laws)
            if law.kind == EXACT and law.args[0] in system.states
        }
        is_all_shown = len(self.shown) == len(system.states)
        starts = dict(x0) if x0 is not None else {} if is_all_shown else sde._x0 or {}
        starts = dict.fromkeys(roles.counters, 0) | starts
        self.start = [self._start(i, starts.get(name)) for i, name in enumerate(self.names)]
        named = {name: s for name, s in sorted(self._symbols.items()) if s not in system.variables}
        self.covariates = {
            name: named[name] for name in by_name(dict.fromkeys(roles.covariates), named, "covariates", "parameter")
        }
        self.parameters = {name: s for name, s in named.items() if name not in self.covariates}
        self.symbols = [*self.parameters.values(), *self.covariates.values()]  # as compiled formulas read them
        self.defaults = {p: value for p, value in default_values(sde).items() if p.name in self.parameters}
        self.counters = [self.names.index(name) for name in roles.counters]
        self.doses = {self.names.index(name): column for name, column in roles.doses}
        self._check_roles()
        self._derived: dict[Any, Any] = {}
        self._certificate = lru_cache(maxsize=256)(lambda pairs: Certificate(sde, dict(pairs)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _model_of, self.given

    def derived(self, make: Callable[[Model], T]) -> T:
        """`make(self)`, made once."""
        with undisturbed():
            if make not in self._derived:
                self._derived[make] = make(self)
        found: T = self._derived[make]
        return found

    def _check_roles(self) -> None:
        system = self.system
        for p in set(system.parameters_in(*(b for pair in system.bounds for b in pair))) & {*self.covariates.values()}:
            raise ModelError(f"The covariate {p.name} stands in the domain, which must not change from row to row.")
        for p in set(system.parameters_in(*(each.delay for each in system.inputs.values()))) & {
            *self.covariates.values()
        }:
            raise ModelError(f"The covariate {p.name} stands in a delay, which must not change from row to row.")
        for i in (*self.counters, *self.doses):
            x, (low, high) = system.states[i], system.bounds[i]
            if i in self.counters and (low.is_positive or high.is_negative):
                raise ModelError(f"accumulate sets {x.name} to 0, which is outside its box.")
            if any(event.trigger.has(x) for event in system.events):
                raise ModelError(f"An event watches {x.name}, and would not see it reset or dosed at a row.")

    def _law(self, value: Any, place: str) -> Law:
        outputs = {name: expr for name, expr in self.sde.outputs.items() if name not in self._symbols}
        valued = [*outputs, *(name for name in self._symbols if name not in self.names)]
        clock = self.system.time.name

        def exact(expr: sp.Expr) -> sp.Expr:
            expr = expr.xreplace({s: outputs[s.name] for s in expr.free_symbols if s.name in outputs})
            for s in expr.free_symbols:
                self._symbols.setdefault(s.name, sp.Symbol(s.name, real=True))
                self._originals.setdefault(s.name, s)
            expr = canonical(expr, self._symbols, place, self.system.states, self.system.time)
            refuse_delays([expr], place)
            return filled(expr)

        if isinstance(value, Law):
            return value._replace(args=tuple(map(exact, value.args)))
        if isinstance(value, str) and value.strip() in outputs:
            value = outputs[value.strip()]

        def parse(typed: str) -> sp.Basic:
            found = self.sde._translator.formula(typed, place, valued)
            return read_formula(found, place, self.names, valued, clock) if isinstance(found, str) else found

        law = read_law(
            value if isinstance(value, str) else self.sde._translator.formula(value, place), place, parse, self._symbols
        )
        return law._replace(args=tuple(map(exact, law.args)))

    def _start(self, i: int, value: Any) -> Law | None:
        if value is None and i not in self.shown:
            raise ModelError(
                f"x0 has no value for {self.names[i]!r}, which is not observed exactly. Give it one, or a law."
            )
        law = None if value is None else self._law(value, f"x0 of {self.names[i]}")
        if law is not None and (moving := law.free_symbols & self.system.variables):
            raise ModelError(f"x0 of {self.names[i]} may hold only parameters, but it holds {moving.pop().name}.")
        return law

    @cached_property
    def _needs(self) -> list[tuple[sp.Basic, str]]:
        """What the parameters must satisfy besides the certificate, each with what asks for it."""

        def all_needs() -> Iterator[tuple[sp.Basic, str]]:
            system = self.system
            for law in filter(None, (*self.laws, *self.start)):
                yield from ((test, str(law)) for test in law.family.needs(*law.args))
                yield from ((part >= 0, str(law)) for arg in law.args for part, sign in fragile_parts(arg) if sign)
                for size in law.args if law.kind not in (EXACT, "normal", "lognormal", "uniform", "student_t") else ():
                    yield size.as_independent(*system.variables, as_Add=False)[0] >= 0, str(law)
            for name, expr in (*system.coefficients, *((jump.label, jump.trigger) for jump in system.jumps)):
                for part, has_sign in fragile_parts(expr):
                    yield part >= 0 if has_sign else sp.Ne(part, 0), name
                    if not has_sign:
                        yield sp.Ne(part.as_independent(*system.variables, as_Add=False)[0], 0), name
                    constant, shape = part.as_independent(*system.variables, as_Add=False)
                    if has_sign and all(
                        x in system.states and system.ranges[x][0] == 0 for x in sp.Mul.make_args(shape)
                    ):
                        yield constant >= 0, name
            yield from ((each.delay >= 0, f"the delay of {u.name}") for u, each in system.inputs.items())
            for jump, (factor, _) in zip(system.jumps, Transitions(system).rates, strict=True):
                yield factor >= 0, f"the rate of {jump.label}"
            for name, start, (low, high) in zip(self.names, self.start, system.float_bounds, strict=True):
                if start is not None and start.kind == EXACT:
                    for test in (sp.Ge(start.args[0], low, evaluate=False), sp.Le(start.args[0], high, evaluate=False)):
                        yield sp.true if test.rhs.is_infinite else test, f"the box of {name}"

        found = {test: owner for test, owner in all_needs() if test != sp.true}
        return [(test, owner) for test, owner in found.items() if test.free_symbols.isdisjoint(self.system.variables)]

    @cached_property
    def _stays_inside(self) -> sp.Basic:
        """A test of the parameters that spares most values a certificate of their own."""
        if not self.system.walls:
            return sp.true
        invariance = Analysis.of(self.system).invariance
        if invariance.is_refuted_without_parameters:
            certificate = self._certificate(())
            advice = f"Mend the model or widen the box. {rule_advice(certificate)}".rstrip()
            raise NotInvariantError(f"The model can leave its box: {explain(certificate)}. {advice}", certificate)
        return invariance.overall(only_with_parameters=True).test

    @cached_property
    def _declared(self) -> list[tuple[sp.Symbol, sp.Symbol]]:
        return [(p, self._originals[name]) for name, p in self.parameters.items() if declared(self._originals[name])]

    def certificate(self, values: Values) -> Certificate:
        """That at these values, and at the first of each covariate."""
        return self._certificate(tuple((p, np.ravel(values[p])[0]) for p in self.system.parameters))

    def fault(self, values: Values) -> str:
        """Why the model is not valid at these values; nothing if it is. Each covariate has an array of them."""
        for p, own in self._declared:
            if word := broken_by(own, values[p]):
                return f"{p.name} was declared {word}"
        stays_inside = self._stays_inside
        with np.errstate(all="ignore"):
            for test, owner in self._needs:
                if not (holds.all() if (holds := np.asarray(evaluator(test)(values))).ndim else holds):
                    return f"{owner} needs {text(test)}"
        try:
            self.system.check_values(values)
            if stays_inside is sp.true or np.all(passed := evaluate(stays_inside, values)):
                return ""
            for k in np.flatnonzero(~np.ravel(passed)):
                certificate = self.certificate({p: np.ravel(v)[k if np.ndim(v) else 0] for p, v in values.items()})
                if certificate.verdict == "not_invariant":
                    return f"it can leave its box: {explain(certificate)}"
        except ModelError as error:
            return str(error).rstrip(".")
        return ""

    def ignores_sign_of(self, p: sp.Symbol) -> bool:
        """Whether a parameter only sizes the noise, so that its negative gives the same law."""
        system = self.system
        others = [*system.drift, *(e for each in system.transitions for e in each.expressions)]
        others += [arg for law in filter(None, (*self.laws, *self.start)) for arg in law.args]
        columns = [[row[j] for row in system.noise if j in row] for j in range(system.channels)]

        def has_sign(column: list[sp.Expr], sign: int) -> bool:
            return all(g.xreplace({p: -p}) == sign * g for g in column)

        is_used = any(g.has(p) for column in columns for g in column)
        return is_used and has_sign(others, 1) and all(has_sign(each, 1) or has_sign(each, -1) for each in columns)


@lru_cache(maxsize=32)  # so that a second fit derives and compiles nothing
def _model_of(sde: SDE, measure: Entries, x0: Entries | None, roles: Roles) -> Model:
    return Model(sde, measure, x0, roles)


def read_roles(sde: Any, accumulate: Any, covariates: Any, doses: Any, scheme: Any) -> Roles:
    """Check these arguments. One name may stand for a list of one."""
    names = [x.name for x in system_of(sde).states]

    def listed(given: Any, place: str) -> list[str]:
        items = [] if given is None else given if isinstance(given, list | tuple | set | np.ndarray) else [given]
        return sorted({name_of(item, place) for item in items})

    if doses is not None and not isinstance(doses, Mapping):
        raise ModelError(f'doses must be a dict such as {{"{names[0]}": "amount"}}, not {doses!r:.80}.')
    return Roles(
        tuple(
            by_name(
                dict.fromkeys(sde._translator.names(listed(accumulate, "accumulate"))), names, "accumulate", "state"
            )
        ),
        tuple(listed(covariates, "covariates")),
        tuple((name, name_of(column, "doses")) for name, column in by_name(doses, names, "doses", "state").items()),
        scheme if find_checked(scheme).leaps else None,
    )


@undisturbed()
def read_model(sde: Any, measure: Any, x0: Any, roles: Roles) -> Model:
    """Check the user's arguments."""
    names = [x.name for x in system_of(sde).states]
    if not isinstance(measure, Mapping) or not measure:
        raise ModelError(f'measure must be a dict such as {{"count": "poisson({names[0]})"}}, not {measure!r:.80}.')
    x0 = sde._translator.each(x0, "x0")
    if x0 is not None and not isinstance(x0, Mapping):
        listed = list(x0) if isinstance(x0, list | tuple) or np.ndim(x0) == 1 else [x0]
        if len(listed) != len(names):
            raise ModelError(f"x0 needs {len(names)} values, for {', '.join(names[:12])}; it has {len(listed)}.")
        x0 = dict(zip(names, listed, strict=True))
    starts = None if x0 is None else by_name(x0, names, "x0", "state")
    laws = tuple((name_of(column, "measure"), law) for column, law in measure.items())
    for name, law in (*laws, *(starts or {}).items()):
        if not isinstance(law, str | sp.Basic | int | float | np.number) or isinstance(law, bool):
            raise ModelError(f"The entry for {name!r} must be a number, a formula or a law, not {law!r:.80}.")
    return _model_of(sde, laws, None if starts is None else tuple(starts.items()), roles)
