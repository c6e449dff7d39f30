"""From the kernels' Python to machine code, through numba's LLVM but not its front end, which takes ten times as long.

The kernels and the generated source keep to a small part of what numba accepts, and mean the same under both. An
exported solver is compiled by numba itself, and the tests hold the two to the same bits.
"""
