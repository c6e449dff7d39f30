"""Random numbers, counted by path, stream and place."""
