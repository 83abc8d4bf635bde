"""OpenMM's reader, as stored runs of conventions 1 and 2 used it. What it builds must never change."""
