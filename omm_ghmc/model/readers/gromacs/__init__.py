"""GROMACS topologies, read as GROMACS reads them."""
