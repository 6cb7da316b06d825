"""Frames in space, whose nodes have rotations."""

import numpy as np
from meshes import assemble, beam
from scipy import linalg


class Frame:
    """Euler-Bernoulli beams between pairs of `nodes`. Every stiffness of the section, and the mass per length, is 1.

    `dofs` has the row (ux, uy, uz, rx, ry, rz) for each node.
    """

    def __init__(self, nodes, members):
        self.nodes = np.array(nodes, float)
        self.size = 6 * len(nodes)
        self.dofs, self.points = np.arange(self.size).reshape(-1, 6), np.repeat(self.nodes, 6, axis=0)
        elements = np.array([_member(self.nodes[j] - self.nodes[i]) for i, j in members])
        self.K, self.M = (assemble(elements[:, k], self.dofs[np.array(members)].reshape(-1, 12)) for k in (0, 1))
        for matrix in (self.K, self.M):
            matrix.resize((self.size, self.size))


def _member(span):
    length = np.linalg.norm(span)
    along = span / length
    across = linalg.null_space([along])[:, 0]
    turn = np.kron(np.eye(4), [along, across, np.cross(along, across)])
    stretching = np.array([[1, -1], [-1, 1]]) / length, np.array([[2, 1], [1, 2]]) * length / 6
    bending = beam(1)[0].toarray() / length**3, beam(1)[1].toarray() * length
    local = np.zeros((2, 12, 12))
    for k in (0, 1):
        for dofs in ([0, 6], [3, 9]):
            local[k][np.ix_(dofs, dofs)] = stretching[k]
        for dofs, slope in (([1, 5, 7, 11], length), ([2, 4, 8, 10], -length)):
            local[k][np.ix_(dofs, dofs)] = bending[k] * np.outer([1, slope] * 2, [1, slope] * 2)
    return turn.T @ local @ turn
