"""Proved error bounds. Nothing here comes from `solver/`, so that a proof can audit it. docs/proof.md has the theorems.

verification   turns the caller's problem into real rows and equalities, and its enclosures into a `result`
inequalities   guesses the active set, and proves the signs that make it optimal
equalities     proves the two eigenvalues that a bound needs; `independence` does so for the constraints
refinement     improves x in ever more words, until its residuals give a tight `enclosure`
scaled         the problem times powers of two, which is exactly the caller's; `stretching` cuts up its dense rows
definite       a lower bound on an eigenvalue, from a shifted Cholesky factorization; `damped` needs none
balls          sums in any precision, with their rounding errors accounted for
"""


class Unproved(Exception):
    """Nothing can be proved. The message is the `reason` that the caller gets."""
