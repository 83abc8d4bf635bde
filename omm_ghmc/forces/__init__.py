"""The potential that the chain runs on: OpenMM's energy, its shift at the cutoff, and quick forces."""
