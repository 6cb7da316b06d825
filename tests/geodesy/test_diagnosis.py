"""Planted mistakes: each is named, and no good observation is blamed for it."""

import networks
import numpy as np
import pytest

from sparselsq import ConvergenceError, geodesy

pytestmark = pytest.mark.filterwarnings("ignore::sparselsq.geodesy.NetworkWarning")
SURVEYS = [(0, 7, 3), (1, 12, 4), (2, 30, 5)]


@pytest.fixture
def adjusted(tmp_path):
    def run(control, rows, unit="gon", above="", **options):
        (tmp_path / "job.csv").write_text(networks.tables(control, rows, unit, above))
        return geodesy.adjust(geodesy.read(tmp_path / "job.csv"), **{"snooping": True} | options)

    return run


def changed(rows, kind, change):
    return [[*row[:3], change(row[3]) if row[0] == kind else row[3]] for row in rows]


def packed(gon):
    minutes, seconds = divmod(round(gon * 3240, 2), 60)
    return minutes // 60 + minutes % 60 / 100 + seconds / 1e4


def error(result, truth):
    order = [int(name[1:]) for name in result.points.ids]
    return abs(result.points.coordinates[:, :2] @ [1, 1j] - truth[order]).max()


def rows_left_out(result):
    return {item.observation for item in result.left_out}


