"""Forces that are nearly OpenMM's, and far cheaper on a CPU core: how a System is read into our own kernels."""
