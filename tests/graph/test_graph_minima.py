"""Values and covariances of models made of blocks, against closed forms, `solve_nonlinear` and GTSAM."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from blocks_of_poses import SIGMA, Helix, between, between_in_plane
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import sparselsq as sq
from sparselsq import graph

HELIX = Helix(12, 4)


def turned(q, v, target):
    return Rotation.from_quat(q).apply(v) - target


def quaternion_plus(q, steps):
    return (Rotation.from_quat(q) * Rotation.from_rotvec(steps)).as_quat()


def distance(first, second):
    """Between two arrays of poses."""
    turns = Rotation.from_quat(first[:, 3:]).inv() * Rotation.from_quat(second[:, 3:])
    return np.linalg.norm(np.append(first[:, :3] - second[:, :3], turns.as_rotvec()))


def skew(v):
    return np.cross(np.eye(3), v[:, None])


def test_a_linear_model_with_all_kinds_of_noise_and_of_fixing():
    rng = np.random.default_rng(0)
    start, (i, j) = rng.normal(size=(6, 2)), np.array([[0, 1, 2, 3, 4, 2, 3, 1], [1, 2, 3, 4, 0, 2, 1, 4]])
    measured, roots = rng.normal(size=(8, 2)), rng.normal(size=(8, 2, 2))
    cov, fixed = roots @ roots.mT + np.eye(2), np.zeros((6, 2), bool)
    fixed[0], fixed[2, 1] = True, True
    points, bias = graph.Variables(start, fixed=fixed), graph.Variables([0.0, 5.0])
    edges = graph.Residuals(lambda a, b, c: 2 * b - a + c[:, None] - measured, [points[i], points[j], bias[0]], cov=cov)
    exact = graph.Residuals(lambda a: a[:, 0] - 1, points[[3]], sigma=0, jac=lambda a: [[1.0, 0.0]])
    ignored = graph.Residuals(lambda a: a * [1, np.nan], [points[1:2]], sigma=[0.5, np.inf])
    fit = graph.solve([edges, exact, ignored])

    A = np.hstack([np.kron(2 * np.eye(5)[j] - np.eye(5)[i], np.eye(2)), np.ones((16, 1))])
    equality = np.eye(11)[[0, 1, 5, 6]], [*start[0], start[2, 1], 1]
    A, b, C = np.vstack([A, np.eye(11)[2]]), np.append(measured, 0), block_diag(*cov, 0.25)
    expected = sq.solve(A, b, cov=C, equality=equality)
    assert np.append(fit.values(points)[:5], fit.values(bias[0])) == pytest.approx(expected.x, abs=1e-10)
    assert (fit.cost, fit.dof) == (pytest.approx(expected.sum_of_squares / 2), expected.dof)
    blocks = sq.factorize(A, cov=C, equality=equality[0]).covariance_blocks(np.arange(10).reshape(5, 2))
    assert fit.covariances(points[:5]) == pytest.approx(blocks, abs=1e-9)
    assert fit.residuals(edges) == pytest.approx((A @ expected.x - b)[:16].reshape(8, 2))
    assert (fit.values(points)[fixed] == start[fixed]).all() and not fit.covariances(points)[fixed].any()
    assert (fit.values(points[5]) == start[5]).all() and (fit.covariances(points[5]) == np.diag([np.inf] * 2)).all()
    assert fit.values(bias).shape == (2,) and fit.covariances(bias).shape == (2, 1, 1)


@pytest.mark.parametrize("options", [{}, {"loss": "soft_l1", "f_scale": 0.05}, {"loss": "huber", "sigma": 0.05}])
def test_a_curve_whose_blocks_share_everything_is_that_of_solve_nonlinear(options):
    t = np.linspace(0, 4, 30)
    y = 2.5 * np.exp(-1.3 * t) + 0.05 * np.random.default_rng(0).standard_t(3, 30)
    parameters = graph.Variables([[1, 1]])
    curve = graph.Residuals(lambda p: p[:, 0] * np.exp(-p[:, 1] * t) - y, [parameters[0]], **options)
    fit, expected = graph.solve(curve), sq.solve_nonlinear(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1], **options)
    assert fit.values(parameters[0]) == pytest.approx(expected.x, rel=1e-9)
    assert fit.covariances(parameters[0]) == pytest.approx(expected.covariance(), rel=1e-6)
    assert fit.robust_weights(curve) == pytest.approx(expected.robust_weights)


@pytest.mark.parametrize(
    "manifold", ["so3", (quaternion_plus, 3), SimpleNamespace(plus=quaternion_plus, tangent_size=3)]
)
def test_rotations_end_half_a_turn_from_their_start(manifold):
    """Wahba's problem, whose minimum the SVD gives."""
    rng = np.random.default_rng(1)
    axes, which = Rotation.random(4, rng).apply([1, 0, 0]), np.repeat(np.arange(4), 5)
    v = rng.normal(size=(20, 3))
    target = Rotation.from_rotvec(axes * [[1], [3], [3.14], [np.pi]])[which].apply(v) + rng.normal(0, 0.01, (20, 3))
    q = graph.Variables(np.tile([0, 0, 0, 2 if manifold == "so3" else 1], (4, 1)), manifold)
    fit = graph.solve([graph.Residuals(turned, [q[which]], (v, target), sigma=0.01)])
    for k in range(4):
        best, arms = Rotation.align_vectors(target[which == k], v[which == k])[0], skew(v[which == k])
        assert (best.inv() * Rotation.from_quat(fit.values(q[k]))).magnitude() < 1e-11
        assert fit.covariances(q[k]) == pytest.approx(1e-4 * np.linalg.inv((arms.mT @ arms).sum(axis=0)), rel=1e-6)
    assert np.linalg.norm(fit.values(q), axis=1) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("jac", [None, lambda u: np.eye(3)])
