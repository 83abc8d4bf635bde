"""OpenMM's platforms, Contexts and States."""
