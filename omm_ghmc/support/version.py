"""The version of the package. This is its only source: pyproject.toml reads it from here."""

__version__ = "0.1.0"
