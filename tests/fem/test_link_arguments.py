"""The components of links, the rows of dofs that fit their points, and bad input to every builder."""

import pickle
from itertools import product

import numpy as np
import pytest
from frames import Frame
from meshes import Block
from scipy import sparse

import sparselsq as sq
from sparselsq import fem

CORNERS = [(0, 0), (6, 0), (6, 4), (0, 4)]
# Four columns of height 3, and a reference node between their heads.
STOREY = Frame([(*xy, z) for z in (0, 3) for xy in CORNERS] + [(3, 2, 3)], [(k, k + 4) for k in range(4)])
HEADS, CENTRE = STOREY.dofs[4:8], STOREY.dofs[8]


def rows(constraints):
    return sparse.vstack([group.rows for group in constraints._groups.values()]).toarray()


def floor(dofs=HEADS, reference=CENTRE, points=STOREY.points, **options):
    return fem.Constraints(STOREY.size).rigid("floor", dofs, reference, points, **options)


def test_a_diaphragm_leaves_the_heads_free_to_tilt():
    constraints = floor(components=["ux", "uy", "rz"]).prescribe("feet", STOREY.dofs[:4].ravel())
    f = np.zeros(STOREY.size)
    f[CENTRE[[0, 5]]], f[HEADS[0, 2]] = 1, 1
    u = fem.solve(STOREY.K, f, constraints.prescribe("unused", CENTRE[2:5])).u
    sway, twist = 3 / 3**3, 1 / 3  # the stiffnesses of one cantilever
    np.testing.assert_allclose(u[CENTRE[[0, 5]]], [1 / (4 * sway), 1 / (4 * (13 * sway + twist))], rtol=1e-13)
    np.testing.assert_allclose(u[HEADS[:, 2]], [3, 0, 0, 0], atol=1e-13)


def test_the_forms_of_components_agree():
    expected = rows(floor(HEADS[:, [0, 1, 5]], CENTRE[[0, 1, 5]], STOREY.points[:, :2]))
    mask = np.array([1, 1, 0, 0, 0, 1], bool)
    for components in (("ux", "uy", "rz"), [0, 1, 5], np.array([0, 1, 5]), {"rz", "uy", "ux"}, ["ux", 1, "rz"], mask):
        np.testing.assert_array_equal(rows(floor(components=components)), expected)
    np.testing.assert_array_equal(rows(floor(components=range(3))), rows(floor(HEADS[:, :3])))
    np.testing.assert_array_equal(rows(floor(components="rz")), expected[2::3])


@pytest.mark.parametrize("components", [126, "126", [1, 2, 6], [126], ["126"]])
def test_nastrans_components_are_translated_in_the_message(components):
    with pytest.raises(sq.InputError, match=r"components=\['ux', 'uy', 'rz'\]"):
        floor(components=components)


@pytest.mark.parametrize("components", [2, [], [0, 0], [-1], [0.0], [True], "uxuy", ["x"], [[0, 1]], np.array(1)])
def test_unclear_components_are_refused(components):
    with pytest.raises(sq.InputError, match="counted from 0"):
        floor(components=components)


@pytest.mark.parametrize("link", ["rigid", "distribute"])
def test_every_combination_of_widths(link):
    random = np.random.default_rng(0)
    accepted = set()
    for dimension, width, length in product(range(1, 5), range(1, 8), range(1, 8)):
        points = np.repeat(random.random((5, dimension)), [width] * 4 + [length], axis=0)
        dofs, reference = np.arange(4 * width).reshape(4, -1), 4 * width + np.arange(length)
        try:
            getattr(fem.Constraints(len(points)), link)("link", dofs, reference, points)
            accepted.add((dimension, width, length))
        except sq.InputError as error:
            assert error.argument in ("dofs", "reference", "points")
    own = {(2, 3, 3), (3, 6, 6)} if link == "rigid" else {(2, 2, 2), (3, 3, 3)}
    assert accepted == {(1, 1, 1), (2, 2, 3), (3, 3, 6)} | own


NUMBERINGS = {
    "by nodes": np.arange(54).reshape(9, 6),
    "by components": np.arange(54).reshape(6, 9).T,
    "by fields": np.hstack(np.arange(54).reshape(2, 9, 3)),
}


