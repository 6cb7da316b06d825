"""Glue between meshes that do not match: patch tests, orders of convergence, and what is refused."""

import pickle
from copy import copy

import numpy as np
import pytest

import sparselsq as sq
from sparselsq import fem

skfem = pytest.importorskip("skfem")

from glued_parts import Parts, at_seam, box, halves, off_seam  # noqa: E402


def assert_patch_test(model, constraints, held, loaded=None, atol=2e-12):
    u, f = model.uniform(loaded)
    result = fem.solve(model.K, f, copy(constraints).prescribe("held", held, u[held]))
    np.testing.assert_allclose(result.u, u, rtol=0, atol=atol)
    return result


def wave(x):
    """A harmonic function."""
    return np.exp(x[0]) * (np.sin(x[1] + 0.3) + (np.cos(x[2]) if len(x) == 3 else 0))


def solved(model, constraints, outside, exact=wave):
    held = model.on(outside)
    return fem.solve(model.K, np.zeros(model.size), constraints.prescribe("held", held, exact(model.points[held].T))).u


PLANE = [("P1", "Q1"), ("P2", "P2"), ("Q2", "P1"), ("Q1", "S2")]
SOLID = [("tet4", "hex8"), ("hex8", "hex8"), ("tet10", "hex20"), ("hex27", "tet4")]


@pytest.mark.parametrize("kinds", PLANE + SOLID, ids="-".join)
def test_the_patch_test_with_either_side_finer_and_any_sides_held(kinds):
    cells = ((2, 7), (2, 5)) if kinds in PLANE else ((1, 4, 3), (1, 3, 2))
    model = halves(kinds, *cells, shaken=0.25, elastic=kinds in PLANE + SOLID[:2])
    for slave in (0, 1):
        constraints = model.glue(model.constraints(), slave, 1 - slave, at_seam)
        assert_patch_test(model, constraints, model.on(off_seam))
        assert_patch_test(model, constraints, model.on(lambda x: x[0] == -1), off_seam)


@pytest.mark.parametrize("kinds", [("P2", "Q2"), ("tet10", "hex20"), ("hex20", "tet10")], ids="-".join)
def test_quadratic_meshes_pass_a_linear_stress(kinds):
    model = halves(kinds, *(((2, 5), (2, 3)) if "P2" in kinds else ((1, 4, 3), (1, 3, 2))))

    def saddle(x):
        return x[0] * (x[1] + 2 * x[-1]) + x[0] ** 2 - x[1] ** 2

    u = solved(model, model.glue(model.constraints(), 0, 1, at_seam), off_seam, saddle)
    np.testing.assert_allclose(u, saddle(model.points.T), atol=1e-12)


@pytest.mark.parametrize(("kinds", "order"), [(("P1", "Q1"), 2), (("Q2", "P2"), 3), (("tet4", "hex8"), 2)])
def test_the_optimal_order(kinds, order):
    errors = []
    for n in (1, 2) if "tet4" in kinds else (4, 8):
        d = 3 if "tet4" in kinds else 2
        model = halves(kinds, (4 * n,) * d, (3 * n,) * d)
        errors.append(model.error(solved(model, model.glue(model.constraints(), 0, 1, at_seam), off_seam), wave))
    assert np.log2(errors[0] / errors[1]) > order - 0.1


def test_curved_edges_within_a_flat_interface():
    def bent(mesh, element):
        x, y, z = skfem.MeshTet2.from_mesh(mesh).doflocs
        return skfem.MeshTet2(np.array([x, y + 0.3 * y * (1 - y) * np.sin(3 * z), z]), mesh.t), element

    def plane(x):
        return x[0] + x[1] + 2 * x[2]

    model = Parts(bent(*box("tet10", (1, 4, 3), [-1, 0, 0], [0, 1, 1])), bent(*box("tet10", (1, 3, 2))))
    u = solved(model, model.glue(model.constraints(), 0, 1, at_seam), off_seam, plane)
    np.testing.assert_allclose(u, plane(model.points.T), atol=1e-12)


def test_a_triangle_is_a_quadrilateral_with_a_repeated_corner():
    model = halves(("hex8", "tet4"), (1, 5, 4), (1, 3, 3), shaken=0.2)
    sides = model.facets(0, at_seam), model.facets(1, at_seam)[:, [0, 1, 2, 1]]
    for order in (1, -1):
        constraints = model.constraints().glue("seam", *sides[::order], model.points, mortar=True)
        assert_patch_test(model, constraints, model.on(off_seam))


