"""A factorization that follows changes of its problem's rows and columns."""
