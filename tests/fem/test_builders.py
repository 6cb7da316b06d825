"""Rigid links, distributing links, glue and Bloch phases: rigid motions, patch tests and balances of forces."""

import numpy as np
import pytest
from meshes import Block, bar
from scipy import sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.fem.glue.shapes import NODES

shapes = pytest.mark.parametrize("cells", [(4, 3), (3, 2, 2)])


def spatial(v):
    return np.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 3 - v.shape[-1])])


def with_reference(block, place):
    d = len(place)
    reference, K = block.size + np.arange(3 * d - 3), block.K.copy()
    K.resize((reference[-1] + 1,) * 2)
    return K, reference, np.vstack([block.points, [place] * len(reference)])


def moved(nodes, place, motion):
    d = len(place)
    return (
        motion[:d] + np.cross(spatial(motion[d:][::-1])[::-1] if d == 2 else motion[d:], spatial(nodes - place))[:, :d]
    )


@shapes
@pytest.mark.parametrize("link", ["rigid", "distribute"])
def test_a_link_carries_a_rigid_motion(cells, link):
    block, place = Block(*cells), np.array([1.7, 0.2, -0.4])[: len(cells)]
    K, reference, points = with_reference(block, place)
    motion = np.random.default_rng(0).standard_normal(len(reference))
    constraints = getattr(fem.Constraints(len(points)), link)("link", block.side(0, -1), reference, points)
    result = fem.solve(K, np.zeros(len(points)), constraints.prescribe("drive", reference, motion))
    np.testing.assert_allclose(result.u[block.dofs], moved(block.nodes, place, motion), atol=1e-13)
    assert abs(result.reactions["drive"]).max() < 1e-13


@shapes
@pytest.mark.parametrize("link", ["rigid", "distribute"])
def test_a_link_passes_on_force_and_moment(cells, link):
    block, d = Block(*cells), len(cells)
    place, wall = np.array([1.7, 0.2, -0.4])[:d], block.side(0, 0)
    K, reference, points = with_reference(block, place)
    f = np.append(np.zeros(block.size), np.arange(1.0, len(reference) + 1))
    constraints = getattr(fem.Constraints(len(points)), link)("link", block.side(0, -1), reference, points)
    forces = fem.solve(K, f, constraints.prescribe("wall", wall.ravel())).forces("wall")[wall]
    moment = np.cross(spatial(points[wall[:, 0]] - place), spatial(forces)).sum(axis=0)[6 - 2 * d :]
    np.testing.assert_allclose(np.append(forces.sum(axis=0), moment), -f[reference], atol=1e-12)


def test_distribute_by_areas_gives_a_uniform_stress():
    block, areas = Block(3, 2, 2), np.outer([1, 2, 1], [1, 2, 1]).ravel()
    K, reference, points = with_reference(block, [1, 0.5, 0.5])
    constraints = fem.Constraints(len(points)).distribute("link", block.side(0, -1), reference, points, areas)
    for axis in range(3):
        constraints.prescribe(f"mirror {axis}", block.side(axis, 0)[:, axis])
    u = fem.solve(K, np.eye(len(points))[reference[0]], constraints).u
    np.testing.assert_allclose(u[block.dofs], block.nodes * [1, -0.25, -0.25], atol=1e-14)


def test_a_rigid_link_turns_nodes_that_have_rotations():
    points = np.repeat([[0, 0], [2, 1]], 3, axis=0)
    constraints = fem.Constraints(6).rigid("arm", [[3, 4, 5]], [0, 1, 2], points).prescribe("hub", [0, 1, 2], [0, 0, 1])
    np.testing.assert_array_equal(fem.solve(np.zeros((6, 6)), np.zeros(6), constraints).u[3:], [-1, 2, 1])


def glued(coarse, fine, as_facets):
    left, right = Block(*coarse), Block(*fine, origin=np.eye(len(fine))[0])
    points = np.vstack([left.points, right.points])
    constraints = fem.Constraints(len(points))
    for k in range(len(fine)):
        others = left.dofs[left.facets(0, -1), k] if as_facets else left.side(0, -1)[:, k]
        constraints.glue(f"seam {k}", left.size + right.side(0, 0)[:, k], others, points)
    return left, right, sparse.block_diag([left.K, right.K]), constraints


