"""The triangular factor as a tree of pieces that stay with the workers. Vectors pass through this process."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from . import partial_qr
from .partial_qr import PartialFactor
from .partition import Node
from .workers import Handle, Workers


@dataclass(frozen=True, eq=False)
class TreeFactor:
    """R, as one PartialFactor in `parts` for each node. Each row of R has the number of its pivot's column."""

    workers: Workers
    nodes: list[Node]
    parts: list[Handle]
    backend: str = "builtin"

    @classmethod
    def of(
        cls,
        workers: Workers,
        nodes: list[Node],
        start: Callable[[int], tuple[Handle, Handle]],
        report: Callable[[str], None],
    ) -> "TreeFactor":
        """Factor the tree. `start(k)` submits block k, and returns handles to its factor and triangle."""
        parts = []
        triangles: dict[int, Handle] = {}
        blocks = sum(not node.children for node in nodes)
        stages = [f"reducing block {k + 1} of {blocks}" for k in range(blocks)]
        stages += [f"joining junction {k + 1} of {len(nodes) - blocks}" for k in range(len(nodes) - blocks)]
        for k, node in enumerate(nodes):
            if not workers.concurrent:
                report(stages[k])
            if node.children:
                places = tuple(node.places(nodes[child].junction) for child in node.children)
                given = (triangles.pop(child) for child in node.children)
                part, triangles[k] = workers.keep(partial_qr.merge, *given, places, len(node.columns), node.count)
            else:
                part, triangles[k] = start(k)
            parts.append(part)
        if workers.concurrent:
            for stage, part in zip(stages, parts, strict=True):
                report(stage)
                workers.map(id, [(part,)])  # waits for it, and raises what it raised
        return cls(workers=workers, nodes=nodes, parts=parts)

    def forward(self, g: np.ndarray) -> np.ndarray:
        z = np.array(g)
        for level in self._levels():
            results = self.workers.map(PartialFactor.forward, ((part, z.take(node.interior)) for node, part in level))
            for (node, _), result in zip(level, results, strict=True):
                z[node.interior] = result[: node.count]
                z[node.junction] += result[node.count :]
        return z

    def backward(self, z: np.ndarray) -> np.ndarray:
        x = np.array(z)
        for level in reversed(self._levels()):
            results = self.workers.map(PartialFactor.backward, ((part, x.take(node.columns)) for node, part in level))
            for (node, _), result in zip(level, results, strict=True):
                x[node.interior] = result
        return x

    def diagonal(self) -> np.ndarray:
        return self._by_column(self.workers.map(PartialFactor.diagonal, ((part,) for part in self.parts)))

    def matrix(self) -> sparse.csr_array:
        raise TypeError("a factor in blocks is never gathered")

    def variances(self, functions: sparse.csr_array, leaves: np.ndarray) -> np.ndarray:
        """The diagonal of G inverse(R'R) G'. Each of the `functions` G lies in the pattern of one of the `leaves`.

        Each node hands the cofactors of its columns down to its children.
        """
        handed: dict[int, tuple[Handle, np.ndarray]] = {}
        results = []
        for k, node in reversed(list(enumerate(self.nodes))):
            above = handed.pop(k, (None, node.junction))
            mine = None if node.children else node.localised(functions[leaves == k])
            result, whole = self.workers.keep(PartialFactor.inverse, self.parts[k], *above, mine)
            handed |= {child: (whole, node.places(self.nodes[child].junction)) for child in node.children}
            results.append(result)
        values = np.empty(len(leaves))
        values[np.argsort(leaves, kind="stable")] = np.concatenate(self.workers.fetch(results[::-1]))
        return values

    def _by_column(self, values: list[np.ndarray]) -> np.ndarray:
        out = np.empty(sum(node.count for node in self.nodes))
        for node, mine in zip(self.nodes, values, strict=True):
            out[node.interior] = mine
        return out

    def _levels(self) -> list[list[tuple[Node, Handle]]]:
        active = [(node, part) for node, part in zip(self.nodes, self.parts, strict=True) if node.count]
        return [[pair for pair in active if pair[0].level == k] for k in sorted({node.level for node, _ in active})]
