"""Inertia relief against Newton's and Euler's equations, closed forms, and the recipe that pins the body by hand."""

import pickle

import numpy as np
import pytest
from frames import Frame
from meshes import Block, bar
from scipy import linalg, sparse

import sparselsq as sq
from sparselsq import fem


def rigid_modes(arms, dofs):
    """R for a solid, with the rotations about the origin of the arms."""
    d = arms.shape[1]
    spatial = np.pad(arms, [(0, 0), (0, 3 - d)])
    turns = [np.cross(axis, spatial)[:, :d] for axis in np.eye(3)[6 - 2 * d :]]
    R = np.zeros((dofs.size, d + len(turns)))
    R[dofs] = np.stack([*(np.broadcast_to(axis, arms.shape) for axis in np.eye(d)), *turns], axis=2)
    return R


def pinned_by_hand(K, M, R, f):
    accelerations = np.linalg.solve(R.T @ M @ R, R.T @ f)
    rest = np.setdiff1d(np.arange(len(f)), linalg.qr(R.T, pivoting=True, mode="r")[1][: R.shape[1]])
    u = np.zeros(f.shape)
    u[rest] = np.linalg.solve(K.toarray()[np.ix_(rest, rest)], (f - M @ R @ accelerations)[rest])
    return u - R @ np.linalg.solve(R.T @ M @ R, R.T @ M @ u), accelerations


def assert_close(actual, expected, rtol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.abs(expected).max())


def test_a_pushed_chain():
    masses = np.array([1.0, 2.0, 3.0, 4.0])
    free = fem.Constraints(4).inertia_relief("free", range(4), np.arange(4), masses)
    result = fem.solve(bar(4), [0, 0, 0, 20], free)
    assert_close(result.reactions["free"], [2])
    assert_close(result.forces("free"), -2 * masses)
    assert_close(np.diff(result.u), [2, 6, 12])
    assert abs(masses @ result.u) < 1e-13


@pytest.mark.parametrize("cells", [(4, 2), (4, 2, 2)])
@pytest.mark.parametrize(("length", "offset"), [(1.0, 0.0), (1.0, 1e9), (2.0**-20, 0.0), (2.0**20, -1e9)])
def test_a_solid_in_any_place_and_units(cells, length, offset):
    block, d = Block(*cells, young=210e9, density=7850.0), len(cells)
    K, M = block.K * length ** (d - 2), block.M * length**d
    f = np.random.default_rng(0).standard_normal((block.size, 2))
    R = rigid_modes(length * (block.nodes - 0.5), block.dofs)
    u, accelerations = pinned_by_hand(K, M, R, f)
    free = fem.Constraints(block.size).inertia_relief("free", block.dofs, length * block.points + offset, M)
    result = fem.solve(K, f, pickle.loads(pickle.dumps(free)))
    assert_close(result.u, u)
    assert_close(result.reactions["free"][:d], accelerations[:d])
    assert_close(result.reactions["free"][d:], accelerations[d:])
    assert_close(result.forces("free"), -M @ R @ accelerations)


def test_the_accelerations_are_those_of_the_centre_of_mass():
    block, random = Block(2, 2, 2), np.random.default_rng(1)
    masses, f = random.uniform(-0.1, 1, len(block.nodes)) ** 3, random.standard_normal(block.nodes.shape)
    arms = block.nodes - masses @ block.nodes / masses.sum()
    second = arms.T * masses @ arms
    turning = np.linalg.solve(second.trace() * np.eye(3) - second, np.cross(arms, f).sum(axis=0))
    free = fem.Constraints(block.size).inertia_relief("free", block.dofs, block.points, np.repeat(masses, 3))
    assert_close(fem.solve(block.K, f.ravel(), free).reactions["free"], [*f.sum(axis=0) / masses.sum(), *turning])


def rod(direction, offset=0.0):
    """Four beams in a row, of unit length and mass in all."""
    return Frame(np.outer(np.linspace(0, 1, 5), direction) + offset, [(k, k + 1) for k in range(4)])


