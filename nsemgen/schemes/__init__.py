"""The numerical schemes. Each is one file with a subclass of `Scheme`, and is found by being here."""

import importlib
import pkgutil
from functools import cache

from nsemgen.schemes.base import Scheme


@cache
def registry() -> dict[str, type[Scheme]]:
    """Every scheme, by name."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {scheme.name: scheme for scheme in sorted(Scheme.__subclasses__(), key=lambda scheme: scheme.name)}
