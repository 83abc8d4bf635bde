"""The forces and energy of the atoms in one region, while the rest stand still. Their cost does not follow the box."""
