"""Reading users' text, and writing files that survive a crash."""
