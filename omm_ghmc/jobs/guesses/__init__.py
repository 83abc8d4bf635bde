"""What `omm-ghmc init` guesses from a structure: the files that go with it, the settings, and a coordinate."""
