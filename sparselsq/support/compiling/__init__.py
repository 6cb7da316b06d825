"""Compiling kernels on several cores. numba compiles in one thread, so child processes fill the cache on disk."""
