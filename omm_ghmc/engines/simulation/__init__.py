"""GHMCSimulation."""
