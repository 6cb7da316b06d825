"""Models of several parts that scikit-fem assembles, for the tests and the benchmark of `glue`."""

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace
from skfem.models.elasticity import linear_elasticity

from sparselsq import fem

KINDS = {
    "P1": (skfem.MeshTri, skfem.ElementTriP1),
    "P2": (skfem.MeshTri, skfem.ElementTriP2),
    "Q1": (skfem.MeshQuad, skfem.ElementQuad1),
    "Q2": (skfem.MeshQuad, skfem.ElementQuad2),
    "S2": (skfem.MeshQuad, skfem.ElementQuadS2),
    "tet4": (skfem.MeshTet, skfem.ElementTetP1),
    "tet10": (skfem.MeshTet, skfem.ElementTetP2),
    "hex8": (skfem.MeshHex, skfem.ElementHex1),
    "hex20": (skfem.MeshHex, skfem.ElementHexS2),
    "hex27": (skfem.MeshHex, skfem.ElementHex2),
}


def box(kind, cells, low=0.0, high=1.0, shaken=0.0, keep=None):
    """A mesh and its element. The nodes move within their sides by the share `shaken` of a cell."""
    mesh_type, element = KINDS[kind]
    low, high = (np.broadcast_to(np.array(end, float), len(cells)) for end in (low, high))
    mesh = mesh_type.init_tensor(*map(np.linspace, low, high, np.add(cells, 1)))
    if keep is not None:
        mesh = mesh.restrict(keep)
    x = mesh.p.T
    moves = np.random.default_rng(sum(cells)).uniform(-shaken, shaken, x.shape) * (high - low) / cells
    return mesh_type((x + moves * (x > low) * (x < high)).T.copy(), mesh.t), element()


class Parts:
    """Laplace's equation, or elasticity with both of Lamé's constants 1, on parts that share no dofs."""

    def __init__(self, *parts, elastic=False):
        self.scalars = [skfem.Basis(mesh, element, intorder=4) for mesh, element in parts]
        self.width = parts[0][0].dim() if elastic else 1
        self.bases = [b.with_element(skfem.ElementVector(b.elem)) if elastic else b for b in self.scalars]
        form = linear_elasticity(1.0, 1.0) if elastic else laplace
        self.K = sparse.block_diag([form.assemble(basis) for basis in self.bases], format="csr")
        self.points = np.repeat(np.vstack([basis.doflocs.T for basis in self.scalars]), self.width, axis=0)
        self.size = len(self.points)
        self.part = np.repeat(np.arange(len(parts)), [basis.N for basis in self.bases])

    def constraints(self):
        return fem.Constraints(self.size)

    def facets(self, part, where):
        """The dofs of the first component on the boundary facets whose centres are `where`, in a random order."""
        basis = self.scalars[part]
        mesh = basis.mesh
        chosen = mesh.facets_satisfying(where, boundaries_only=True)
        columns = [basis.nodal_dofs[0, mesh.facets[:, chosen]]]
        if mesh.dim() == 3 and basis.edge_dofs.size:
            columns.append(basis.edge_dofs[0, mesh.f2e[:, chosen]])
        if basis.facet_dofs.size:
            columns.append(basis.facet_dofs[:, chosen])
        nodes = np.random.default_rng(0).permuted(np.vstack(columns).T, axis=1)
        return np.argmax(self.part == part) + self.width * nodes

    def glue(self, constraints, slave, master, where, **options):
        first, second = self.facets(slave, where), self.facets(master, where)
        for k in range(self.width):
            constraints.glue(f"{slave} to {master}, u{k}", first + k, second + k, self.points, mortar=True, **options)
        return constraints

    def on(self, where):
        """The dofs of all parts on the boundary facets whose centres are `where`."""
        first = np.concatenate([self.facets(part, where).ravel() for part in range(len(self.bases))])
        return (np.unique(first)[:, None] + np.arange(self.width)).ravel()

    def uniform(self, loaded=None):
        """A linear field, and the load that its stress puts on the boundary facets whose centres are `loaded`."""
        gradient = np.random.default_rng(1).uniform(0.5, 1.5, (self.width, self.points.shape[1]))
        u = (self.points[:: self.width] @ gradient.T).ravel()
        if loaded is None:
            return u, np.zeros(self.size)
        stress = gradient if self.width == 1 else gradient + gradient.T + np.trace(gradient) * np.eye(self.width)
        loads = []
        for basis in self.scalars:
            side = basis.boundary(basis.mesh.facets_satisfying(loaded, boundaries_only=True), intorder=4)
            forms = [skfem.LinearForm(lambda v, w, row=row: v * np.tensordot(row, w.n, 1)) for row in stress]
            loads.append(np.column_stack([form.assemble(side) for form in forms]).ravel())
        return u, np.concatenate(loads)

    def source(self, function):
        return np.concatenate([skfem.LinearForm(lambda v, w: function(w.x) * v).assemble(b) for b in self.scalars])

    def error(self, u, exact):
        """In the norm of L2."""
        square = skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2)
        bases = [skfem.Basis(basis.mesh, basis.elem, intorder=6) for basis in self.scalars]
        return np.sqrt(sum(square.assemble(b, u=b.interpolate(u[self.part == k])) for k, b in enumerate(bases)))


def halves(kinds, left, right, shaken=0.0, elastic=False):
    """Two unit squares or cubes that meet at x = 0."""
    shift = np.eye(len(left))[0]
    parts = box(kinds[0], left, -shift, 1 - shift, shaken), box(kinds[1], right, shaken=shaken)
    return Parts(*parts, elastic=elastic)


def at_seam(x):
    return abs(x[0]) < 1e-9


def off_seam(x):
    return ~at_seam(x)