def test_two_parts_share_one_side_of_a_third():
    """Their common corner cuts a facet of the third, and they are glued to each other too."""
    lower, upper = box("P2", (2, 3), 0, [1, 0.43]), box("Q1", (3, 2), [0, 0.43], 1)
    model = Parts(box("Q2", (2, 5), [-1, 0], [0, 1]), lower, upper, elastic=True)

    def between(x):
        return abs(x[1] - 0.43) < 1e-9

    constraints = model.glue(model.glue(model.constraints(), 0, 1, at_seam), 0, 2, at_seam)
    model.glue(constraints, 1, 2, between)
    assert_patch_test(model, constraints, model.on(lambda x: x[0] == -1), lambda x: off_seam(x) & ~between(x), 1e-11)


def test_reactions_are_the_forces_on_the_slave_nodes():
    model = halves(("Q1", "P1"), (2, 4), (2, 3))
    constraints = model.glue(model.constraints(), 0, 1, at_seam)
    x = model.points[:, 0]
    result = fem.solve(model.K, 0 * x, constraints.prescribe("ends", abs(x) == 1, x[abs(x) == 1]))
    np.testing.assert_allclose(result.reactions["0 to 1, u0"], np.array([1, 2, 2, 2, 1]) / 8)
    np.testing.assert_allclose(result.forces("0 to 1, u0")[model.part == 1].sum(), -1)


@pytest.mark.parametrize("kinds", [("P2", "Q2"), ("hex8", "hex8")], ids="-".join)
def test_mortar_is_interpolation_on_nested_meshes(kinds):
    model = halves(kinds, *(((2, 6), (2, 3)) if "P2" in kinds else ((1, 4, 6), (1, 2, 3))))
    interpolated = model.constraints().glue("seam", model.facets(0, at_seam), model.facets(1, at_seam), model.points)
    both = model.glue(model.constraints(), 0, 1, at_seam), interpolated
    np.testing.assert_allclose(*(solved(model, one, lambda x: abs(x[0]) == 1) for one in both), atol=1e-12)


def test_the_order_of_the_calls_does_not_matter_and_pickles_keep_the_rows():
    model = halves(("hex8", "tet4"), (1, 4, 5), (1, 3, 3))
    held, f = model.on(off_seam), np.ones(model.size)
    values = wave(model.points[held].T)
    first = model.glue(model.constraints().prescribe("held", held, values), 0, 1, at_seam)
    second = model.glue(model.constraints(), 0, 1, at_seam).prescribe("held", held, values)
    u = fem.solve(model.K, f, first).u
    np.testing.assert_allclose(fem.solve(model.K, f, pickle.loads(pickle.dumps(second))).u, u, atol=1e-14)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fem.factorize(model.K, second))).solve(f).u, u, atol=1e-14)


@pytest.mark.parametrize("cells", [((1, 1), (1, 3)), ((1, 1), (1, 1)), ((1, 5, 1), (1, 3, 1)), ((1, 1, 4), (1, 4, 2))])
def test_a_slave_side_without_inner_nodes(cells):
    model = halves(("Q1", "Q1") if len(cells[0]) == 2 else ("tet4", "tet4"), *cells)
    constraints = model.glue(model.constraints(), 0, 1, at_seam)
    assert_patch_test(model, constraints, model.on(off_seam))
    assert abs(solved(model, constraints, off_seam) - wave(model.points.T)).max() < 0.2


@pytest.mark.parametrize("cells", [((2, 7), (2, 5)), ((2, 5, 1), (2, 3, 1)), ((2, 3, 4), (2, 4, 3))])
def test_periodic_sides_next_to_the_interface(cells):
    model = halves(("P2", "Q2") if len(cells[0]) == 2 else ("tet4", "hex8"), *cells)
    constraints, u = model.glue(model.constraints(), 0, 1, at_seam), model.uniform()[0]
    for axis in range(1, len(cells[0])):
        for part in (0, 1):
            top, bottom = ((model.points[:, axis] == end) & (model.part == part) for end in (1, 0))
            constraints.periodic(f"{axis} of {part}", top, bottom, model.points, u[top].mean() - u[bottom].mean())
    assert_patch_test(model, constraints, model.on(lambda x: abs(x[0]) == 1))


@pytest.mark.parametrize(("kind", "depth"), [("P1", ()), ("Q2", ()), ("hex8", (2,))])
def test_four_parts_meet_at_a_cross_point(kind, depth):
    corners = np.array([[0, 0, 0], [-1, 0, 0], [-1, -1, 0], [0, -1, 0]])[:, : 2 + len(depth)]
    parts = [box(kind, (n, n + 1, *np.add(depth, n % 2)), low, low + 1) for n, low in enumerate(corners, 2)]
    model = Parts(*parts)
    constraints = model.constraints()
    for k in range(4):
        model.glue(constraints, k, (k + 1) % 4, lambda x, axis=k % 2: abs(x[axis]) < 1e-9)

    def outside(x):
        return abs(x[:2]).min(axis=0) > 1e-9

    assert_patch_test(model, constraints, model.on(lambda x: x[0] == 1), outside)
    assert_patch_test(model, constraints, model.on(outside))
    assert abs(solved(model, constraints, outside) - wave(model.points.T)).max() < 0.05


