"""What a worker does for one window."""
