"""The `Solver`: checks a run's arguments against the certificate, runs it, and warns of what went wrong."""
