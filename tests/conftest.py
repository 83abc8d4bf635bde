import os

import pytest

pytest.register_assert_rewrite("models")

os.environ.setdefault("MPLBACKEND", "agg")
# Tests run side by side, and one thread makes the CPU platform repeatable.
os.environ.setdefault("OPENMM_CPU_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
