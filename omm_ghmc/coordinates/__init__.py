"""Value and gradient of what can be held fixed."""
