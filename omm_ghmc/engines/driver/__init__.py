"""The chain on the host, with steering, equilibration and tuning."""
