from .records import Inputs, Walker, Window  # noqa: F401  # RENAME
from .records import WalkerOutput as Harvest  # noqa: F401  # RENAME
