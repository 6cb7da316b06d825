"""The factor for any square H, by SuperLU with threshold pivoting."""

from functools import partial

import numpy as np
from scipy import sparse

from ...errors import MemoryLimitError
from ...support.interruptible import ENTRY_FLOPS, interruptibly
from .bordered import KKTFactor
from .elimination import PIVOT_THRESHOLD
from .reduced import Reduced
from .signed import WrongSign

# A diagonal entry with this share of its column may shrink tenfold, and still pass as a pivot. One that fails is
# exchanged, which costs fill but no accuracy.
_STRONG_DIAGONAL = 10 * PIVOT_THRESHOLD


def by_lu(reduced: Reduced, shift: float, like: KKTFactor | None = None) -> KKTFactor:
    """Factor the matrix with `shift` added to the diagonal of H. Raises WrongSign if a pivot is exactly zero."""
    from scipy.sparse.linalg import splu

    K = sparse.csc_array(reduced.matrix + sparse.diags_array(shift * (reduced.signs > 0)))
    nodes = K.shape[0]
    order = np.arange(nodes)
    options = {}
    # Where the diagonal will serve as the pivots, our own order has far less fill than one that allows for exchanges.
    is_strong = abs(K.diagonal()) >= _STRONG_DIAGONAL * abs(K).max(axis=0).toarray().ravel()
    if is_strong[: reduced.n].all():
        graph = reduced.graph(np.zeros(nodes, int))
        order = graph.analyse(graph.postponed(graph.analyse().vertices, reduced.signs < 0)).order
        options = {"permc_spec": "NATURAL", "diag_pivot_thresh": PIVOT_THRESHOLD, "options": {"SymmetricMode": True}}
    try:
        lu = interruptibly(partial(splu, K[order][:, order], **options), ENTRY_FLOPS * K.nnz)
    except (RuntimeError, MemoryError) as error:
        if "singular" in str(error):
            raise WrongSign(nodes) from error
        raise MemoryLimitError("The sparse LU factorization does not fit in memory. Use fewer unknowns.") from error
    place = np.argsort(order)
    return KKTFactor(
        nodes, lambda side: lu.solve(side[order])[place], adjoint=lambda side: lu.solve(side[order], "H")[place]
    )
