"""Stop conditions, faces that absorb, and events: each acts when a path meets a barrier."""
