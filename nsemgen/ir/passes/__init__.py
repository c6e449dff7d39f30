"""What any compiler does. Each pass maps a `Program` to a `Program`, and the last to a `Schedule`."""