@pytest.mark.parametrize(("coarse", "fine", "as_facets"), [((2, 3), (3, 6), False), ((2, 2, 3), (2, 4, 6), True)])
def test_glue_passes_the_patch_test(coarse, fine, as_facets):
    left, right, K, constraints = glued(coarse, fine, as_facets)
    nodes, d = np.vstack([left.nodes, right.nodes]), len(fine)
    linear = (nodes @ np.random.default_rng(1).standard_normal((d, d))).ravel()
    outside = np.repeat(((nodes == 0) | (nodes == np.eye(d)[0] + 1)).any(axis=1), d)
    u = fem.solve(K, np.zeros(len(linear)), constraints.prescribe("outside", outside, linear[outside])).u
    np.testing.assert_allclose(u, linear, atol=1e-13)


@pytest.mark.parametrize("as_facets", [False, True])
@pytest.mark.parametrize(("coarse", "fine"), [((2, 3), (3, 7)), ((2, 2, 3), (2, 5, 4))])
def test_glue_carries_a_rigid_motion(coarse, fine, as_facets):
    left, right, K, constraints = glued(coarse, fine, as_facets)
    d, wall = len(fine), left.side(0, 0).ravel()
    motion = moved(np.vstack([left.nodes, right.nodes]), np.zeros(d), np.arange(1.0, 3 * d - 2)).ravel()
    u = fem.solve(K, np.zeros(len(motion)), constraints.prescribe("wall", wall, motion[wall])).u
    np.testing.assert_allclose(u, motion, atol=1e-11)


@pytest.mark.parametrize(("kind", "nodes"), NODES.items())
def test_interpolation_on_a_curved_facet(kind, nodes):
    (d, count), inside = kind, np.array([[0.2, 0.3]])[:, : kind[0]]

    def surface(places):
        return np.column_stack([places, 0.2 * places[:, 0] ** (2 if count > 2 * d else 1)])

    points = surface(np.vstack([nodes, inside]))
    facet = np.random.default_rng(count).permutation(count)
    constraints = fem.Constraints(count + 1).glue("seam", [count], [facet], points, tolerance=1e-12)
    constraints.prescribe("facet", np.arange(count), points[:-1, :d].sum(axis=1))
    u = fem.solve(np.eye(count + 1), np.zeros(count + 1), constraints).u
    assert u[-1] == pytest.approx(inside.sum(), abs=1e-12)


@pytest.mark.parametrize("phase", [0, 0.7, np.pi, np.exp(0.7j)])
def test_bloch_waves_of_a_chain(phase):
    n, angle = 40, np.angle(phase) if isinstance(phase, complex) else phase
    M = sparse.diags_array(np.r_[0.5, np.ones(n - 1), 0.5])
    constraints = fem.Constraints(n + 1).periodic("cell", [n], [0], np.arange(n + 1), phase=phase)
    modes = fem.modes(bar(n + 1), M, constraints, 5)
    expected = np.sort(4 * np.sin((angle + 2 * np.pi * np.arange(n)) / (2 * n)) ** 2)[:5]
    np.testing.assert_allclose(modes.eigenvalues, expected, rtol=1e-13, atol=1e-20)
    np.testing.assert_allclose(modes.shapes[n], np.exp(1j * angle) * modes.shapes[0], atol=1e-15)
    assert np.iscomplexobj(modes.shapes) == (angle not in (0, np.pi))


def test_mistakes_are_named():
    block = Block(2, 2, 2)
    _, reference, points = with_reference(block, [2, 0, 0])
    new, end = fem.Constraints(len(points)), block.side(0, -1)
    for build, message in (
        (lambda: new.rigid("a", end[:3].T, reference, points), "should be one node"),
        (lambda: new.rigid("a", end, reference[:3], points), "6 for the reference"),
        (lambda: new.distribute("a", end[:3], reference, points), "on one line"),
        (lambda: new.glue("a", block.side(0, 0)[:, 0], end[:, 0], points), "is 1 from the other side"),
        (lambda: new.glue("a", [0], end.ravel(), points), "one component a call"),
        (lambda: new.glue("a", [0], end[None, :5, 0], points), "5 dofs each"),
        (lambda: new.periodic("a", [0], [3], points, phase=np.nan), "radians"),
        (lambda: fem.solve(block.K, np.zeros(len(points)), new), "K.resize"),
    ):
        with pytest.raises(sq.InputError, match=message):
            build()
