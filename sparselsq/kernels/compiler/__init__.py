"""numba's compiler, without the work that plain loops over arrays do not need, and the cache of its code.

Every shortcut here only saves time. A kernel for which one fails, perhaps under a later numba, is compiled by numba's
own pipeline.
"""
