"""GHMCIntegrator, the chain as a CustomIntegrator."""