@pytest.mark.parametrize("link", ["rigid", "distribute"])
@pytest.mark.parametrize("numbering", NUMBERINGS)
def test_three_of_six_dofs_are_not_taken_for_translations(link, numbering):
    dofs, points = NUMBERINGS[numbering], np.empty((54, 3))
    points[dofs] = STOREY.nodes[:, None]
    build = getattr(fem.Constraints(54), link)
    for columns, names in (([0, 1, 5], "ux, uy, rz"), ([0, 2, 4], "ux, uz, ry"), ([2, 3, 4], "uz, rx, ry")):
        with pytest.raises(sq.InputError, match=f"look like .{names}."):
            build("floor", dofs[4:8, columns], dofs[8], points)
    build("pinned", dofs[4:8, :3], dofs[8], points)
    build("settled", dofs[4:8, [0, 1, 5]], dofs[8], points, components=["ux", "uy", "uz"])


def test_translations_pass_under_other_numberings():
    alternating = NUMBERINGS["by nodes"][:, [0, 2, 4, 1, 3, 5]]
    for dofs in (alternating, np.random.default_rng(0).permutation(54).reshape(9, 6)):
        points = np.empty((54, 3))
        points[dofs] = STOREY.nodes[:, None]
        floor(dofs[4:8, :3], dofs[8], points)
    # Two solids that touch have six dofs at each point of their common face.
    left, right = Block(2, 2, 2), Block(2, 2, 2, origin=np.eye(3)[0])
    points = np.vstack([np.tile(np.vstack([left.nodes, right.nodes]), (3, 1)), np.zeros((6, 3))])
    face = left.numbers[-1].reshape(-1, 1) + 54 * np.arange(3)
    fem.Constraints(168).rigid("face", face, 162 + np.arange(6), points)


def test_a_plane_frame_with_points_in_space_is_refused():
    dofs, points = np.arange(15).reshape(5, 3), np.repeat(STOREY.nodes[4:], 3, axis=0)
    new = fem.Constraints(15)
    with pytest.raises(sq.InputError, match=r"points\[:, :2\]"):
        new.rigid("floor", dofs[:4], dofs[4], points)
    with pytest.raises(sq.InputError, match=r"could be \(ux, uy, rz\)"):
        new.distribute("floor", dofs[:4], dofs[4], points)
    new.distribute("membrane", dofs[:4], dofs[4], points, components=["ux", "uy", "uz"])


def test_repeated_nodes_are_refused_only_where_they_do_harm():
    new, points = fem.Constraints(STOREY.size), STOREY.points
    f, feet = np.eye(STOREY.size)[CENTRE[0]], STOREY.dofs[:4].ravel()

    def solved(link, nodes, *weights):
        dofs = STOREY.dofs[nodes, : 6 if link == "rigid" else 3]
        constraints = getattr(fem.Constraints(STOREY.size), link)("link", dofs, CENTRE, points, *weights)
        return fem.solve(STOREY.K, f, constraints.prescribe("feet", feet)).u

    np.testing.assert_allclose(solved("rigid", [4, 5, 5, 6, 7, 8]), solved("rigid", [4, 5, 6, 7]), atol=1e-13)
    plain = solved("distribute", [4, 5, 6, 7])
    np.testing.assert_allclose(solved("distribute", [4, 5, 6, 7, 8]), plain, atol=1e-13)
    np.testing.assert_allclose(solved("distribute", [4, 5, 5, 6, 7], [2, 1, 1, 2, 2]), plain, atol=1e-13)
    for build, message in (
        (lambda: solved("distribute", [4, 5, 5, 6, 7]), "is repeated"),
        (lambda: floor([CENTRE]), "only node"),
        (lambda: floor([HEADS[0], HEADS[0, ::-1]]), "two different components"),
        (lambda: floor(reference=CENTRE[[0, 1, 2, 3, 3, 3]]), "two different components"),
        (lambda: floor(HEADS[:, :3], components=["ux", "uy", "rz"]), "has a rotation"),
        (lambda: new.distribute("link", HEADS, CENTRE, points), r"dofs\[:, :3\]"),
    ):
        with pytest.raises(sq.InputError, match=message):
            build()


