"""Compiled sums over pairs of atoms and over a mesh."""
