"""A solver as one module that needs only numpy and numba."""
