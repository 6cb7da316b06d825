"""Finite-element matrices that need no assembler."""

from itertools import product

import numpy as np
from scipy import sparse


def bar(n):
    """The stiffness matrix of a free chain of unit springs."""
    D = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    return sparse.csr_array(D.T @ D)


def assemble(element, dofs):
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    return sparse.csr_array((np.broadcast_to(element, rows.shape).ravel(), (rows.ravel(), columns.ravel())))


def beam(elements):
    """K and M of a free Euler-Bernoulli beam of unit length, stiffness and mass. The dofs are w and its slope."""
    h = 1 / elements
    units, dofs = np.outer(*[[1, h, 1, h]] * 2), 2 * np.arange(elements)[:, None] + np.arange(4)
    K = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * units / h**3
    M = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * units * h / 420
    return assemble(K, dofs), assemble(M, dofs)


class Block:
    """An elastic unit square or cube of multilinear elements. `dofs` has a row for each of the `nodes`."""

    def __init__(self, *cells, young=1.0, poisson=0.25, density=1.0, origin=0.0):
        d, h = len(cells), 1 / np.array(cells)
        self.numbers = np.arange(np.prod(np.add(cells, 1))).reshape(np.add(cells, 1))
        self.nodes = np.indices(self.numbers.shape).reshape(d, -1).T / cells + origin
        self.dofs, self.points = np.arange(self.nodes.size).reshape(-1, d), np.repeat(self.nodes, d, axis=0)
        corners, K, M = np.array(list(product((0, 1), repeat=d))), 0, 0
        lame, shear = young * poisson / (1 + poisson) / (1 - 2 * poisson), young / 2 / (1 + poisson)
        for place in product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=d):
            factors = np.where(corners, place, 1 - np.array(place))
            N = factors.prod(axis=1)
            G = N[:, None] / factors * (2 * corners - 1) / h
            K += lame * np.einsum("ai,bj->aibj", G, G) + shear * np.einsum("aj,bi->aibj", G, G)
            K += shear * np.einsum("ab,ij->aibj", G @ G.T, np.eye(d))
            M += density * np.kron(np.outer(N, N), np.eye(d))
        cuts = [self.numbers[tuple(slice(k, k + n) for k, n in zip(corner, cells, strict=True))] for corner in corners]
        elements = self.dofs[np.column_stack([cut.ravel() for cut in cuts])].reshape(-1, len(M))
        self.K, self.M = (assemble(part.reshape(M.shape) * h.prod() / 2**d, elements) for part in (K, M))
        self.M.eliminate_zeros()
        self.size = self.dofs.size

    def side(self, axis, end):
        """The dofs of the nodes on one side; `end` is 0 or -1."""
        return self.dofs[self.numbers.take(end, axis).ravel()]

    def facets(self, axis, end):
        face = self.numbers.take(end, axis)
        parts = (
            [face[:-1], face[1:]] if face.ndim == 1 else [face[:-1, :-1], face[1:, :-1], face[1:, 1:], face[:-1, 1:]]
        )
        return np.column_stack([part.ravel() for part in parts])
