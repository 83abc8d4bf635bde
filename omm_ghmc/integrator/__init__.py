"""The CustomIntegrator engine."""
