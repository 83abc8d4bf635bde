"""Files that hold positions or a box."""
