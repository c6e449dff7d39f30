"""The cache folder: reading, adding and pruning its entries, safely beside other processes.

An entry is a folder that holds the source, its machine code, and a checksum of both. It is built aside and renamed
into place, and renamed away before it is deleted. Damaged code could crash the process, so it is read whole and
checked before it is loaded.
"""

import contextlib
import hashlib
import itertools
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.misc.appdirs import user_cache_dir

from nsemgen.codegen.native.library import processor
from nsemgen.errors import warn

_SOURCE, _CODE, _CHECKSUM = "solver.py", "solver.o", "checksum"
DEFAULT_MEGABYTES = 256
_KEY, _DRAFT = re.compile("[0-9a-f]{32}"), "nsemgen-draft-"
_ABANDONED_SECONDS = 86_400
_PRUNE_EVERY, _added = 50, itertools.count()


def cache_folder() -> Path:
    """Where compiled solvers are kept. It is safe to delete."""
    return Path(os.environ.get("NSEMGEN_CACHE_DIR") or user_cache_dir("nsemgen")).expanduser().absolute()


def key_of(*texts: bytes) -> str:
    """The name of the entry for what these texts compile to, with this processor and these libraries."""
    facts = sys.version, numba.__version__, llvmlite.__version__, np.__version__, processor()
    return hashlib.sha256(b"\0".join((repr(facts).encode(), *texts))).hexdigest()[:32]


def cached_code(
    key: str, source: str, make: Callable[[], tuple[bytes, bool]], may_publish: Callable[[], bool] = lambda: True
) -> bytes:
    """The code of an entry. If there is none, `make` gives it, and says whether another process could use it."""
    entry = cache_folder() / key
    if (code := _read_code(entry)) is None:
        code, is_portable = make()
        if is_portable and may_publish():
            _publish(entry, source, code)
            if next(_added) % _PRUNE_EVERY == 0:
                _prune(entry.parent)
    return code


def _checksum(source: bytes, code: bytes) -> bytes:
    return hashlib.sha256(source + code).hexdigest().encode()


def _read_code(entry: Path) -> bytes | None:
    """The machine code of an entry, which is marked as used; None unless it is sound."""
    try:
        source, code, checksum = ((entry / name).read_bytes() for name in (_SOURCE, _CODE, _CHECKSUM))
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(entry / _CHECKSUM)
    return code if checksum == _checksum(source, code) else None


def _publish(entry: Path, source: str, code: bytes) -> None:
    """Add an entry, in place of any other."""
    with contextlib.suppress(OSError):  # another process was first, or the disk is full or read-only
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=entry.parent, ignore_cleanup_errors=True) as folder:
            (draft := Path(folder, entry.name)).mkdir()
            for name, data in (
                (_SOURCE, source.encode()),
                (_CODE, code),
                (_CHECKSUM, _checksum(source.encode(), code)),
            ):
                (draft / name).write_bytes(data)
            if entry.exists():
                entry.rename(draft.with_name("old"))
            draft.rename(entry)


def _limit() -> float:
    text = os.environ.get("NSEMGEN_CACHE_MB") or str(DEFAULT_MEGABYTES)
    if not re.fullmatch(r"[0-9]+(\.[0-9]*)?|inf", text.strip()):
        warn(f"NSEMGEN_CACHE_MB must be a number of megabytes, not {text!r:.40}. The cache was not pruned.")
        return float("inf")
    return 1e6 * float(text)


def _prune(folder: Path) -> None:
    """Delete the entries that were used least recently, down to the limit. Other files are left alone."""
    entries, room = [], _limit()
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            with contextlib.suppress(OSError):  # it is not ours, or has just gone
                if path.name.startswith(_DRAFT) and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(path)
                elif _KEY.fullmatch(path.name):
                    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
                    entries.append(((path / _CHECKSUM).stat().st_mtime, size, path))
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError), tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder) as scratch:
                path.rename(Path(scratch, path.name))
