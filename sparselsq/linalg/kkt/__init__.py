"""Factors of the optimality (KKT) conditions of a quadratic under linear constraints:

    H dx - C'dy = gradient,    C dx = gap.

H must have a diagonal near 1, or less, and each row of C a largest entry near 1. Every factor is made in four steps.

1. `bordered` builds K = [H, C'; C, 0]. Its rows and columns are called nodes: first the unknowns, then the rows of C.
2. `placement` orders the nodes. A node with a zero diagonal cannot be a pivot, so it waits for its neighbours.
3. `layout.lay_out` prepares the factorization K = R' S R of `signed`, which exchanges no rows. It is computed by
   `simplicial` if there is little fill, and else by `frontal`. Both work in doubles or in double-double.
4. The result is a `KKTFactor`, and its `solve(gradient, gap)` returns dx and dy. A breakdown raises `WrongSign`.

The variants differ in what they know of H, and so in how they keep the pivots away from zero.

    saddle      H is positive definite where C x = 0. C'C is added to it, dense rows come last, and a pivot of the
                wrong sign shows that there is no minimum.
    static      H is symmetric. A tiny pivot is replaced, and the signs of the pivots give the inertia.
    lu          H is any square matrix, real or complex. Step 3 is an LU factorization, which exchanges rows within a
                front. If the diagonal offers too few `pivots`, nodes are paired or rows are permuted beforehand.
    trailing    H is semidefinite, and the diagonal of K changes many times. Shifts on it allow any order.

The last three start from a `reduced.Reduced`, in which `elimination` has solved the short rows of C for some unknowns.
Its `solve` wraps that of the factor. All of this is approximate: the caller refines on H and C as they were given.
`static` and `lu` take the pivots that they have `replaced` out again, in the same way.

For a sequence of matrices, each of these objects takes its predecessor as `like`, and keeps what still fits. `patterns`
adds the new entries into the earlier reduced matrix, so that steps 1 and 2 fall away, and step 3 only gathers them.
"""

from .bordered import KKTFactor
from .signed import WrongSign

__all__ = ["KKTFactor", "WrongSign"]
