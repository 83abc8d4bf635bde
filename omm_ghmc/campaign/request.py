from .resolution import resolve as make_request  # noqa: F401  # RENAME
from .starts import read_inputs  # noqa: F401  # RENAME
