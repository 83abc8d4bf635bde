"""The omm-ghmc command: parse, call, print."""
