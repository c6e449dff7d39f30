"""Read a saved solution or a saved posterior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsemgen.files import PathLike
from nsemgen.results import storage
from nsemgen.results.archive import read_archive
from nsemgen.results.solution import Solution


def load(path: PathLike) -> Any:
    """Read a `Solution` or a `Posterior` that was saved as .npz. No pickle is read, and no text is evaluated."""
    return read_archive(path, _contents)


def _contents(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    if header["format"] == storage.FORMAT:
        return storage.restored(header, arrays, Solution)
    from nsemgen.studies.posterior import result  # a solution needs no compiler to be read

    return result.Posterior(**result.storage.arguments(header, arrays))
