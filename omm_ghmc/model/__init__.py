"""What we know of a System: checks, topology, platforms and states."""
