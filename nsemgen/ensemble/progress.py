"""The progress bar."""

from __future__ import annotations

import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 1.0


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Call it with the count done. Unless `wanted` says otherwise, a bar shows after a second, if anyone looks.

    The bar of work that `is_aside` always waits for that second, shows no rate, and is not left on the screen.
    """

    def __init__(self, total: int, wanted: bool | None, unit: str = " steps", is_aside: bool = False) -> None:
        self._total, self._wanted, self._unit = total, wanted, unit
        self._is_aside, self._stays = is_aside, bool(wanted) and not is_aside
        self._due = time.monotonic() + (0.0 if self._stays else _QUIET_SECONDS)
        self._bar: Any = None

    def __call__(self, done: int) -> None:
        """Show that this much is done."""
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif time.monotonic() >= self._due and (_has_audience() if self._wanted is None else self._wanted):
            from tqdm import tqdm  # the text bar works in a notebook too, with no widgets to install

            style = (
                {"bar_format": f"{self._unit.strip()}: {{elapsed}}, {{percentage:.0f}}% of its budget"}
                if self._is_aside
                else {}
            )
            self._bar = tqdm(
                total=self._total,
                initial=done,
                unit=self._unit,
                unit_scale=True,
                leave=self._stays,
                miniters=0,
                **style,
            )

    def expect(self, total: float) -> None:
        """Change the total, where that is only a forecast."""
        self._total = int(total)
        if self._bar is not None:
            is_first, self._bar.total = not self._bar.total, self._total
            if is_first:
                self._bar.refresh()

    def __enter__(self) -> Self:
        self(0)
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