def test_points_cross_a_sphere(jac):
    targets = np.array([[0, 0, -2], [1, 2, -3], [-1, 0.1, 0], [0, 0, 0.5]])
    u, sigma = graph.Variables([[0.1, 0, 1], [0, 0, 1], [1, 0, 0], [0.1, 0.2, -1]], "sphere"), np.array([1.0, 1, 1])
    fit = graph.solve([graph.Residuals(lambda u: u - targets, [u], sigma=sigma, jac=jac)])
    assert fit.values(u) == pytest.approx(targets / np.linalg.norm(targets, axis=1)[:, None], abs=1e-10)
    assert fit.covariances(u) == pytest.approx(np.tile(np.eye(2), (4, 1, 1)), abs=1e-8)


def test_a_start_at_the_far_pole_is_left():
    u = graph.Variables([[-1, 0]], "sphere")
    fit = graph.solve([graph.Residuals(lambda u: u - [1.2, 0], [u], jac=lambda u: np.eye(2))])
    assert fit.values(u[0]) == pytest.approx([1, 0], abs=1e-12)


def test_the_axes_of_a_sphere_are_the_documented_ones():
    target, sigma = np.array([2, -1, -2]) / 3, np.array([1.0, 2, 3])
    u = graph.Variables([[0, 0, 1]], "sphere")
    fit = graph.solve([graph.Residuals(lambda u: u - target, [u], sigma=sigma)])
    rows = Rotation.align_vectors([target], [[0, 0, 1]])[0].as_matrix()[:, :2] / sigma[:, None]
    assert fit.covariances(u[0]) == pytest.approx(np.linalg.inv(rows.T @ rows))


def test_angles_come_back_within_half_a_turn():
    angles = graph.Variables([3.0, 7.0, 3.0], "so2", fixed=[1], bounds=(None, [np.inf, np.inf, 3.5]))
    fit = graph.solve([graph.Residuals(lambda a: np.sin((a - 4) / 2), [angles])])
    assert fit.values(angles) == pytest.approx([4 - 2 * np.pi, 7, 3.5])


def test_no_call_leaves_the_bounds_or_moves_what_is_fixed():
    fixed = np.zeros((12, 7), bool)
    fixed[0], fixed[5, 2], fixed[6, 3:] = True, True, True
    upper = np.array([np.inf, 9.9, *[np.inf] * 5])
    poses = graph.Variables(HELIX.start, "se3", fixed, (-np.inf, upper))

    def watched(a, b):
        assert (b <= upper).all() and (b[fixed[HELIX.j]] == HELIX.start[HELIX.j][fixed[HELIX.j]]).all()
        return between(a, b, HELIX.measured)

    fit = graph.solve([graph.Residuals(watched, [poses[HELIX.i], poses[HELIX.j]], sigma=SIGMA)])
    variances, held = fit.covariances(poses).diagonal(axis1=1, axis2=2), fit.values(poses) == upper
    assert held.any() and ((variances < 1e-20) == (fixed | held)[:, :6]).all()


