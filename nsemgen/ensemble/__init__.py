"""Running many paths: the time grid, batches, threads, executors and streaming statistics."""
