"""Run a family of like nodes, which is compiled once for any size."""
