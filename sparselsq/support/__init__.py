"""Extended precision, memory, threads and messages, for every layer above the kernels."""
