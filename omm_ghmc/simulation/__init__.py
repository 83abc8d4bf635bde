"""The driver engine, GHMCSimulation and equilibration."""
