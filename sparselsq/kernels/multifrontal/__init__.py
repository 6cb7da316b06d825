"""The work on the fronts of a sparse triangular factor. See `kernels.fronts` for their layout.

A kernel takes `members`, the fronts of one task, in postorder. The tuple `tree` holds first, offsets, columns and
starts, then the children of front s as children[family[s]:family[s + 1]], and `slots`: for each of a front's columns
beyond its pivots, the place of that column in its parent. What a front passes to its parent lies at addresses[s].
Children are always taken in the same order, so no result depends on how the fronts are grouped into tasks.
"""
