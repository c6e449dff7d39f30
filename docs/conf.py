"""How Sphinx builds the manual."""

import inspect

from nsemgen.version import __version__

project, release, html_theme = "nsemgen", __version__, "furo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
suppress_warnings = ["ref.python"]  # an attribute's name links to any member of that name, and several may have it
napoleon_use_ivar, napoleon_use_param, html_show_copyright = True, False, False


def _without_sympys_signature(app, what, name, found, options, signature, returns):
    """A function that is a sympy class gives its own form in its docstring."""
    return ("", None) if inspect.isclass(found) and found.__name__.islower() else None


def setup(app):
    """Sphinx calls this."""
    app.connect("autodoc-process-signature", _without_sympys_signature)