@pytest.mark.parametrize("plane", [True, False])
def test_poses_and_their_covariances_are_those_of_gtsam(plane):
    """Without noise, its measure of an edge has the same derivatives as ours. Its steps are in the axes of a pose."""
    gtsam, helix = pytest.importorskip("gtsam"), Helix(12, 5, noise=0)
    rng, i, j = np.random.default_rng(0), helix.i, helix.j
    if plane:
        truth, order = np.column_stack([helix.truth[:, :2], np.linspace(-3, 3, 12)]), [0, 1, 2]
        theirs = [gtsam.Pose2(*row) for row in truth]
        measured, kind = between_in_plane(truth[i], truth[j], np.zeros((len(i), 3))), "Pose2"
    else:
        truth, measured, order, kind = helix.truth, helix.measured, [3, 4, 5, 0, 1, 2], "Pose3"
        theirs = [gtsam.Pose3(gtsam.Rot3(Rotation.from_quat(row[3:]).as_matrix()), row[:3]) for row in truth]
    sigma = SIGMA[1:4] if plane else SIGMA
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(getattr(gtsam, f"NonlinearEquality{kind}")(0, theirs[0]))
    for a, b in zip(i, j, strict=True):
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigma[order])
        factors.add(getattr(gtsam, f"BetweenFactor{kind}")(a, b, theirs[a].between(theirs[b]), noise))
    for k, pose in enumerate(theirs):
        values.insert(k, pose)
    start = truth + rng.normal(0, 0.1, truth.shape) * (np.arange(12) > 0)[:, None]
    poses = graph.Variables(start, "se2" if plane else "se3", fixed=0)
    edges = graph.Residuals(between_in_plane if plane else between, [poses[i], poses[j]], (measured,), sigma=sigma)
    fit, marginals = graph.solve([edges]), gtsam.Marginals(factors, values)
    assert fit.values(poses) == pytest.approx(truth, abs=1e-11)
    for k in (3, 11):
        axes = block_diag(theirs[k].rotation().matrix(), np.eye(1 if plane else 3))
        expected = axes @ marginals.marginalCovariance(k)[order][:, order] @ axes.T
        assert fit.covariances(poses[k]) == pytest.approx(expected, rel=1e-6, abs=1e-10)


def test_a_planned_scene_has_its_covariances_without_a_step():
    """Its residuals are rounding errors, and so are some of its coordinates."""
    helix = Helix(11, 5, noise=0)
    near = helix.start + 0.01 * (np.arange(11) > 0)[:, None]
    planned, fitted = (graph.solve(helix.model(start)[1]).covariances("poses") for start in (helix.start, near))
    assert planned == pytest.approx(fitted, abs=1e-9)


def test_a_free_gauge_has_the_covariance_of_least_norm():
    places, (i, j) = np.random.default_rng(0).uniform(0, 10, (6, 2)), np.triu_indices(6, 1)
    lengths = np.linalg.norm(places[i] - places[j], axis=1) + 0.01 * np.sin(np.arange(15))
    points = graph.Variables(places, name="points")
    with pytest.warns(sq.RankWarning, match=r"do not determine points\[0, 1, 2, 3, 4, 5\]") as caught:
        group = graph.Residuals(lambda a, b: np.hypot(*(a - b).T) - lengths, [points[i], points[j]], sigma=0.01)
        fit = graph.solve([group])
    assert caught[0].filename == __file__ and caught[0].message.columns == {"points": list(range(6))}
    rays = fit.values(points)[i] - fit.values(points)[j]
    J = ((np.eye(6)[i] - np.eye(6)[j])[:, :, None] * (rays / np.hypot(*rays.T)[:, None])[:, None]).reshape(15, 12)
    expected = 1e-4 * np.linalg.pinv(J.T @ J, 1e-10).reshape(6, 2, 6, 2)[range(6), :, range(6)]
    assert fit.covariances("points") == pytest.approx(expected, rel=1e-6) and fit.dof == 6


def test_a_loss_acts_on_a_whole_block():
    targets = np.array([[0, 0], [0.1, 0], [0, 0.1], [30, 40]])
    centre = graph.Variables([[1, 1]])
    pulls = graph.Residuals(np.subtract, [centre[0]], (targets,), loss="huber", f_scale=2)
    fit = graph.solve([pulls])
    lengths = np.hypot(*fit.residuals(pulls).T)
    assert fit.robust_weights(pulls) == pytest.approx(np.minimum(1, 2 / lengths))
    assert fit.robust_weights(pulls) @ fit.residuals(pulls) == pytest.approx([0, 0], abs=1e-10)
    assert fit.cost == pytest.approx(lengths[:3] @ lengths[:3] / 2 + 2 * lengths[3] - 2)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, None])
def test_the_error_is_relative_to_the_scene_and_not_to_its_offset(rtol):
    poses, edges = HELIX.model()
    best, offset = graph.solve([edges]).values(poses), np.array([5e5, 6e6, 0, 0, 0, 0, 0])
    start = HELIX.start + offset
    start[1:, :3] += 3
    poses, edges = HELIX.model(start)
    fit, size = graph.solve([edges], rtol=rtol), np.sqrt(11 * (best[:, :3].var(axis=0).sum() + 3))
    error = distance(fit.values(poses) - offset, best) / size
    assert error <= 3 * fit.error_estimate and max(error, fit.error_estimate) <= (rtol or 1e-8)


