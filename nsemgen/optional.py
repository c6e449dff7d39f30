"""Imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or raise an `ImportError` with the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from nsemgen's {extra!r} extra. "
            f'In your clone of nsemgen, run: pip install ".[{extra}]"'
        ) from error
