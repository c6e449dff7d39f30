"""Refuse a run whose results would not fit in memory."""

import contextlib
from pathlib import Path

from nsemgen.errors import ModelError

_ALWAYS_FITS = 2**26
_STATISTICS_IN_FLIGHT = 32  # roughly, how many units' cells are held at once
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _available() -> int:
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _size(count: float) -> str:
    return f"{count / 1e12:,.1f} TB" if count >= 1e12 else f"{count / 1e9:,.1f} GB"


def check_fits(paths: int, times: int, outputs: int, cell_size: int = 0) -> None:
    """Raise a `ModelError` that gives the size and the remedies. With no reducer's cells, paths are kept."""
    keeps_paths = not cell_size
    needed = 8 * times * (2 + outputs * (paths if keeps_paths else cell_size * min(paths, _STATISTICS_IN_FLIGHT)))
    if needed > _ALWAYS_FITS and needed > (available := _available()):
        what = f"{paths:,} path{'s' * (paths > 1)}" if keeps_paths else "statistics"
        remedy = 'Use keep="stats" for the mean, variance and range, or save' if keeps_paths else "Save"
        raise ModelError(
            f"Keeping {what} at {times:,} times needs {_size(needed)} of memory, and {_size(available)} is free. "
            f"{remedy} fewer times with save_at."
        )
