"""Land on the times at which a model switches, as its solver does."""

from nsemgen.kernels.abi.primitives import Row, call, floats_at, inlined, offset
from nsemgen.symbolic.switches import SLACK


@inlined
def slack_of(t: float, end: float) -> float:
    """A switch within this of either time is at that time."""
    return SLACK * (abs(t) + abs(end))


@inlined
def next_stop(switch: int, parameters: int, spare: Row, t: float, end: float) -> float:
    """The first switch after t, or else the end. `switch`, if there is one, gives the wait from a time."""
    if not switch:
        return end
    slack = slack_of(t, end)
    spare[0] = t + slack
    call(switch, (spare, floats_at(parameters), offset(spare, 1)))
    return spare[0] + spare[1] if spare[1] + 3.0 * slack < end - t else end