@pytest.mark.parametrize("plane", [False, True])
def test_a_free_beam_bends_like_two_cantilevers(plane):
    frame = rod([1, 0, 0])
    used = frame.dofs[:, [0, 1, 5] if plane else slice(None)].ravel()
    K, M, dofs = frame.K[used][:, used], frame.M[used][:, used], np.arange(len(used)).reshape(5, -1)
    free = fem.Constraints(len(used)).inertia_relief("free", dofs, frame.points[used, : 3 - plane], M)
    result = fem.solve(K, np.eye(len(used))[dofs[2, 1]], free)
    assert_close(result.reactions["free"], np.eye(dofs.shape[1])[1])
    assert_close(result.u[dofs[2, 1]] - result.u[dofs[[0, 4], 1]], [0.5**4 / 8] * 2)


def test_a_hinged_beam_turns_about_its_hinge():
    frame = rod([1, 0, 0], 5.0)
    f = np.eye(frame.size)[frame.dofs[4, 1]]

    def hinged(**options):
        hinge = fem.Constraints(frame.size).prescribe("hinge", frame.dofs[0, :5])
        return fem.solve(frame.K, f, hinge.inertia_relief("free", frame.dofs, frame.points, frame.M, **options))

    result = hinged(components=["rz"], about=[5, 5, 5])
    assert_close(result.reactions["free"], [3])
    assert_close(result.reactions["hinge"], [0, 0.5, 0, 0, 0])
    for options in ({}, {"components": ["rz"]}):
        with pytest.raises(sq.InputError, match="held by 'hinge'"):
            hinged(**options)


def test_half_of_a_symmetric_body():
    block = Block(2, 2, 2)
    f = np.random.default_rng(2).standard_normal(block.size)
    half = fem.Constraints(block.size).prescribe("mirror", block.side(1, 0)[:, 1])
    half.inertia_relief("free", block.dofs, block.points, block.M, components=["ry", "ux", "uz"])
    R = rigid_modes(block.nodes - 0.5, block.dofs)[:, [4, 0, 2]]
    assert_close(fem.solve(block.K, f, half).reactions["free"], R.T @ f * [6, 1, 1])


@pytest.mark.parametrize("offset", [0.0, 1e9])
@pytest.mark.parametrize("direction", [(1, 0, 0), (2 / 7, 6 / 7, 3 / 7)])
def test_masses_on_a_line_have_no_rotation_about_it(direction, offset):
    """The middle of three masses is held in line by a spring. A force at one end turns them."""
    along, across = np.array(direction), linalg.null_space([direction])[:, 0]
    K = np.kron(bar(3).toarray(), np.outer(along, along)) + np.kron(np.outer([1, -2, 1], [1, -2, 1]), np.eye(3))
    points = np.repeat(np.outer([-0.01, 0, 0.01], along) + offset, 3, axis=0)
    free = fem.Constraints(9).inertia_relief("free", np.arange(9).reshape(3, 3), points, np.ones(9))
    result = fem.solve(K, np.append(np.zeros(6), across), free)
    rtol = 1e-4 if offset else 1e-12  # the coordinates have only five digits left
    assert_close(result.forces("free"), -np.kron([-1 / 6, 1 / 3, 5 / 6], across), rtol)
    turning = result.reactions["free"][3:]
    assert_close(np.cross(turning, along), 50 * across, rtol)
    assert turning[abs(along).argmax()] == 0


def test_a_beam_without_inertia_about_its_axis_needs_its_twist_held():
    frame = rod([1, 0, 0])
    free = fem.Constraints(frame.size).inertia_relief("free", frame.dofs, frame.points, np.tile([1, 1, 1, 0, 0, 0], 5))
    f = np.eye(frame.size)[frame.dofs[4, 1]]
    with pytest.raises(sq.UnboundedError, match="dofs 3, 9, 15"):
        fem.solve(frame.K, f, free)
    assert_close(fem.solve(frame.K, f, free.prescribe("twist", [3])).reactions["free"], [0, 0.2, 0, 0, 0, 0.8])


