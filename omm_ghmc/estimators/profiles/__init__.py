"""The Profile, how it is assembled, and its warnings."""
