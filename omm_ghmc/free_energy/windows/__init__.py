"""What a worker does with a window, and how steps are shared among windows."""
