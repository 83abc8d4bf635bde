"""Combinations of the public options, each run on a small model whose profile is known."""
