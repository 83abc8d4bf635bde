"""Means, errors, grids and quadrature."""
