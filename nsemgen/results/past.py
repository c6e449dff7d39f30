"""The end of a run's past, from which a model with delays can go on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Past(NamedTuple):
    """`values` is (times, delayed states, paths)."""

    names: tuple[str, ...]
    times: np.ndarray
    values: np.ndarray
