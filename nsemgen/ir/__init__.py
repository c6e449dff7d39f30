"""A step as a list of typed operations, and the passes over it. Each pass maps a `Program` to a `Program`."""