MISTAKES = {
    "mirrored": (lambda c, rows: (1j * c.conj(), rows), "axes", "axes,en"),
    "counterclockwise": (
        lambda c, rows: (c, changed(rows, "direction", lambda v: 400 - v)),
        "axes",
        "angles,counterclockwise",
    ),
    "degrees": (lambda c, rows: (c, changed(rows, "direction", lambda v: 0.9 * v)), "angle_unit", "like degrees"),
    "gon": (lambda c, rows: (c, rows, "deg"), "angle_unit", "like gon"),
    "DD.MMSS": (lambda c, rows: (c, changed(rows, "direction", packed), "deg"), "angle_unit", "DD.MMSS"),
    "feet": (
        lambda c, rows: (c, changed(rows, "distance", lambda v: v / 0.3048)),
        "length_unit",
        "distances look like feet",
    ),
    "grid": (lambda c, rows: (c, changed(rows, "distance", lambda v: v / 0.9996)), "scale", "scale_factor,0.999"),
    "slight scale": (lambda c, rows: (c, changed(rows, "distance", lambda v: v * (1 - 4e-5))), "scale", "shorter"),
    "moved": (lambda c, rows: (c + 0.08 * (np.arange(len(c)) == 1), rows), "control", "point P1 has moved"),
    "mistyped": (lambda c, rows: (c + 300j * (np.arange(len(c)) == 2), rows), "control", "point P2 has moved"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize(("seed", "count", "control"), SURVEYS)
def test_a_common_cause_is_named_and_nothing_is_left_out(adjusted, mistake, seed, count, control):
    (z, rows), (make, kind, words) = networks.field_survey(seed, count, control), MISTAKES[mistake]
    try:
        result = adjusted(*make(z[:control], rows))
    except (geodesy.NetworkError, ConvergenceError) as refusal:
        assert words in str(refusal)
    else:
        assert result.findings[0].kind == kind and words in result.verdict and result.verdict.startswith("Do not use")
        assert not result.global_test.passed and not rows_left_out(result)


@pytest.mark.parametrize(("seed", "count", "control"), SURVEYS)
def test_the_remedies_work(adjusted, seed, count, control):
    z, rows = networks.field_survey(seed, count, control)
    assert error(adjusted(1j * z[:control].conj(), rows, above="axes,en\n"), 1j * z.conj()) < 0.01
    assert error(adjusted(z[:control], changed(rows, "direction", packed), "dms"), z) < 0.01
    longer = changed(rows, "distance", lambda v: v / 0.9996)
    assert error(adjusted(z[:control], longer, above="scale_factor,0.9996\n"), z) < 0.01
    estimated = adjusted(z[:control], longer, above="scale_factor,estimate\n")
    (value, sigma), plain = estimated.parameters["scale_factor"], adjusted(z[:control], rows)
    assert abs(value - 0.9996) < 4 * sigma < 2e-5 and estimated.dof == plain.dof - 1


@pytest.mark.parametrize("options", [{}, {"snooping": False, "robust": True}])
@pytest.mark.parametrize(("seed", "count", "control"), SURVEYS)
def test_only_the_blunders_go(adjusted, seed, count, control, options):
    z, rows = networks.field_survey(seed, count, control)
    planted = np.random.default_rng(seed).choice(len(rows), 3, replace=False)
    for row, (angle, length) in zip(planted, [(200, 1000), (0.02, 0.05), (1, 0.9)], strict=True):
        rows[row][3] += angle if rows[row][0] == "direction" else length
    result = adjusted(z[:control], rows, **options)
    assert rows_left_out(result) == {*planted} and not result.findings and error(result, z) < 0.01


@pytest.mark.parametrize(("seed", "count", "control"), SURVEYS)
def test_a_wrong_target(adjusted, seed, count, control):
    z, rows = networks.field_survey(seed, count, control)
    station, right = rows[10][1:3]
    wrong = next(point for point in range(count - 1, 0, -1) if point not in (station, right))
    rows[10][2] = rows[11][2] = wrong
    result = adjusted(z[:control], rows, snooping=False)
    assert rows_left_out(result) == {10, 11} and result.findings[0].points == (f"P{wrong}", f"P{right}")


def test_a_wrong_station(adjusted):
    z, rows = networks.field_survey(3, 14, 4)
    far = int(abs(z - z[6]).argmax())
    result = adjusted(z[:4], [[kind, far if a == 6 else a, b, value] for kind, a, b, value in rows])
    assert result.findings[0].points == (f"P{far}", "P6") and error(result, z) < 0.01


def test_a_mistyped_name_that_makes_a_new_point(adjusted):
    z, rows = networks.field_survey(0, 7, 3)
    right, rows[10][2], rows[11][2] = rows[10][2], 77, 77
    assert {*adjusted(z[:3], rows).findings[0].points} == {f"P{right}", "P77"}


@pytest.mark.parametrize("options", [{}, {"snooping": False, "robust": True}])
def test_sigmas_that_are_far_too_small_do_not_thin_out_the_survey(adjusted, options):
    (z, rows), rng = networks.field_survey(0, 12, 4), np.random.default_rng(0)
    rows = [[*row[:3], row[3] + rng.normal(0, 5e-3 if row[0] == "direction" else 0.02)] for row in rows]
    result = adjusted(z[:4], rows, **options)
    assert [finding.kind for finding in result.findings] == ["too_many"] and not result.left_out
    rescaled = adjusted(z[:4], rows, variance_components=True, **options)
    assert rescaled.global_test.passed and not rescaled.findings and not rescaled.left_out


def test_clean_surveys_raise_no_alarm(adjusted):
    results = [adjusted(z[:4], rows) for z, rows in (networks.field_survey(seed, 10, 4) for seed in range(20))]
    assert not any(result.findings for result in results) and sum(len(result.left_out) for result in results) <= 3


def levelling(rises, sigma=0.001):
    names = [f"H{k}" for k in range(len(rises) + 1)]
    network = geodesy.Network().add_points([names[0], names[-1]], z=[0, 6], fixed="z").add_points(names[1:-1])
    return network.add_height_differences(names[:-1], names[1:], rises, sigma=sigma)


def test_a_blunder_that_cannot_be_located():
    alone = geodesy.adjust(levelling([1, 2.05, 3]), snooping=True)
    assert not alone.left_out and "failed" in alone.verdict
    doubled = geodesy.adjust(levelling([1, 2.05, 3]).add_height_differences("H0", "H1", 1, sigma=0.001), snooping=True)
    assert doubled.findings[0].kind == "inseparable" and {*doubled.findings[0].observations} == {1, 2}
    assert not doubled.left_out and not doubled.global_test.passed


def traverse(bend=40.0):
    """Six legs from A to B, with a backsight at each end: the true places, the angles in degrees, and the legs."""
    z = np.cumsum(120 * np.exp(1j * np.radians(bend * np.array([0, 0.2, 1, -0.5, 0.7, 1.5, 0.1, -0.8, 0.3]))))
    return z, np.degrees(np.angle((z[2:] - z[1:-1]) / (z[:-2] - z[1:-1]))) % 360, abs(np.diff(z[1:-1]))


def traversed(z, angles, legs):
    names, held = np.arange(9), [0, 1, 7, 8]
    network = (
        geodesy.Network(angle_unit="deg")
        .add_points(held, z[held].real, z[held].imag, fixed="xy")
        .add_points(names[2:7])
    )
    network.add_angles(names[1:-1], names[:-2], names[2:], angles, sigma=5e-4)
    return geodesy.adjust(network.add_distances(names[1:-2], names[2:-1], legs, sigma=0.002), snooping=True)


@pytest.mark.parametrize("corner", range(7))
def test_a_gross_angle_in_a_traverse(corner):
    z, angles, legs = traverse()
    angles[corner] += 90
    assert rows_left_out(traversed(z, angles, legs)) == {corner}


@pytest.mark.parametrize("size", [0.1, 100])
def test_the_legs_of_a_straight_traverse_cannot_be_told_apart(size):
    z, angles, legs = traverse(0)
    legs[1] += size
    result = traversed(z, angles, legs)
    assert not result.left_out and result.verdict.startswith("Do not use") and not result.global_test.passed


def test_scale_and_constant_errors_are_not_blamed_on_one_leg(adjusted):
    z, angles, legs = traverse()
    assert not traversed(z, angles, legs * 1.0004).left_out
    z, rows = networks.field_survey(1, 12, 4)
    assert "prism constant" in adjusted(z[:4], changed(rows, "distance", lambda v: v + 0.034)).verdict


@pytest.mark.parametrize(("factor", "words"), [(-1, "wrong sign"), (1 / 0.3048, "look like feet")])
def test_misread_height_differences(factor, words):
    heights, (a, b) = np.array([10, 25, 17, 12, 21.0]), np.transpose([(0, 3), (3, 1), (1, 4), (4, 2), (2, 3), (0, 4)])
    network = geodesy.Network().add_points([0, 1, 2], z=heights[:3], fixed="z").add_points([3, 4])
    assert (
        words
        in geodesy.adjust(network.add_height_differences(a, b, factor * (heights[b] - heights[a]), sigma=0.001)).verdict
    )


def test_verdicts():
    pessimistic = geodesy.adjust(levelling([1, 2.00001, 3], 0.01))
    assert (
        not pessimistic.global_test.passed
        and "pessimistic" in pessimistic.verdict
        and "fail" not in pessimistic.verdict
    )
    thinned = geodesy.adjust(levelling([1, 2.001, 3]).add_height_differences("H1", ["a", "b"], [1, 2], sigma=0.001))
    assert thinned.global_test.passed and thinned.verdict.startswith("The result is incomplete: 2 of 5")


def trigonometric_heights(**options):
    """Sights over a sphere, bent by a refraction of 0.2."""
    xyz, radius = np.array([[0, 0, 100], [2500, 300, 180], [900, 2200, 140], [1300, 900, 260.0]]), 6_371_000
    network = geodesy.Network(angle_unit="rad", **options).add_points([0, 1, 2], *xyz[:3].T, fixed="xyz")
    network.add_points(3, *xyz[3, :2], fixed="xy")
    for a, b in np.argwhere(~np.eye(4, dtype=bool)):
        arc, near, far = np.hypot(*(xyz[a] - xyz[b])[:2]) / (radius + 170), radius + xyz[a, 2], radius + xyz[b, 2]
        network.add_zenith_angles(a, b, np.arctan2(far * np.sin(arc), far * np.cos(arc) - near) - 0.1 * arc, sigma=5e-6)
    return geodesy.adjust(network, snooping=True)


def test_curvature_and_refraction():
    neglected = trigonometric_heights()
    assert "refraction,0.20" in neglected.verdict and not neglected.left_out
    assert trigonometric_heights(refraction=0.2).points.coordinates[3, 2] == pytest.approx(260, abs=2e-3)
    assert trigonometric_heights(refraction="estimate").parameters["refraction"][0] == pytest.approx(0.2, abs=2e-3)


def test_a_scale_that_cannot_be_estimated(adjusted):
    with pytest.raises(geodesy.NetworkError, match="two fixed points"):
        adjusted([], networks.field_survey(0, 7)[1], above="scale_factor,estimate\n")