def test_stiff_weights_and_a_mild_start_keep_their_chart():
    """These begin with a milder problem, whose end must be read in the chart of that end."""
    sigma = np.tile(SIGMA, (len(HELIX.i), 1))
    sigma[[2, 7]], results = 0, []
    for least in (0, 1e-11):
        poses, edges = HELIX.model(sigma=sigma + least)
        results.append(graph.solve([edges]).values(poses))
    assert distance(*results) < 1e-8


@pytest.mark.parametrize("by_stored", [False, True])
def test_derivatives_by_hand(by_stored):
    """A pose carries known points to measured ones. A prior has no jac, so that both kinds meet in one model."""
    rng, which = np.random.default_rng(0), np.repeat([0, 1], 4)
    v, target = rng.normal(size=(2, 8, 3))
    cov = np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2]])

    def jac(pose):
        shift, u, w = np.tile(np.eye(3), (8, 1, 1)), pose[:, 3:6], pose[:, 6, None, None]
        if not by_stored:
            return [np.dstack([shift, -Rotation.from_quat(pose[:, 3:]).as_matrix() @ skew(v)])]
        across = np.cross(u, v)
        return [np.dstack([shift, -2 * (w * skew(v) + skew(across) + skew(u) @ skew(v)), 2 * across])]

    poses = graph.Variables(HELIX.start[:2], "se3")
    prior = graph.Residuals(lambda pose: pose[:, :3], [poses[[0]]], sigma=3)
    carried = lambda pose: turned(pose[:, 3:], v, target) + pose[:, :3]  # noqa: E731
    for others in ([], [prior]):
        by_hand, plain = (
            graph.solve([graph.Residuals(carried, [poses[which]], cov=cov, jac=one), *others]) for one in (jac, None)
        )
        assert distance(by_hand.values(poses), plain.values(poses)) < 1e-9
        assert by_hand.covariances(poses) == pytest.approx(plain.covariances(poses), abs=1e-8)


def test_the_calls_do_not_grow_with_the_neighbours_of_a_variable():
    """Colouring the columns would take a call for each unknown, since all pairs meet."""
    (i, j), calls = np.triu_indices(60, 1), []
    heights = graph.Variables(np.zeros(60), fixed=[0])

    def rise(a, b):
        calls.append(1)
        return b - a - (j - i)

    assert graph.solve(graph.Residuals(rise, [heights[i], heights[j]])).values(heights) == pytest.approx(np.arange(60))
    assert len(calls) < 3 * 60


def test_inputs_stay_and_the_result_pickles_without_the_functions():
    def careless(a, b, measured):
        errors = between(a, b, measured)
        a[:], b[:] = np.nan, np.nan
        return errors

    start, seen = HELIX.start.copy(), []
    poses, edges = HELIX.model(start, fun=careless)
    fit = graph.solve([edges], rtol=1e-6, callback=lambda now: seen.append(now.values(poses)))
    assert (start == HELIX.start).all() and (seen[-1] == fit.values(poses)).all()
    costs = [((between(one[HELIX.i], one[HELIX.j], HELIX.measured) / SIGMA) ** 2).sum() / 2 for one in seen]
    assert costs[:2] == pytest.approx([step.cost for step in fit.history[:2]])
    other, other_poses = pickle.loads(pickle.dumps((fit, poses)))
    assert (other.values(other_poses) == fit.values("poses")).all() and other.cost == fit.cost
    assert other.covariances(poses) == pytest.approx(fit.covariances(poses))
    assert (other.residuals(edges) == fit.residuals("edges")).all()
    assert repr(other).startswith("<Fit of poses (12) to edges (19): cost ")


@pytest.mark.parametrize("fixed", [[0, 1], None])
def test_a_point_that_is_measured_once_has_an_infinite_variance(fixed):
    places, i, j = np.array([[0, 0], [10, 0], [5, 4], [3, 3.0]]), [0, 0, 1, 2], [1, 2, 2, 3]
    points, lengths = graph.Variables(places, fixed=fixed), np.hypot(*(places[i] - places[j]).T) + 0.01
    group = graph.Residuals(lambda a, b: np.hypot(*(a - b).T) - lengths, [points[i], points[j]], sigma=0.01)
    with pytest.warns(sq.RankWarning):
        blocks = graph.solve([group]).covariances(points)
    assert np.isfinite(blocks[:3]).all() and (blocks[3].diagonal() == np.inf).all()


def test_gravity_leaves_only_the_heading_open():
    attitude = graph.Variables([[0, 0, 0, 1]], "so3")
    with pytest.warns(sq.RankWarning, match="component 2"):
        fit = graph.solve([graph.Residuals(turned, [attitude], args=([0, 0, 1], [0, 0.6, 0.8]), sigma=0.01)])
    assert fit.covariances(attitude[0]).diagonal() == pytest.approx([1e-4, 1e-4, np.inf])
