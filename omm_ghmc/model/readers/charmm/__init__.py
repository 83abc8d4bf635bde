"""CHARMM's topologies and parameter files. docs/charmm.md lists where OpenMM's reader departs from them."""

from .reader import read_charmm

__all__ = ["read_charmm"]
