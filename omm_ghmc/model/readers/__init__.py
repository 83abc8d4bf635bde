"""From users' files to a System, with corrections for what OpenMM misreads."""
