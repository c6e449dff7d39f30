"""The package's text as it was before any kernel was imported.

Machine code is made from that text and from the values in the imported modules. Should the files change under a
running process, as in an upgrade under a notebook, reading them again would mix two versions.
"""

import os

_ROOT = os.path.dirname(__file__)


def _read() -> dict[str, bytes]:
    found = {}
    for folder, _, names in os.walk(_ROOT):
        package = "nsemgen" + folder.removeprefix(_ROOT).replace(os.sep, ".")
        for name in (name for name in names if name.endswith(".py")):
            try:
                with open(os.path.join(folder, name), "rb") as file:
                    found[f"{package}.{name[:-3]}".removesuffix(".__init__")] = file.read()
            except OSError:  # it has just gone
                continue
    return dict(sorted(found.items()))


SOURCES = _read()  # by module
CHANGED = "nsemgen's files have changed since this process imported it, as they do in an upgrade. Restart Python."


def is_current() -> bool:
    """Whether the files still hold that text."""
    return _read() == SOURCES


def source_of(module: str) -> str:
    """The text of one of the package's modules."""
    return SOURCES[module].decode().replace("\r\n", "\n")
