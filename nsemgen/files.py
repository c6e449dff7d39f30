"""Writing a file without ever leaving half of one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nsemgen.errors import ModelError

PathLike = str | os.PathLike[str]


def check_target(path: PathLike) -> Path:
    """The real place of an output file. Refuses one that cannot be made."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise ModelError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise ModelError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only once it is complete."""
    target = check_target(path)
    draft = target.with_name(f".nsemgen-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
