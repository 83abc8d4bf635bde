"""The run directory: manifest, appendable files, locks and migrations."""