@pytest.mark.parametrize(
    ("kinds", "inner", "outer"),
    [
        (("P1", "Q1"), (5, 3), (6, 6)),
        (("Q1", "Q1"), (1, 1), (9, 6)),
        (("P2", "Q2"), (3, 4), (6, 9)),
        (("tet4", "hex8"), (3, 1, 3), (6, 6, 3)),
        (("tet10", "tet4"), (2, 3, 2), (3, 3, 6)),
    ],
)
def test_an_inclusion_with_corners(kinds, inner, outer):
    matrix = box(kinds[1], outer, -3, 3, keep=lambda x: abs(x).max(axis=0) > 1)
    model = Parts(box(kinds[0], inner, -1, 1), matrix, elastic=len(inner) == 2)
    for slave in (0, 1):
        constraints = model.glue(model.constraints(), slave, 1 - slave, lambda x: abs(x).max(axis=0) < 1.01)
        assert_patch_test(model, constraints, model.on(lambda x: abs(x).max(axis=0) > 2.99))


def disc_in_a_ring(n, kind):
    def rounded(x):
        return x * abs(x).max(axis=0) / np.maximum(np.hypot(*x), 1e-300)

    parts = []
    for mesh, element in (
        box(kind, (6 * n, 6 * n), -1, 1),
        box(kind, (8 * n, 8 * n), -2, 2, keep=lambda x: abs(x).max(axis=0) > 1),
    ):
        mesh = skfem.MeshTri2.from_mesh(mesh) if kind == "P2" else mesh
        parts.append((type(mesh)(rounded(mesh.doflocs), mesh.t), element))
    return parts


def test_a_curved_interface_needs_a_tolerance_and_converges():
    errors = []
    for n in (2, 4):
        model = Parts(*disc_in_a_ring(n, "P1"))
        constraints = model.glue(model.constraints(), 0, 1, lambda x: np.hypot(*x) < 1.1, tolerance=3.0)
        errors.append(model.error(solved(model, constraints, lambda x: np.hypot(*x) > 1.5), wave))
    assert np.log2(errors[0] / errors[1]) > 1.9
    for tolerance in (None, 1e-3):
        with pytest.raises(sq.InputError, match="give a tolerance above"):
            model.glue(model.constraints(), 0, 1, lambda x: np.hypot(*x) < 1.1, tolerance=tolerance)


@pytest.mark.parametrize("cells", [((2, 9), (2, 4)), ((2, 2), (2, 5)), ((1, 5, 4), (1, 3, 2)), ((1, 1, 1), (1, 2, 2))])
def test_a_small_block_on_a_large_one(cells):
    """The rim of the overlap cuts through facets, so the load on the rest of the large side is integrated here."""
    kind, d = ("Q1", 2) if len(cells[0]) == 2 else ("hex8", 3)
    low, high = np.array([0, 0.27, 0.33])[:d], np.array([1, 0.68, 0.8])[:d]
    model = Parts(box(kind, cells[0], -np.eye(d)[0], 1 - np.eye(d)[0]), box(kind, cells[1], low, high))
    u, f = model.uniform(lambda x: off_seam(x) & (x[0] > -1))
    side = np.flatnonzero((model.points[:, 0] == 0) & (model.part == 0))

    def integrals(low, high):
        """Of the hat functions of the large side over a rectangle."""
        widths = 1 / np.array(cells[0][1:])
        ends = np.clip((np.array([low, high])[:, None, 1:] - model.points[side, 1:]) / widths, -1, 1)
        return (np.diff(ends - ends * abs(ends) / 2, axis=0)[0] * widths).prod(axis=1)

    f[side] += np.linalg.lstsq(model.points, u)[0][0] * (integrals(np.zeros(d), np.ones(d)) - integrals(low, high))
    wall = model.points[:, 0] == -1
    for slave in (0, 1):
        constraints = model.glue(model.constraints(), slave, 1 - slave, at_seam).prescribe("wall", wall, u[wall])
        np.testing.assert_allclose(fem.solve(model.K, f, constraints).u, u, atol=1e-12)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e7, 0), (1, 1e6)])
