"""Adjustments against dense formulas, simulated truth, and planted faults."""

import networks
import numpy as np
import pytest
from scipy import linalg, optimize

from sparselsq import ConvergenceError, InputError
from sparselsq.geodesy import Network, NetworkError, NetworkWarning, adjust

GON = networks.GON


def positions(result):
    return result.points.coordinates[:, :2] @ [1, 1j]


def test_matches_a_general_nonlinear_solver():
    g = networks.grid(4)
    result, free = adjust(networks.network(g, a_priori=True)), np.setdiff1d(np.arange(16), g.corners)

    def misfit(p):
        z = g.z.copy()
        z[free] += p[:24:2] + 1j * p[1:24:2]
        turns = np.exp(1j * g.directions / GON)
        zero = np.angle((g.z[g.target] - g.z[g.station]) / turns)[np.searchsorted(g.station, g.station)]
        lines = z[g.target] - z[g.station]
        angles = GON * np.angle(lines / turns / np.exp(1j * (zero + p[24:][g.station] / 100)))
        return np.append(angles / 1e-3, (abs(lines) - g.distances)[g.measured] / 3e-3)

    fit = optimize.least_squares(misfit, np.zeros(40), "3-point", xtol=1e-14, ftol=1e-14)
    C = np.linalg.inv(fit.jac.T @ fit.jac)
    redundancy, table = 1 - np.einsum("ij,jk,ik->i", fit.jac, C, fit.jac), result.observations
    np.testing.assert_allclose(positions(result)[free], g.z[free] + fit.x[:24].view(complex), rtol=0, atol=1e-7)
    np.testing.assert_allclose(result.points.sigma[free, :2].ravel(), np.sqrt(C.diagonal()[:24]), rtol=1e-4)
    np.testing.assert_allclose(table.redundancy, redundancy, atol=1e-4)
    np.testing.assert_allclose(table.standardized, fit.fun / np.sqrt(redundancy), atol=1e-3)
    np.testing.assert_allclose(table.detectable, 4.1321 * table.sigma / np.sqrt(redundancy), rtol=1e-3)
    assert table.redundancy.sum() == pytest.approx(result.dof) == len(fit.fun) - 40
    difference = np.eye(40)[:2] - np.eye(40)[22:24]
    relative = result.relative_ellipses([(free[0], free[-1])])
    axes = np.sqrt(np.linalg.eigvalsh(difference @ C @ difference.T))
    assert [*relative.minor, *relative.major] == pytest.approx(axes, rel=1e-4)


def test_correlated_vectors_have_rigorous_statistics():
    rng, ends = np.random.default_rng(0), np.array([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 3)])
    truth, roots = rng.uniform(0, 1e3, (4, 3)), 3e-3 * rng.standard_normal((6, 3, 4))
    blocks = roots @ roots.transpose(0, 2, 1)
    values = truth[ends[:, 1]] - truth[ends[:, 0]] + 5e-3 * rng.standard_normal((6, 3))
    net = Network().add_points(0, *truth[0], fixed="xyz").add_points([1, 2, 3])
    table = adjust(net.add_vectors(*ends.T, values, cov=blocks)).observations
    incidence = np.eye(4)[ends[:, 1]] - np.eye(4)[ends[:, 0]]
    A, C = np.kron(incidence[:, 1:], np.eye(3)), linalg.block_diag(*blocks)
    P = np.linalg.inv(C)
    Q = C - A @ np.linalg.solve(A.T @ P @ A, A.T)
    v = -Q @ P @ (values - incidence @ truth).ravel()
    np.testing.assert_allclose(table.residual, v, atol=1e-10)
    np.testing.assert_allclose(table.redundancy, np.diag(Q @ P), atol=1e-8)
    np.testing.assert_allclose(table.standardized, P @ v / np.sqrt(np.diag(P @ Q @ P)), atol=1e-6)


