"""What can be wrong with a System, its coordinates or its positions: refusals, warnings and comparisons."""
