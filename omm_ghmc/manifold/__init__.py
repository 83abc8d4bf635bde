"""All constraints as one object: Newton projection, momentum projection and metric."""