def test_free_network_moves_least_and_has_the_residuals_of_any_datum():
    g = networks.grid(6)
    result = adjust(networks.network(g, free=True))
    moves = positions(result) - g.start
    assert result.defect == 3
    assert abs(moves.sum()) < 1e-8
    assert abs((moves * (positions(result) - g.start.mean()).conj()).imag.sum()) < 1e-4
    with pytest.warns(NetworkWarning, match="defect of 3"):
        g.corners = []
        other = adjust(networks.network(g, starts=False))
    np.testing.assert_allclose(other.observations.residual, result.observations.residual, atol=1e-8)


def test_start_values_are_found_between_distant_fixed_points():
    g = networks.grid(15)
    found, given = (positions(adjust(networks.network(g, starts=starts))) for starts in (False, True))
    np.testing.assert_allclose(found, given, rtol=0, atol=1e-6)


def test_spatial_polar_survey_with_instrument_heights():
    truth = np.array([[0, 0, 10], [80, 5, 12], [30, 40, 25.0], [-20, 30, 2]])
    lines = truth[1:] - truth[0] + [0, 0, 0.4 - 1.5]
    lengths, heights = np.linalg.norm(lines, axis=1), {"instrument_height": 1.5, "target_height": 0.4}
    net = Network(angle_unit="deg", axes="en").add_points([0, 1], *truth[:2].T, fixed="xyz").add_points([2, 3])
    net.add_directions(0, [1, 2, 3], np.degrees(np.arctan2(lines[:, 0], lines[:, 1])) + 17, sigma=1e-3)
    net.add_zenith_angles(0, [1, 2, 3], np.degrees(np.arccos(lines[:, 2] / lengths)), sigma=1e-3, **heights)
    net.add_slope_distances(0, [1, 2, 3], lengths, sigma=1e-3, ppm=2, **heights)
    result = adjust(net)
    np.testing.assert_allclose(result.points.coordinates, truth, atol=1e-8)
    np.testing.assert_allclose(result.observations.sigma[-3:], 1e-3 + 2e-6 * lengths)


def test_sights_are_reduced_to_one_vertical():
    radius, xyz = 6.38e6, np.array([[-2000, 0, 0], [1500, 900, 700], [500, -900, -300.0]])
    net = Network(angle_unit="rad", earth_radius=radius).add_points([0, 1, 2], *xyz.T, fixed="xyz")
    for station in range(3):
        up = xyz[station] + [0, 0, radius]
        up /= np.linalg.norm(up)
        north, targets = np.cross([0, 1, 0], up), [k for k in range(3) if k != station]
        x, y, z = np.array([north, np.cross(up, north), up]) @ (xyz[targets] - xyz[station]).T
        net.add_zenith_angles(station, targets, np.arctan2(np.hypot(x, y), z), sigma=1e-5)
        net.add_directions(station, targets, np.arctan2(y, x), sigma=1e-5)
    np.testing.assert_allclose(adjust(net).observations.residual, 0, atol=2e-7)  # unreduced, 3e-4


@pytest.mark.parametrize("free", [False, True])
def test_snooping_finds_planted_blunders(free):
    g = networks.grid(10, seed=3)
    g.directions[[40, 333]] += [0.02, -0.5]
    g.distances[np.flatnonzero(g.measured)[[17, 90]]] += [0.05, 2.0]
    planted = {40, 333, len(g.directions) + 17, len(g.directions) + 90}
    assert planted <= set(np.flatnonzero(adjust(networks.network(g, free)).observations.flagged))
    with pytest.warns(NetworkWarning, match="blunder"):
        result = adjust(networks.network(g, free), snooping=True)
    assert {item.observation for item in result.left_out} == planted
    assert result.global_test.passed
    assert np.nansum(result.observations.redundancy) == pytest.approx(result.dof)


def test_variance_components_recover_the_true_sigmas():
    result = adjust(networks.network(networks.grid(25), scale=1 / 3), variance_components=True)
    components = [result.groups[name].variance_component for name in ("direction", "distance")]
    assert components == pytest.approx([1, 9], rel=0.15)
    assert result.variance_factor == pytest.approx(1, abs=2e-3)


