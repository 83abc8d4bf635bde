"""Local moves: the two-level chain on the atoms near the coordinate, in a fixed cycle with the whole box."""
