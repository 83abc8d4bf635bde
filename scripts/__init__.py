"""Programs for developers. Run them from the checkout's root, as in `python -m scripts.benchmarks.benchmark`."""