@pytest.mark.parametrize("kinds", [("P2", "Q1"), ("hex8", "tet10")], ids="-".join)
def test_any_units_direction_and_origin(kinds, unit, origin):
    model = halves(kinds, *(((2, 7), (2, 5)) if "P2" in kinds else ((1, 4, 3), (1, 3, 2))), shaken=0.2)
    turn = np.linalg.qr(np.random.default_rng(2).standard_normal((model.points.shape[1],) * 2))[0]
    points = unit * model.points @ turn + origin
    constraints = model.constraints().glue("seam", *(model.facets(k, at_seam) for k in (0, 1)), points, mortar=True)
    assert_patch_test(model, constraints, model.on(off_seam), atol=2e-12 + 1e-14 * origin)


def listed(model, **options):
    first, second = ((model.points[:, 0] == 0) & (model.part == k) for k in (0, 1))
    return model.constraints().glue("seam", first, second, model.points, **options)


@pytest.mark.parametrize("kinds", [("P1", "Q1"), ("P2", "P2"), ("Q2", "S2"), ("P2", "Q1")], ids="-".join)
def test_plain_lists_along_a_line_of_any_order(kinds):
    nested, other = halves(kinds, (2, 8), (2, 4)), halves(kinds, (2, 7), (2, 4), shaken=0.2)
    assert_patch_test(nested, listed(nested), nested.on(lambda x: x[0] == 1), off_seam)
    assert_patch_test(other, listed(other, mortar=True), other.on(off_seam))


@pytest.mark.parametrize("element", [skfem.ElementTriP1(), skfem.ElementTriP2()])
def test_plain_lists_where_right_angles_hide_the_edges(element):
    """In these meshes, Laplace's equation couples no two nodes of a side."""
    mesh = skfem.MeshTri.init_symmetric()
    model = Parts((mesh.refined(2).translated([-1, 0]), element), (mesh.refined(1), element))
    model.K.data[abs(model.K.data) < 1e-12] = 0
    assert_patch_test(model, listed(model), model.on(lambda x: x[0] == 1), off_seam)


def test_a_plain_list_on_an_inclined_plane_of_linear_elements():
    model = halves(("hex8", "hex8"), (1, 7, 7), (1, 6, 6))
    model.points = model.points @ np.linalg.qr(np.random.default_rng(2).standard_normal((3, 3)))[0]
    constraints = model.constraints().glue("seam", *(np.unique(model.facets(k, at_seam)) for k in (0, 1)), model.points)
    u = fem.solve(model.K, np.zeros(model.size), constraints.prescribe("wall", model.on(lambda x: x[0] == 1), 1.0)).u
    np.testing.assert_allclose(u, 1)


def test_what_k_shows_to_be_misread_is_refused():
    solid, plane = halves(("tet10", "tet10"), (1, 4, 4), (1, 2, 2)), halves(("P2", "P2"), (1, 4), (1, 3))
    cubic = Parts(*((box("P1", (1, n), [x, 0], [x + 1, 1])[0], skfem.ElementTriP3()) for x, n in ((-1, 4), (0, 2))))
    cubic.points = cubic.points.round(12)
    notched = Parts(
        box("Q1", (2, 7), [-1, 0], [0, 1]), box("Q1", (2, 5), keep=lambda x: np.hypot(x[0], x[1] - 0.5) > 0.26)
    )
    corners = np.sort(plane.facets(1, at_seam), axis=1)[:, :2]
    for model, constraints, message in (
        (solid, listed(solid), "elements are not linear"),
        (cubic, listed(cubic), "neither linear nor"),
        (notched, listed(notched, mortar=True), "no element between"),
        (plane, plane.constraints().glue("a", plane.facets(0, at_seam), corners, plane.points), "leave out a node"),
    ):
        with pytest.raises(sq.InputError, match=f"{message}.*a row for each facet"):
            fem.solve(model.K, np.zeros(model.size), constraints.prescribe("wall", model.points[:, 0] == 1))


def test_mistakes_in_a_mortar_interface_are_named():
    model = halves(("hex8", "hex8"), (1, 3, 3), (1, 2, 2), elastic=True)
    first, second = model.facets(0, at_seam), model.facets(1, at_seam)
    for dofs, others, message in (
        (np.unique(first), second, "plain list.*a row for each facet"),
        (first, model.facets(1, lambda x: x[0] == 1), "do not overlap"),
        (first, np.vstack([second, second + 1]), "one component a call"),
        (np.vstack([first, first + 1]), second, "one component a call"),
        (first, first, "among its others"),
        (first, second[:, :2], "edges and the other faces"),
        (first, [[0, 3, 6], [0, 3, 6, 9]], "differ in length"),
        (first, [[0, 1, 2, 3]], "no extent"),
        (first, [np.arange(0, 18, 3)], "not those of a quadratic facet"),
        (first, second[:0], "no facet"),
    ):
        with pytest.raises(sq.InputError, match=message):
            model.constraints().glue("a", dofs, others, model.points, mortar=True)
