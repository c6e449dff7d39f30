"""Write a scheduled program as a Python module, through the Jinja2 templates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jinja2

from nsemgen.codegen.backends import chosen_backend
from nsemgen.codegen.printer import CodePrinter, as_float, row_name
from nsemgen.ir.passes.schedule import Schedule
from nsemgen.kernels.abi.layout import Layout
from nsemgen.symbolic.display import printable
from nsemgen.version import __version__


@cache
def template(name: str) -> jinja2.Template:
    """A template, from inside the package if it is installed, and else from beside it."""
    package = Path(__file__).parents[1]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([package / "templates", package.parent / "templates"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": printable, "literal": ascii, "row": row_name, "number": as_float}
    environment.globals["version"] = __version__
    return environment.get_template(name)


@dataclass(frozen=True)
class Generated:
    """A model's source, the `LAYOUT` and the heading written in it, and what is to compile it."""

    source: str
    layout: Layout
    about: Sequence[str]
    backend: str
    settings: Sequence[str]  # the names of the values that follow the parameters'


def render(schedule: Schedule, about: Sequence[str], backend: str, settings: Sequence[str] = ()) -> Generated:
    """The module, headed by the lines `about` it. It holds no parameter value, so that all values share it."""
    printer = CodePrinter()
    parts = {"sections": schedule.sections, "routines": schedule.routines, "rates": schedule.rates}
    stages = template("stages.py.j2").render(printer=printer, **parts)
    layout = schedule.layout._replace(kernels=tuple(printer.kernels))
    source = template("solver.py.j2").render(
        about=about,
        imports=printer.import_lines(),
        stages=stages,
        **parts,
        places=schedule.places,
        kernels=printer.kernels.values(),
        tables=printer.table_columns(),
        layout=layout,
    )
    return Generated(source, layout, about, chosen_backend(backend, schedule), settings)
