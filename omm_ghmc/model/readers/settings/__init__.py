"""What the user asks of the readers, in a job file or in keywords, and how it is checked."""

from .system import SystemSection

__all__ = ["SystemSection"]
