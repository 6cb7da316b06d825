"""Covariances, leverages, determinants and condition numbers of a factored problem."""
