"""The Python side of the driver: count the steps, lay out memory, and start a job."""

import ctypes
import math
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from nsemgen.kernels.job import AHEAD_QUADS, BUFFER, FIRST_STATE_ROW, JOB_DTYPE, MODEL_FIELDS, NARROW, SPARE_ROWS

# The file that holds each separately compiled kernel. Its signature there is NAME_SIGNATURE.
KERNEL_MODULES = {
    "run_paths": "driver",
    "fill_normals": "normals",
    "fit_tails": "tail_fit",
    "add_moments": "moments",
    "step_between": "saving",
}
_CACHE_LINE = 64


class JobStruct(ctypes.Structure):
    """A job as Python sees it. Its fields are far quicker to set than those of a NumPy record."""

    _fields_ = [(name, np.ctypeslib.as_ctypes_type(JOB_DTYPE[name])) for name in JOB_DTYPE.names]


def time_slack(t0: float, t1: float, h: float) -> float:
    """Two times this close are one time that was rounded in two ways."""
    return max(1e-9 * min(h, t1 - t0), 4 * math.ulp(max(abs(t0), abs(t1))))


def count_steps(t0: float, t1: float, h: float) -> tuple[int, float]:
    """The number of steps from t0 to t1, and the length of the last, which lands on t1."""
    slack = time_slack(t0, t1, h)
    steps = max(1, math.ceil((t1 - t0 - slack) / h))
    last = t1 - (t0 + (steps - 1) * h)
    return steps, h if abs(last - h) <= slack else last


def grid_times(t0: float, t1: float, h: float, steps: int) -> np.ndarray:
    """Every time of the grid. With h = 0.3, the fourth is 0.9 and not 0.8999999999999999."""
    times = t0 + h * np.arange(steps + 1)
    decimals = max(-int(Decimal(repr(number)).as_tuple().exponent) for number in (t0, h))
    if 0 < decimals < 10 and max(abs(t0), abs(t1)) < 1e5:
        times = times.round(decimals)
    times[-1] = t1
    return times


def address(array: np.ndarray | None) -> int:
    """Where an array's data begins; 0 for no array."""
    return 0 if array is None else array.ctypes.data


class Machine:
    """A model's compiled stages, linked to the driver. Any number of threads may use one at once."""

    def __init__(
        self,
        layout: Mapping[str, int],
        section_sizes: Sequence[int],
        stages: Sequence[Any],
        kernel: Callable[[str], Any],
    ) -> None:
        self.stages = stages  # their machine code lives as long as they do
        self._addresses = np.array([stage.address for stage in stages], dtype=np.int64)
        self._sections = np.cumsum([0, *section_sizes], dtype=np.int64)
        fields = {**layout, "stages": address(self._addresses), "sections": address(self._sections)}
        shared = {name: fields[name] for name in MODEL_FIELDS}
        shared |= {name: kernel(name).address for name in ("fill_normals", "fit_tails")[: 1 + layout["fits"]]}
        self._blank = JobStruct(**shared)
        sizes = {
            "work": layout["rows"] * layout["stride"],
            "spare": SPARE_ROWS * BUFFER,
            "ahead": 4 * NARROW * AHEAD_QUADS,
            "unused": 8 * layout["stride"],
            "copies": (FIRST_STATE_ROW + layout["states"] + layout["constant_row"]) * layout["stride"],
        }
        self._places = dict(zip(sizes, (8 * np.cumsum([0, *sizes.values()])).tolist(), strict=False))
        self._memory_size = sum(sizes.values()) + _CACHE_LINE // 8
        # ctypes lets go of the interpreter's lock for the length of the call.
        self._run_paths = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(kernel("run_paths").address)

    def new_job(self, **fields: Any) -> Any:
        """A job with these fields set. The caller keeps alive the arrays whose addresses it passes."""
        job = JobStruct.from_buffer_copy(self._blank)
        for name, value in fields.items():
            setattr(job, name, value)
        return job

    def run(self, job: Any) -> None:
        """Give a job its working memory, and run it to the end or until it is cancelled."""
        memory = np.empty(self._memory_size)
        start = -(-address(memory) // _CACHE_LINE) * _CACHE_LINE
        for name, place in self._places.items():
            setattr(job, name, start + place)
        self._run_paths(ctypes.addressof(job))
