"""Coordinates, and the surface on which they and the bonds are fixed."""