def test_rotations_without_stiffness_or_mass_may_be_held():
    block = Block(2, 2)
    drilling = block.size + np.arange(9)
    K, M = (sparse.block_diag([matrix, sparse.csr_array((9, 9))]) for matrix in (block.K, block.M))
    free = fem.Constraints(27).prescribe("drilling", drilling)
    free.inertia_relief("free", np.column_stack([block.dofs, drilling]), np.vstack([block.points, block.nodes]), M)
    assert_close(fem.solve(K, np.eye(27)[0], free).reactions["free"], [1, 0, 3])


def test_the_modes_of_a_relieved_body_are_its_elastic_ones():
    block = Block(4, 3)
    free = fem.Constraints(block.size).inertia_relief("free", block.dofs, block.points, block.M)
    expected = linalg.eigvalsh(block.K.toarray(), block.M.toarray())[3:7]
    assert_close(fem.modes(block.K, block.M, free, 4).eigenvalues, expected)


def test_several_bodies_and_a_point_mass_with_rotations():
    block = Block(2, 2)
    n, hub = block.size, 2 * block.size + np.arange(3)
    K = sparse.block_diag([block.K, block.K, np.zeros((3, 3))])
    M = sparse.block_diag([block.M, block.M, np.diag([1.0, 1.0, 0.5])])
    points = np.vstack([block.points, block.points, [[1.5, 0.5]] * 3])
    constraints = fem.Constraints(len(points)).rigid("bolts", n + block.side(0, -1), hub, points)
    constraints.inertia_relief("first", block.dofs, points, M)
    constraints.inertia_relief("second", [*(n + block.dofs), hub], points, M)
    result = fem.solve(K, np.eye(len(points))[[0, hub[1]]].sum(axis=0), constraints)
    assert_close(result.reactions["first"], [1, 0, 3])
    assert_close(result.reactions["second"], [0, 0.5, 0.5 / (1 / 6 + 0.5 + 0.5)])


def test_mistakes_are_named():
    block, frame, new = Block(2, 2, 2), rod([0, 1, 0]), fem.Constraints(81)
    given = {"dofs": block.dofs, "points": block.points, "M": block.M}
    for change, message in (
        ({"M": sparse.triu(block.M)}, "one triangle"),
        ({"M": block.K}, "no positive mass"),
        ({"M": np.zeros(81)}, "no positive mass"),
        ({"M": np.tile([1, 1, -1], 27)}, "negative inertia"),
        ({"M": np.ones(27)}, "each of the 81 dofs"),
        ({"M": 1j * block.M}, "complex"),
        ({"M": np.full(81, np.nan)}, "finite"),
        ({"dofs": block.dofs[1:]}, "M joins dof 0"),
        ({"dofs": block.dofs.T}, r"dofs\.T"),
        ({"points": block.nodes}, "each of the 81 dofs"),
        ({"about": [0, 0]}, "3 real coordinates"),
        ({"about": [1e9, 0, 0]}, "so far"),
    ):
        with pytest.raises(sq.InputError, match=message):
            new.inertia_relief("free", **given | change)
    for columns, dimension in (([0, 1, 5], 3), ([2, 3, 4], 2)):  # a plane frame in space, and a grid in the plane
        used, dofs = frame.dofs[:, columns].ravel(), np.arange(15).reshape(5, 3)
        with pytest.raises(sq.InputError, match="masses along the axes differ"):
            fem.Constraints(15).inertia_relief("free", dofs, frame.points[used, :dimension], frame.M[used][:, used])
    new.inertia_relief("free", **given).periodic("cell", block.side(0, -1)[:, 1], block.side(0, 0)[:, 1], block.points)
    with pytest.raises(sq.InputError, match=r"\['rz'\], but they are held by 'cell'"):
        fem.factorize(block.K, new)
