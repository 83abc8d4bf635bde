"""All constraints as one object, with the projections onto it."""
