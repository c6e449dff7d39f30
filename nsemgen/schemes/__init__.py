"""The numerical schemes. Each is one file with a subclass of `Scheme`, and is found by being here."""

import importlib
import pkgutil
from collections.abc import Iterator
from functools import cache
from typing import Any

from nsemgen.errors import ModelError, suggestion
from nsemgen.schemes.base import Scheme

DEFAULT_SCHEME = "matched"


def _descendants(kind: Any) -> Iterator[type[Scheme]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


@cache
def built_in() -> dict[str, type[Scheme]]:
    """The package's own schemes, by name."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    own = [scheme for scheme in _descendants(Scheme) if scheme.__module__.startswith(f"{__name__}.")]
    return {scheme.name: scheme for scheme in sorted(own, key=lambda scheme: scheme.name)}


def registry() -> dict[str, type[Scheme]]:
    """Those, and every subclass that a user has defined. Of a user's two with one name, the later counts."""
    own = built_in()
    return {scheme.name: scheme for scheme in _descendants(Scheme)} | own


def find(scheme: Any) -> type[Scheme]:
    """The class of a scheme that is given by its name, or as a class."""
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        if scheme.__abstractmethods__:
            raise ModelError(f"The scheme {scheme.__name__} must define advance(self, step).")
        return scheme
    if isinstance(scheme, str) and scheme in registry():
        return find(registry()[scheme])
    advice = suggestion(scheme, built_in()) if isinstance(scheme, str) else "Give a name, or a subclass of ng.Scheme."
    raise ModelError(f"There is no scheme {scheme!r:.80}. {advice}")


def find_checked(name: Any) -> type[Scheme]:
    """One of the package's own that finds and checks its steps, as an estimate and a fit need. None is the default."""
    names = [name for name, scheme in built_in().items() if scheme.finds_step()]
    if name is not None and name not in names:
        raise ModelError(f"scheme must be one that finds its own steps, not {name!r:.80}. {suggestion('', names)}")
    return built_in()[name or DEFAULT_SCHEME]


def confining() -> str:
    """The names of the schemes that stay in the box at any step, for a message."""
    names = [name for name, scheme in built_in().items() if scheme.confines and not scheme.leaps]
    return " or ".join(f'"{name}"' for name in sorted(names, key=DEFAULT_SCHEME.__ne__))