def test_exact_observation_holds():
    g = networks.grid(4)
    length = abs(g.z[5] - g.z[10]) + 0.01
    net = networks.network(g).add_distances(5, 10, length, sigma=0)
    z = positions(adjust(net))
    assert abs(z[5] - z[10]) == pytest.approx(length, abs=1e-9)
    with pytest.raises(NetworkError, match="distance from 5 to 10"):
        adjust(net.add_distances(5, 10, length + 0.01, sigma=0))


def test_weighted_datum():
    net = Network(a_priori=True).add_points(["A", "B"]).add_coordinates(["A", "B"], [10, 12], "z", sigma=0.01)
    result = adjust(net.add_height_differences("A", "B", 2.03, sigma=0.01))
    np.testing.assert_allclose(result.points.coordinates[:, 2], [9.99, 12.01])
    np.testing.assert_allclose(result.points.sigma[:, 2], 0.01 * np.sqrt(2 / 3))


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(
    ("lines", "reason"),
    [([(3, "P")], "determine"), ([("P", "Q")], "determine"), ([(3, "P"), ("P", "Q"), ("Q", 7)], "determine")],
)
def test_loose_points_are_named_and_left_out(free, lines, reason):
    g = networks.grid(5)
    net, places = networks.network(g, free), {"P": -150 + 310j, "Q": -90 + 480j, 3: g.z[3], 7: g.z[7]}
    net.add_points(["P", "Q"], [-150, -90], [310, 480])
    for station, target in lines:
        net.add_distances(station, target, abs(places[station] - places[target]), sigma=0.003)
    with pytest.warns(NetworkWarning):
        result = adjust(net)
    assert {item.point for item in result.left_out} == {"P", "Q", None}
    assert any(item.point == "P" and reason in item.reason for item in result.left_out)
    np.testing.assert_allclose(positions(result), positions(adjust(networks.network(g, free))), rtol=0, atol=1e-6)


def test_disconnected_part():
    net = Network().add_points("A", z=0, fixed="z").add_points(["B", "C", "D"], z=1)
    with pytest.warns(NetworkWarning):
        result = adjust(net.add_height_differences(["A", "C"], ["B", "D"], [1, 2], sigma=0.01))
    assert [item.point for item in result.left_out if "not connected" in item.reason] == ["C", "D"]


def test_undeclared_and_coincident_points():
    g = networks.grid(3)
    with pytest.warns(NetworkWarning, match="Typo is not declared"):
        assert not adjust(networks.network(g).add_distances(4, "Typo", 50, sigma=0.01)).observations.used[-1]
    net = networks.network(g).add_points("Twin", g.z[0].real, g.z[0].imag).add_distances(0, "Twin", 5, sigma=0.01)
    with pytest.raises(NetworkError, match="coincide") as caught:
        adjust(net)
    assert caught.value.points == ["0", "Twin"]


def test_no_convergence_is_said():
    g = networks.grid(4)
    g.start[5] += 30
    with pytest.raises(ConvergenceError, match="point 5"):
        adjust(networks.network(g), max_iterations=1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda net: net.add_distances("A", "B", 5, sigma=-1), "'A' to 'B'.*sigma"),
        (lambda net: net.add_distances("A", "A", 5, sigma=1), "same point"),
        (lambda net: net.add_distances("A", "B", np.nan, sigma=1), "not finite"),
        (lambda net: net.add_distances("A", ["B", "C"], [5, 6], cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda net: net.add_azimuths("A", "B", 5, sigma=1), "angle_unit"),
        (lambda net: net.add_points(["A", "A"]), "twice"),
        (lambda net: net.add_points("A", fixed="xy"), "lacks"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InputError, match=words):
        call(Network())


def test_three_sigmas_for_three_vectors_are_ambiguous():
    with pytest.raises(InputError, match="by row or by component"):
        Network().add_vectors("A", ["B", "C", "D"], np.eye(3), sigma=[1, 2, 3])
    network = Network().add_points("A", 0, 0, 0, fixed="xyz").add_points(["B", "C", "D"])
    points = adjust(network.add_vectors("A", ["B", "C", "D"], np.eye(3), sigma=[[1, 2, 3]])).points
    np.testing.assert_allclose(points.sigma[1:], [[1, 2, 3]] * 3)
