"""Cheap stand-ins for an expensive potential: a model that is fitted to its forces, and the switch between the two."""
