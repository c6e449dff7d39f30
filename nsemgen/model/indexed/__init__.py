"""Models with indices: their template, and the two ways to run it, written out or as one general node."""
