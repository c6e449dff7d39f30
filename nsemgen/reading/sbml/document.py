"""Open an SBML file safely, and refuse by name what is not supported."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any
from xml.parsers import expat

from nsemgen.errors import ModelError
from nsemgen.optional import require

MOST_DEPTH = 150  # of XML elements; libsbml recurses once for each
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_HARMLESS_PACKAGES = {"layout", "render", "groups", "l3v2extendedmath"}
_EMPTY = {20203, 21103, 21123}  # the numbers of SBML's rules against empty lists
# The rules whose breach leaves a model with two meanings, or none: an id or a target given twice; two starts for one
# species; a constant that something changes; and definitions in a circle.
_OF_MEANING = {*range(10301, 10307), 20609, 20610, 20611, 20802, 20803, 20903, 20904, 20906, 21211, 21212}


def open_document(text: str) -> Any:
    """The libsbml document. The caller must keep it for as long as it uses any part."""
    body = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)  # it may name an encoding that is gone
    _screen(body)
    libsbml = require("libsbml", "sbml")
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    _refuse_packages(document, body)
    _refuse_errors(document, lambda error: not _is_harmless(error))
    if document.getLevel() < 2 or document.getModel() is None:
        raise ModelError("The file holds no model in SBML Level 2 or 3.")
    _refuse_unsupported(document.getModel())
    return document


def validate(document: Any) -> None:
    """Refuse a model whose meaning libsbml's validator rejects. It has no limits of its own, so it comes after ours."""
    libsbml = require("libsbml", "sbml")
    for check in (
        "UNITS_CONSISTENCY",
        "SBO_CONSISTENCY",
        "MATHML_CONSISTENCY",
        "MODELING_PRACTICE",
        "OVERDETERMINED_MODEL",
    ):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
    document.checkConsistency()
    _refuse_errors(document, lambda error: error.getErrorId() in _OF_MEANING)


def _refuse_errors(document: Any, matters: Callable[[Any], bool]) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and matters(error):
            raise ModelError(
                f"Line {error.getLine()}: this is not valid SBML. {' '.join(error.getMessage().split()):.600}"
            )


def _is_harmless(error: Any) -> bool:
    """Whether it is in a picture or a note, or only says that a list is empty."""
    is_in_notes = 10800 < error.getErrorId() < 10900 or 10400 < error.getErrorId() < 10500
    return bool(
        error.getPackage() in _HARMLESS_PACKAGES - {"l3v2extendedmath"} or is_in_notes or error.getErrorId() in _EMPTY
    )


def _screen(text: str) -> None:
    parser, depth = expat.ParserCreate(), 0

    def refuse_doctype(*_: Any) -> None:
        raise ModelError("The file has a DOCTYPE, which could pull in other files. SBML needs none: delete it.")

    def enter(*_: Any) -> None:
        nonlocal depth
        depth += 1
        if depth > MOST_DEPTH:
            raise ModelError(f"Line {parser.CurrentLineNumber}: elements nest deeper than the limit of {MOST_DEPTH}.")

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler, parser.StartElementHandler, parser.EndElementHandler = refuse_doctype, enter, leave
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"The file is not well-formed XML: {error}.") from None


def _refuse_packages(document: Any, text: str) -> None:
    namespaces = document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getLength() if namespaces else 0)):
        match = re.fullmatch(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+", uri)
        prefix = namespaces.getPrefix(uri)
        if match and match[1] not in _HARMLESS_PACKAGES and (f"<{prefix}:" in text or document.getPackageRequired(uri)):
            raise ModelError(f"The SBML package {match[1]!r} is not supported. Export a flat model in core SBML.")


def _refuse_unsupported(model: Any) -> None:
    found = [
        *((rule, "An algebraic rule") for rule in model.getListOfRules() if rule.isAlgebraic() and rule.isSetMath()),
        *((r, f"The fast reaction {r.getId()!r}") for r in model.getListOfReactions() if r.isSetFast() and r.getFast()),
        *((e, f"The delay of the event {e.getId()!r}") for e in model.getListOfEvents() if _is_delayed(e)),
    ]
    for element, what in found:
        raise ModelError(f"Line {element.getLine()}: {what} is not supported.")


def _is_delayed(event: Any) -> bool:
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    return delay is not None and not (delay.isNumber() and delay.getValue() == 0)
