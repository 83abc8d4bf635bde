"""The former name of hidden_barriers."""  # RENAME

from .hidden_barriers import Watched

__all__ = ["Watched"]
