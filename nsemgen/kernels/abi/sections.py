"""The names of a model's programs, and of the sections of each."""

# The programs that a model may have: its scheme's own step; the cheapest; the scheme's with no tests of the local
# error; and the linearly implicit one.
MAIN, CHEAP, FIXED, STIFF_STEP = "main", "cheap", "fixed", "stiff"
# Each section is compiled as a list of stages, which run in order.
STIFF_SECTIONS = ("prepare", "linearise", "add_noise", "settle")
SECTIONS = ("step", "constants", "timed", "start", "stop", "observe", "cascade", "renew", "rate", *STIFF_SECTIONS)
