"""A .npz file of plain arrays, one of which is a header in JSON. It names its format and that one's version."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nsemgen.errors import ModelError
from nsemgen.files import PathLike

T = TypeVar("T")

SOLUTION, POSTERIOR = "nsemgen solution", "nsemgen posterior"
VERSIONS = {SOLUTION: 6, POSTERIOR: 1}  # the latest of each format


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Nothing is pickled."""
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), **arrays}
    with zipfile.ZipFile(path, "w") as archive:  # NumPy 1's savez leaves its archive open if a write fails
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def read_archive(path: PathLike, make: Callable[[dict[str, Any], Any], T]) -> T:
    """What `make` gives for the header and the arrays. Any error of its own counts as damage to the file."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["version"] in range(1, (latest := VERSIONS[header["format"]]) + 1):
                    return make(header, arrays)
                problem = f"is in format version {header['version']}, and this nsemgen reads {latest}. Upgrade it"
        except ImportError:
            raise
        except Exception as error:  # zipfile and NumPy meet damage with errors of many kinds
            problem = f"is not a solution that nsemgen saved as .npz, or is damaged ({type(error).__name__})"
            problem += ", or does not fit in memory" * isinstance(error, MemoryError)
    raise ModelError(f"{path} {problem}.")
