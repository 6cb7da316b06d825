"""Reliability, loops, designs, and what the report says."""

import re

import networks
import numpy as np
import pytest

import sparselsq as sq
from sparselsq import geodesy
from sparselsq.cli import main
from sparselsq.geodesy.report import sheets

pytestmark = pytest.mark.filterwarnings("ignore::sparselsq.geodesy.NetworkWarning")


def test_a_blunder_of_the_detectable_size_has_the_stated_effect():
    g = networks.grid(4)
    before = geodesy.adjust(networks.network(g, a_priori=True))
    g.directions[20] += before.observations.detectable[20]
    after = geodesy.adjust(networks.network(g, a_priori=True))
    old, new = before.observations, after.observations
    assert new.blunder[20] - old.blunder[20] == pytest.approx(old.detectable[20], rel=1e-3)
    assert np.linalg.norm((new.adjusted - old.adjusted) / old.sigma) == pytest.approx(old.external[20], rel=1e-3)
    assert (
        np.nanmax(abs(after.points.coordinates - before.points.coordinates)[5] / before.points.sigma[5])
        < old.external[20]
    )


def test_the_ellipses_of_95_percent():
    result = geodesy.adjust(networks.network(g := networks.grid(3)))
    assert result.ellipse_scale_95**2 == pytest.approx(result.dof * (0.05 ** (-2 / result.dof) - 1))
    assert geodesy.adjust(networks.network(g, a_priori=True)).ellipse_scale_95 == pytest.approx(2.4477, abs=1e-4)


def test_orientations_and_shifts():
    g = networks.grid(4)
    result, first = geodesy.adjust(networks.network(g)), np.searchsorted(g.station, np.arange(16))
    z = result.points.coordinates[:, :2] @ [1, 1j]
    zeros = networks.GON * np.angle(z[g.target] - z[g.station]) - result.observations.adjusted[: len(g.station)]
    np.testing.assert_allclose(result.orientations.value, zeros[first] % 400, atol=1e-8)
    assert result.points.shift[5, :2] @ [1, 1j] == pytest.approx(z[5] - g.start[5])


def test_traverse_loops_show_a_blunder():
    g = networks.grid(6)
    loops = geodesy.adjust(networks.network(g)).loops
    ratios = [loop.misclosure / loop.sigma for loop in loops if loop.kind == "angle"]
    assert len(ratios) == len(g.station) // 2 - 35 and 0.7 < np.std(ratios) < 1.3
    square = geodesy.Network(angle_unit="deg").add_points([0, 1], [0, 100], 0, fixed="xy").add_points([2, 3])
    square.add_angles([0, 1, 2, 3], [3, 0, 1, 2], [1, 2, 3, 0], [270] * 4, sigma=1e-3)
    square.add_distances([0, 1, 2, 3], [1, 2, 3, 0], [100, 50, 100.03, 50], sigma=0.01)
    assert {loop.kind: abs(loop.misclosure) for loop in geodesy.adjust(square).loops} == pytest.approx(
        {"angle": 0, "position": 0.03}, abs=1e-9
    )


def test_a_design_foretells_the_adjustment(tmp_path, capsys):
    z, rows = networks.field_survey(0, 7)
    new = "".join(f"P{k},{z[k].real:.1f},{z[k].imag:.1f},\n" for k in range(3, 7))
    text = "scale,apriori\nsigma_distance,1mm+4ppm\n" + networks.tables(z[:3], rows).replace(
        "kind,", new + "kind,"
    ).replace("m,2\n", "m,\n")
    (tmp_path / "real.csv").write_text(text)
    (tmp_path / "plan.csv").write_text(re.sub(r"\d+\.\d{7}", "", text))
    real, network = (
        geodesy.adjust(geodesy.read(tmp_path / "real.csv")),
        geodesy.read(tmp_path / "plan.csv", design=True),
    )
    plan = geodesy.adjust(network, design=True)
    np.testing.assert_allclose(plan.points.ellipses.major, real.points.ellipses.major, rtol=1e-3)
    for name in ("redundancy", "detectable", "external"):
        np.testing.assert_allclose(getattr(plan.observations, name), getattr(real.observations, name), rtol=5e-3)
    assert plan.global_test is None and plan.dof == real.dof
    with pytest.raises(sq.InputError, match="design=True"):
        geodesy.adjust(network)
    assert main(["adjust", f"{tmp_path}/plan.csv", "--design", "--html", f"{tmp_path}/plan.html"]) == 0
    assert "This is a design" in capsys.readouterr().out
    (tmp_path / "plan.csv").write_text(text.replace(new, ""))
    assert main(["adjust", f"{tmp_path}/plan.csv", "--design"]) == 1 and "P3" in capsys.readouterr().err


def test_the_report_states_the_job_in_the_users_words(tmp_path, capsys):
    (tmp_path / "site.csv").write_text(
        "Point,Easting,Northing,Fixed\nA,0,0,xy\nB,100,0,xy\nkind,station,target,value,unit,sigma\n"
        "azimuth,A,@DATA@,N45-00-00E,,5\n"
        "direction,B,A,10.3000,dms,5\ndirection,B,@DATA@,100.3000,dms,5\ndistance,B,@DATA@,328.084,ft,2\n"
    )
    assert main(["adjust", f"{tmp_path}/site.csv", "--set", "centring=1", "--html", f"{tmp_path}/site.html"]) == 0
    page, printed = (tmp_path / "site.html").read_text(), capsys.readouterr().out
    words = "site.csv", sq.__version__, "x is Northing and y is Easting", "positions of A, B fixed", "centring 1 mm"
    for text in (
        *words,
        "N 45°00′00.00″ E",
        "100.300000",
        "328.0840 ft",
        "Relative ellipses",
        "Orientations",
        ">@DATA@<",
    ):
        assert text in page
    assert page.index('id="verdict"') < page.index("<dl>") and "x is Northing" in printed


def test_only_thin_networks_get_detail_sheets():
    along = np.linspace(0, 5000, 400)
    railway = along + 300j * np.sin(along / 1500) + 10j * (np.arange(400) % 2)
    strips = sheets.strips(railway, 50.0)
    assert len(strips) == 10 and max(strip["width"] for strip in strips) < 40
    assert sheets.strips(networks.grid(40).z, 100.0) == []
