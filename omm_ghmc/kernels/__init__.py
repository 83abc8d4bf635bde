"""What compiled code stands on: compilation, records, small vectors, and OpenMM's arrays."""
