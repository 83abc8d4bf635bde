"""The value and the gradient of what can be held fixed."""
