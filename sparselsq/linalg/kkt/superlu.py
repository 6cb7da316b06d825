"""The last resort for any square H: SuperLU, which may take a pivot from any row.

It runs on one core, a dense row fills its factors, and its memory cannot be predicted.
"""

from functools import partial

from scipy import sparse

from ...errors import MemoryLimitError
from ...support.interruptible import ENTRY_FLOPS, interruptibly
from .bordered import KKTFactor
from .reduced import Reduced
from .signed import WrongSign


def by_superlu(reduced: Reduced, shift: float) -> KKTFactor:
    """Factor the matrix with `shift` added to the diagonal of H. Raises WrongSign if a pivot is exactly zero."""
    from scipy.sparse.linalg import splu

    K = sparse.csc_array(reduced.matrix + sparse.diags_array(shift * (reduced.signs > 0)))
    nodes = K.shape[0]
    try:
        lu = interruptibly(partial(splu, K), ENTRY_FLOPS * K.nnz)
    except (RuntimeError, MemoryError) as error:
        if "singular" in str(error):
            raise WrongSign(nodes) from error
        raise MemoryLimitError("The sparse LU factorization does not fit in memory. Use fewer unknowns.") from error
    return KKTFactor(nodes, lu.solve, adjoint=partial(lu.solve, trans="H"))
