"""The cache folder: reading, adding and pruning its entries, safely beside other processes.

An entry is a folder that holds the source, numba's machine code, and a checksum of both. It is built aside and
renamed into place, and renamed away before it is deleted. Nothing is ever loaded from it in place, but only from a
private copy whose checksum was found right: damaged code could crash the process, and numba wants to write.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import platformdirs

from nsemgen.errors import warn

SOURCE, _CHECKSUM = "solver.py", "checksum"
DEFAULT_MEGABYTES = 256
_KEY, _DRAFT = re.compile("[0-9a-f]{32}"), "nsemgen-draft-"
_ABANDONED_SECONDS = 86_400

Files = Mapping[str, bytes]  # by their paths within an entry


def cache_folder() -> Path:
    """Where compiled solvers are kept. It is safe to delete."""
    return Path(os.environ.get("NSEMGEN_CACHE_DIR") or platformdirs.user_cache_dir("nsemgen")).expanduser().absolute()


def files_in(folder: Path) -> Files:
    """The source and the machine code."""
    paths = (folder / SOURCE, *sorted(folder.glob("__pycache__/*.nb[ic]")))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def _checksum(files: Files) -> bytes:
    return hashlib.sha256(b"".join(name.encode() + data for name, data in files.items())).hexdigest().encode()


def read_entry(entry: Path) -> Files | None:
    """The files of an entry, which is marked as used; None unless it is sound."""
    try:
        files = files_in(entry)
        if (entry / _CHECKSUM).read_bytes() != _checksum(files):
            return None
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(entry / _CHECKSUM)
    return files


@contextlib.contextmanager
def draft_of(entry: Path, files: Files) -> Iterator[Path]:
    """A private folder with these files: beside the entry, or if that is read-only among the temporary files."""
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=_DRAFT, dir=entry.parent, ignore_cleanup_errors=True)
    except OSError:
        scratch = tempfile.TemporaryDirectory(prefix=_DRAFT, ignore_cleanup_errors=True)
    with scratch as folder:
        draft = Path(folder, entry.name)
        (draft / "__pycache__").mkdir(parents=True)
        for name, data in files.items():
            (draft / name).write_bytes(data)
        os.utime(draft / SOURCE, (1e9, 1e9))  # numba knows a source by its time
        yield draft


def publish(draft: Path, entry: Path) -> None:
    """Make a draft the entry, in place of any other."""
    with contextlib.suppress(OSError):  # another process was first, or the disk is full or read-only
        (draft / _CHECKSUM).write_bytes(_checksum(files_in(draft)))
        if entry.exists():
            entry.rename(draft.with_name("old"))
        draft.rename(entry)


def _limit() -> float:
    text = os.environ.get("NSEMGEN_CACHE_MB") or str(DEFAULT_MEGABYTES)
    if not re.fullmatch(r"[0-9]+(\.[0-9]*)?|inf", text.strip()):
        warn(f"NSEMGEN_CACHE_MB must be a number of megabytes, not {text!r:.40}. The cache was not pruned.")
        return float("inf")
    return 1e6 * float(text)


def prune(folder: Path) -> None:
    """Delete the entries that were used least recently, down to the limit. Other files are left alone."""
    entries, room = [], _limit()
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            with contextlib.suppress(OSError):  # it is not ours, or has just gone
                if path.name.startswith(_DRAFT) and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(path)
                elif _KEY.fullmatch(path.name):
                    size = sum(file.stat().st_size for file in (path / SOURCE, *path.glob("__pycache__/*")))
                    entries.append(((path / _CHECKSUM).stat().st_mtime, size, path))
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError), tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder) as scratch:
                path.rename(Path(scratch, path.name))
