"""Systems whose energy is that of an ASE calculator. ASE is optional, and is imported only when one is read."""
