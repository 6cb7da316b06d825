"""The one eigensolver behind `modes` and `buckling`, for K u = eigenvalue M u under constraints B u = 0.

    pencil      scales K, M and B, and hands out the inverses of K - shift M
    shifted     factors K - shift M, and counts the eigenvalues below the shift
    lanczos     finds the eigenvectors that are nearest to a shift, as far as the factor knows them
    ritz        refines them on the exact K and M, and estimates the errors of their eigenvalues
    sturm       confirms by a count that none was missed, which also gives the gap for that estimate
    search      runs these in turn, and moves the shift to where the wanted eigenvalues are

The strategy is that of Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15 (1994).
"""
