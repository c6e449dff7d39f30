"""What holds on the faces of the box, and what the equations conserve."""
