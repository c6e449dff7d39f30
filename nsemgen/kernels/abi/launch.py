"""The Python side of the driver: link a model's stages to it, lay out memory, and start a job."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsemgen.kernels.abi.job import AHEAD_QUADS, JOB_DTYPE, NARROW, SPARE_ROWS
from nsemgen.kernels.abi.layout import MOST_LANES, Kernel, Layout
from nsemgen.kernels.random.streams import BRIDGE_DEPTH, OFFSETS
from nsemgen.kernels.substeps.walkers import walker_bytes

RUN_PATHS = Kernel("nsemgen.kernels.loops.grid", "run_paths")
FILL_NORMALS = Kernel("nsemgen.kernels.random.normals", "fill_normals")
FILL_FAST_NORMALS = Kernel("nsemgen.kernels.random.fast_normals", "fill_fast_normals")
SAVE_BETWEEN = Kernel("nsemgen.kernels.substeps.between", "save_between")
REFINE = Kernel("nsemgen.kernels.substeps.refining", "refine")
TRY_STEPS = Kernel("nsemgen.kernels.substeps.trials", "try_steps")
RUN_JUMPS = Kernel("nsemgen.kernels.loops.gillespie", "run_jumps")
FILL_UNIFORMS = Kernel("nsemgen.kernels.jumps.jumps", "fill_uniforms")
RENEW_TRANSITIONS, TRANSITION = (
    Kernel("nsemgen.kernels.jumps.arrivals", "renew"),
    Kernel("nsemgen.kernels.jumps.arrivals", "transition"),
)
_CACHE_LINE = 64


def driver_kernels(layout: Layout) -> list[Kernel]:
    """The time loop of a model, and then the kernels that it calls at the job's fields of the same names."""
    if layout.is_exact:
        return [RUN_JUMPS, FILL_UNIFORMS]
    jumping = [FILL_UNIFORMS, RENEW_TRANSITIONS, TRANSITION] * (layout.rows.signals.size > 0)
    return [
        RUN_PATHS,
        FILL_FAST_NORMALS if layout.is_fast else FILL_NORMALS,
        *[REFINE, TRY_STEPS] * layout.refines,
        *jumping,
    ]


class JobStruct(ctypes.Structure):
    """A job as Python sees it. Its fields are far quicker to set than those of a NumPy record."""

    _fields_ = [(name, np.ctypeslib.as_ctypes_type(JOB_DTYPE[name])) for name in JOB_DTYPE.names]


def address(array: np.ndarray | None) -> int:
    """Where an array's data begins; 0 for no array."""
    if array is None or not array.size:
        return 0
    # The first way takes a third of the time, which a small call feels.
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.flags.carray else array.ctypes.data


class Machine:
    """A model's compiled stages, linked to the driver. Any number of threads may use one at once.

    `compiled` gives the machine code of a kernel, and keeps it alive.
    """

    def __init__(self, layout: Layout, sections: Sequence[Sequence[Any]], compiled: Callable[[Kernel], Any]) -> None:
        self.compiled, self._sections = compiled, sections  # a stage's machine code lives as long as it does
        pairs = enumerate(zip(OFFSETS.values(), layout.draws, strict=True))
        streams = [pair for k, pair in pairs if k == 0 or pair[1]]
        loop, *called = driver_kernels(layout)
        tables = {
            "stages": [stage.address for section in sections for stage in section],
            "sections": np.cumsum([0, *map(len, sections)]),
            "kernels": [compiled(kernel).address for kernel in layout.kernels],
            "streams": streams,
        }
        self._tables = {name: np.array(table, dtype=np.int64) for name, table in tables.items()}
        self._blank = JobStruct(
            **{name: address(table) for name, table in self._tables.items()},
            **{f"{group}_row": span.first for group, span in layout.rows._asdict().items()},
            **{f"{group}_rows": span.size for group, span in layout.rows._asdict().items()},
            stride=layout.stride,
            channels=layout.draws[0],
            shares_quads=layout.coarse_bridge and layout.draws[0] == 1,
            stream_count=len(streams),
            **{kernel.function.replace("fast_", ""): compiled(kernel).address for kernel in called},
            walker_bytes=walker_bytes(layout.draws[0], layout.rows.states.size),
            patience=2**62,
        )
        block = sum(layout.rows.scratch) * layout.stride
        sizes = {
            "work": block,
            "side": block,
            "before": sum(layout.rows.states) * layout.stride,
            "midpoints": (BRIDGE_DEPTH + 1) * layout.draws[0] * layout.stride,
            "spare": SPARE_ROWS * MOST_LANES,
            "ahead": 4 * NARROW * AHEAD_QUADS,
            "unused": 4 * len(streams) * layout.stride,
        }
        if layout.refines:
            sizes |= {
                "walking": MOST_LANES,
                "active": MOST_LANES,
                "walkers": layout.lanes * self._blank.walker_bytes // 8,
            }
        self._places = dict(zip(sizes, (8 * np.cumsum([0, *sizes.values()])).tolist(), strict=False))
        self._memory_size = sum(sizes.values()) + _CACHE_LINE // 8
        # ctypes lets go of the interpreter's lock for the length of the call.
        self._run_paths = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(compiled(loop).address)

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
