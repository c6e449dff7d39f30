"""The Python side of the driver: link a model's stages to it, lay out memory, and start a job."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsemgen.kernels.abi.job import AHEAD_QUADS, JOB_DTYPE, NARROW, SPARE_ROWS
from nsemgen.kernels.abi.layout import Kernel, Layout
from nsemgen.kernels.abi.rows import MOST_LANES
from nsemgen.kernels.random.streams import BRIDGE_DEPTH, OFFSETS
from nsemgen.kernels.stiff.graded_step import graded_memory
from nsemgen.kernels.substeps.substeppers import substepper_bytes

RUN_PATHS = Kernel("nsemgen.kernels.loops.grid", "run_paths")
FILL_NORMALS = Kernel("nsemgen.kernels.random.normals", "fill_normals")
FILL_FAST_NORMALS = Kernel("nsemgen.kernels.random.fast_normals", "fill_fast_normals")
SAVE_BETWEEN = Kernel("nsemgen.kernels.substeps.between", "save_between")
REFINE = Kernel("nsemgen.kernels.substeps.refining", "refine")
TRY_STEPS = Kernel("nsemgen.kernels.substeps.trials", "try_steps")
SPLIT_TOGETHER = Kernel("nsemgen.kernels.substeps.together", "split_together")
ADVANCE_NETWORK = Kernel("nsemgen.kernels.loops.network", "advance_network")
RUN_JUMPS = Kernel("nsemgen.kernels.loops.gillespie", "run_jumps")
FILL_UNIFORMS = Kernel("nsemgen.kernels.jumps.jumps", "fill_uniforms")
RENEW_TRANSITIONS, TRANSITION = (
    Kernel("nsemgen.kernels.jumps.arrivals", "renew"),
    Kernel("nsemgen.kernels.jumps.arrivals", "transition"),
)
RETAKE = Kernel("nsemgen.kernels.stiff.graded_step", "retake")
FALL_BACK = Kernel("nsemgen.kernels.substeps.fallback", "fall_back")
KEEP_PAST = Kernel("nsemgen.kernels.loops.past", "keep_past")
_CACHE_LINE = 64


def driver_kernels(layout: Layout) -> list[Kernel]:
    """The time loop of a model, and then the kernels that it calls at the job's fields of the same names."""
    if layout.is_exact:
        return [RUN_JUMPS, FILL_UNIFORMS, *[ADVANCE_NETWORK] * bool(layout.network.jumps)]
    jumping = [FILL_UNIFORMS, RENEW_TRANSITIONS, TRANSITION] * (layout.rows.due.size > 0)
    return [
        RUN_PATHS,
        FILL_FAST_NORMALS if layout.randomness.is_fast else FILL_NORMALS,
        *[REFINE, TRY_STEPS] * layout.refines,
        *[SPLIT_TOGETHER] * (layout.splits and layout.randomness.coarse_bridge),
        *jumping,
        *[KEEP_PAST] * (layout.rows.inputs.size > 0),
    ]


def structure_of(dtype: Any) -> Any:
    """A record as Python sees it. Its fields are far quicker to set than a NumPy record's."""
    fields = [(name, structure_of(dtype[name])) for name in dtype.names or ()]
    return type("Record", (ctypes.Structure,), {"_fields_": fields}) if fields else np.ctypeslib.as_ctypes_type(dtype)


JobStruct = structure_of(JOB_DTYPE)


def set_fields(record: Any, **fields: Any) -> None:
    """Set some fields of one of a job's records."""
    for name, value in fields.items():
        setattr(record, name, value)


def address(array: np.ndarray | None, shape: tuple[int, ...] | None = None, kind: type = np.float64) -> int:
    """Where an array's data begins; 0 for no array. A kernel sees only that, so the array must be what it expects."""
    if array is None:
        return 0
    flags = array.flags
    if array.dtype != kind or not (flags.c_contiguous and flags.aligned) or shape not in (None, array.shape):
        raise TypeError(
            f"A kernel needs an array of {kind.__name__} in C order{f' with the shape {shape}' if shape else ''}. "
            f"This one has {array.dtype}, the shape {array.shape} and the strides {array.strides}."
        )
    if not array.size:
        return 0
    # The first way takes a third of the time, which a small call feels.
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if flags.writeable else array.ctypes.data


def spaced_rows(array: np.ndarray | None, shape: tuple[int, int, int]) -> tuple[int, int]:
    """The address of a slice along the last axis of such an array, and how many values apart its rows begin."""
    if array is None:
        return 0, 0
    if array.flags.c_contiguous:
        return address(array, shape), shape[2]
    outer, inner, _ = array.strides
    if array.shape != shape or outer != shape[1] * inner or inner % 8 or inner < 8 * shape[2]:
        raise TypeError(f"A kernel needs evenly spaced rows of the shape {shape}, not {array.shape}, {array.strides}.")
    return address(array[0, 0]), inner // 8


