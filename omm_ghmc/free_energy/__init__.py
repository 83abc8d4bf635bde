"""From windows to a Profile: mean forces, quadrature, error bars and diagnostics."""
