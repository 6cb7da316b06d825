"""The kernels of `solver.short`, which work on the caller's own rows."""
