"""The progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 1.0


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, wanted: bool | None, unit: str = " steps") -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count done. By default a bar shows after a second, if anyone looks."""
    shown = _has_audience() if wanted is None else wanted
    due = time.monotonic() + (0.0 if wanted else _QUIET_SECONDS)
    bars: list[Any] = []

    def report(done: int) -> None:
        if shown and not bars and time.monotonic() >= due:
            from tqdm import tqdm  # the text bar works in a notebook too, with no widgets to install

            bars.append(tqdm(total=total, initial=done, unit=unit, unit_scale=True, leave=bool(wanted)))
        for bar in bars:
            bar.update(done - bar.n)

    try:
        report(0)
        yield report
    finally:
        for bar in bars:
            bar.close()