class Machine:
    """A model's compiled stages, linked to the driver. Any number of threads may use one at once.

    `compiled` gives the machine code of a kernel, and keeps it alive.
    """

    def __init__(self, layout: Layout, sections: Sequence[Sequence[Any]], compiled: Callable[[Kernel], Any]) -> None:
        self.compiled, self._sections = compiled, sections  # a stage's machine code lives as long as it does
        self.fallback: Machine | None = None  # the code for the steps that this cannot take, once a path has needed it
        self._hand_over = FALL_BACK if layout.rows.unfit.size else RETAKE
        pairs = enumerate(zip(OFFSETS.values(), layout.draws, strict=True))
        streams = [pair for k, pair in pairs if k == 0 or pair[1]]
        loop, *called = driver_kernels(layout)
        tables: dict[str, Any] = {
            "stages": [stage.address for section in sections for stage in section],
            "sections": np.cumsum([0, *map(len, sections)]),
            "kernels": [compiled(kernel).address for kernel in layout.kernels],
            "streams": streams,
            **layout.pattern._asdict(),
            **layout.network._asdict(),
        }
        self._tables = {name: np.array(table, dtype=np.int64) for name, table in tables.items()}
        tables = {name: address(table, kind=np.int64) for name, table in self._tables.items()}
        blank = self._blank = JobStruct(stride=layout.stride, channels=layout.draws[0])
        set_fields(blank.first, **{group: span.first for group, span in layout.rows._asdict().items()})
        set_fields(blank.size, **{group: span.size for group, span in layout.rows._asdict().items()})
        set_fields(
            blank.noise,
            streams=tables.pop("streams"),
            stream_count=len(streams),
            shares_quads=layout.randomness.shares_quads(layout.draws[0]),
            search_depth=layout.randomness.search_depth,
        )
        count = len(layout.network.jumps)
        set_fields(blank.network, **{name: tables.pop(name) for name in layout.network._fields})
        set_fields(blank.network, count=count, leaves=1 << (count - 1).bit_length())
        set_fields(blank.pattern, **{name: tables.pop(name) for name in layout.pattern._fields})
        blank.fallback.lanes = layout.lanes
        set_fields(blank.code, **tables, **{k.function.replace("fast_", ""): compiled(k).address for k in called})
        blank.memory.substepper_bytes = substepper_bytes(layout.draws[0], layout.rows.states.size)
        blank.control.patience = 2**62
        block = sum(layout.rows.scratch) * layout.stride
        sizes = {
            "work": block,
            "side": block,
            "before": sum(layout.rows.states) * layout.stride,
            "unstepped": sum(layout.rows.states) * layout.stride * layout.rows.unfit.size,
            "midpoints": (BRIDGE_DEPTH + 1) * layout.draws[0] * layout.stride,
            "spare": SPARE_ROWS * MOST_LANES,
            "ahead": 4 * NARROW * AHEAD_QUADS,
            "unused": 4 * len(streams) * layout.stride,
        }
        if layout.pattern.factor:
            sizes = {"work": block, "spare": sizes["spare"], "side": graded_memory(layout.draws[0])}
        elif count:
            own = 1 + layout.rows.states.size + layout.rows.parameters.size + 2 * blank.network.leaves
            sizes["side"] = layout.lanes * own
        elif layout.refines:
            sizes |= {
                "earlier": sizes["before"],
                "members": 2 * MOST_LANES + 8,
                "order": MOST_LANES + 16,
                "walking": MOST_LANES,
                "active": MOST_LANES,
                "substeppers": layout.lanes * blank.memory.substepper_bytes // 8,
            }
        self._places = dict(zip(sizes, (8 * np.cumsum([0, *sizes.values()])).tolist(), strict=False))
        self._memory_size = sum(sizes.values()) + _CACHE_LINE // 8
        self.driver = compiled(loop).address
        # ctypes lets go of the interpreter's lock for the length of the call.
        self._run_paths = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.driver)

    def new_job(self) -> Any:
        """A job with what is the same in every run. The caller keeps alive the arrays whose addresses it adds."""
        return JobStruct.from_buffer_copy(self._blank)

    def _with_memory(self, job: Any) -> np.ndarray:
        memory = np.empty(self._memory_size)
        start = -(-address(memory) // _CACHE_LINE) * _CACHE_LINE
        set_fields(job.memory, **{name: start + place for name, place in self._places.items()})
        return memory

    def equip(self, job: Any) -> list[Any]:
        """Give a job its working memory, which lasts as long as what is returned."""
        alive = [self._with_memory(job)]
        if (fallback := self.fallback) is not None:
            own, kernel = fallback.new_job(), self.compiled(self._hand_over).address
            alive += [own, fallback._with_memory(own)]
            set_fields(job.fallback, kernel=kernel, job=ctypes.addressof(own), lanes=own.fallback.lanes)
        return alive

    def run(self, job: Any) -> None:
        """Run a job to the end, or until it is cancelled."""
        _alive = self.equip(job)
        self._run_paths(ctypes.addressof(job))