def test_nodes_on_a_line_drive_the_components_that_they_determine():
    points = np.repeat([[0, 0, 0], [1, 0, 0], [3, 0, 0]], [3, 3, 6], axis=0)
    new, dofs, reference = fem.Constraints(12), [[0, 1, 2], [3, 4, 5]], np.arange(6, 12)
    new.distribute("edge", dofs, reference, points, components=["uy", "rz"])
    np.testing.assert_allclose(rows(new)[:, [1, 4]], [[2, -3], [1, -1]])
    with pytest.raises(sq.InputError, match="on one line"):
        new.distribute("all", dofs, reference, points)
    skew = np.repeat(np.outer([0, 1, 3, 2], [1e-3, 7e-3, 3e-3]), [3, 3, 3, 6], axis=0) + 1e9
    with pytest.raises(sq.InputError, match="on one line"):
        fem.Constraints(15).distribute("all", np.arange(9).reshape(3, 3), np.arange(9, 15), skew)


def test_periodic_sides_match_far_from_the_origin():
    block = Block(3, 7)
    turned = block.points @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    sides = block.side(0, -1)[:, 0], block.side(0, 0)[:, 0]
    near, far = (fem.Constraints(block.size).periodic("cell", *sides, turned + offset) for offset in (0, 1e9))
    np.testing.assert_array_equal(rows(near), rows(far))


def test_other_slips_are_refused():
    new = fem.Constraints(5)
    for build, message in (
        (lambda: new.prescribe([0, 1], 0), "first argument"),
        (lambda: new.periodic("cell", [0], [0], np.arange(5)), "same dofs"),
        (lambda: new.limit("gap", [0, 1, -1, 0, 0], 0), "row of coefficients"),
        (lambda: new.mean("level", sparse.eye_array(5)), "row sums"),
    ):
        with pytest.raises(sq.InputError, match=message):
            build()


def corruptions(value):
    yield from (None, "text", [], [[]], {}, {1, 2}, [[1], [1, 2]], [None], 0.5, -1, 10**30, 1j, True, np.nan, object())
    yield from ([np.inf, -np.inf], sparse.eye_array(STOREY.size), sparse.coo_array([1, 2]), np.ones(STOREY.size, bool))
    if isinstance(value, np.ndarray):
        yield from (value.T, value[None], value[:1], value[:0], value[..., :0], value.ravel(), value.tolist())
        yield from (
            -value,
            value * 1.0,
            value > 0,
            value * np.nan,
            value + 1j,
            value * 1e200,
            value * 1e-200,
            0 * value,
        )
        yield from (np.concatenate([value, value]), value.astype(object), sparse.coo_array(value))


CALLS = {
    "prescribe": {"dofs": CENTRE, "values": np.ones(6)},
    "tie": {"dofs": HEADS[0], "others": HEADS[1], "offset": np.ones(6)},
    "periodic": {"dofs": HEADS[1:3, 0], "others": HEADS[::3, 0], "points": STOREY.points, "offset": 0, "phase": 0},
    "rigid": {"dofs": HEADS, "reference": CENTRE, "points": STOREY.points, "components": np.arange(3)},
    "distribute": {"dofs": HEADS[:, :3], "reference": CENTRE, "points": STOREY.points, "weights": np.ones(4)},
    "inertia_relief": {"dofs": STOREY.dofs, "points": STOREY.points, "M": np.ones(54), "about": np.ones(3)},
    "mean": {"weights": np.ones(54), "value": 0},
    "relate": {"rows": np.eye(2, 54), "values": np.ones(2)},
    "limit": {"dofs": CENTRE, "lower": -np.ones(6), "upper": np.ones(6)},
}


@pytest.mark.parametrize("builder", CALLS)
def test_bad_input_gets_our_error_and_changes_nothing(builder):
    given = {"name": "new", **CALLS[builder]}
    getattr(fem.Constraints(54), builder)(**given)
    for argument in given:
        for value in corruptions(given[argument]):
            constraints = fem.Constraints(54).prescribe("old", [0])
            before = pickle.dumps(constraints)
            try:
                getattr(constraints, builder)(**given | {argument: value})
            except sq.SparseLsqError:
                assert pickle.dumps(constraints) == before
