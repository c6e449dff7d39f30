"""Masked slow paths: the rare branches of a step.

The common step is a loop with no branch. A slow path finds the few lanes that need more, packs them
together, and treats them in vector instructions too.
"""

from __future__ import annotations

from typing import Any, ClassVar

from nsemgen.kernels.abi.layout import Kernel
from nsemgen.symbolic.operations import Operation, Type


class SlowPath(Operation):
    """A call of `kernel(job, *operands, result, lanes)`, where each operand and the result is a whole row.

    The kernel's module has the same for one path too, under the kernel's name with `_one` added.
    """

    kernel: ClassVar[Kernel]
    loop = "rows"
    cost = 8


def slow_path(name: str, kernel: Kernel, operands: int, cost: int = SlowPath.cost) -> Any:
    """The operation that a kernel carries out. Its cost is roughly in tenths of a nanosecond."""
    return type(name, (SlowPath,), {"kernel": kernel, "takes": (Type.NUMBER,) * operands, "cost": cost})
