"""Finds, builds and loads the compiled kernels."""
