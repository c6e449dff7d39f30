"""Questions that take several solvers or many runs: orders of convergence, and estimates."""
