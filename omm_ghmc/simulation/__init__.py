"""The OpenMM side: System checks, forces, GHMCSimulation and GHMCIntegrator."""
