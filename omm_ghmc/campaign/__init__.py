"""thermodynamic_integration: request, scheduling, executors and resuming."""
