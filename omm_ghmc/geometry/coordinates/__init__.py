"""What can be held fixed: the coordinates that users define, and their application to a system."""
