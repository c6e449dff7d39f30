"""What every reducer declares and does."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numba import types

from nsemgen.kernels.abi.layout import Kernel
from nsemgen.kernels.abi.primitives import INTEGER, ROW

# update(values, count, earlier, cell): fold `count` values into a cell that holds `earlier` others, or is blank.
UPDATE_SIGNATURE = types.void(ROW, INTEGER, INTEGER, ROW)


@dataclass(frozen=True, eq=False)
class Reducer(ABC):
    """A summary of `count` paths, whose size does not grow with them. The last axis of `cells` is one cell."""

    name: ClassVar[str]  # its key in a saved solution
    cell_size: ClassVar[int]
    update: ClassVar[Kernel | None]  # the driver calls it for each block, output and saved time; else `of` serves
    statistics: ClassVar[tuple[str, ...]]  # what `finish` can give

    count: int
    cells: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Reducer":
        """The summary over the last axis of values that are all at hand."""
        raise NotImplementedError

    @abstractmethod
    def merge(self, other: "Reducer") -> "Reducer":
        """The summary of these paths and those of another reducer of this kind."""

    @abstractmethod
    def finish(self, statistic: str) -> np.ndarray:
        """One statistic for each cell."""
