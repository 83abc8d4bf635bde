"""Users' text files, and stored files that survive a crash."""
