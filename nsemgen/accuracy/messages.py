"""What the check says."""

from __future__ import annotations

import math
from collections.abc import Sequence

from nsemgen.accuracy.comparing import Difference
from nsemgen.errors import percent

TOO_MANY_STEPS = "The run has too many steps to be checked. Pass verify=False to do without."


def describe(difference: Difference, outputs: Sequence[str], times: Sequence[float]) -> str:
    """Which statistic is off, and by how much."""
    name = [*outputs, "the share that has stopped", "the stop time"][difference.output]
    size, place = difference.error * difference.allowed, f"at t = {times[difference.time]:.6g}"
    if difference.kind == "shape":
        return f"probabilities of {name} {place} are off by about {min(size, 1):.2g}"
    amount = f"about {percent(size)}" if size < 10 else "over 1,000%"
    return f"the {difference.kind} of {name} {place} is off by {amount} of its scale"


def not_short_enough(fault: str, h: float) -> str:
    """For a run whose h was left out, when the budget has run out at this one."""
    return (
        f"The steps could not be made short enough: {fault}. Shorten t_span, raise tolerance, or "
        f"pass an h under {h:.2g} with verify=False. A chaotic path can be right only in its statistics."
    )


def too_long(fault: str, h: float, better: float, is_sure: bool, may_leave_out: bool) -> str:
    """For an h that was given, with a better one."""
    unit = 10.0 ** (math.floor(math.log10(better)) - 1)
    advice = f"h = {math.floor(better / unit) * unit:g} {'would' if is_sure else 'might'} do"
    return f"With h = {h:g}, {fault}. {advice}{'; or leave h out' * may_leave_out}."


def too_few_molecules(name: str) -> str:
    """Of a species in a Langevin equation."""
    return (
        f"{name} stays under a few molecules and drives other species, so a Langevin equation may misstate their "
        'spread. Read the network as jumps, and use the scheme "tau_leap" if its other counts are large.'
    )
