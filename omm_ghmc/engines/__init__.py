"""The chain, running on an OpenMM Context."""
