"""Kernels of the fill-reducing order, and the colouring of columns.

A graph is `ptr`, `adj` and `weight`: vertex v has the neighbours adj[ptr[v]:ptr[v + 1]], never itself, and stands for
weight[v] columns. Offsets and vertex numbers are uint32, which spares every access the test for a negative index.
"""
