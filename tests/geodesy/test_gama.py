"""Every public network against the result of GNU Gama."""

import os
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest

from sparselsq import geodesy

FOLDER = Path(os.environ.get("SPARSELSQ_TEST_DATA", "none")) / "gama"
NAMES = sorted(str(path.relative_to(FOLDER).with_suffix("")) for path in FOLDER.glob("**/*.gkf"))

# Gama negates y but not the covariances of its vectors: 13.492967 instead of this, and 0.04 mm.
WRONG_SIGN = {"krumm/3D/Ghilani_GNSS_Baselines": 13.514474}


def reference(name):
    path = next(path for suffix in ("gama233.xml", "xml") if (path := FOLDER / f"{name}.{suffix}").exists())
    root = ET.parse(path).getroot()
    band, entries = int(root.findtext(".//{*}band")), [float(entry.text) for entry in root.iterfind(".//{*}flt")]
    size = int(root.findtext(".//{*}dim"))
    lengths = np.minimum(band + 1, size - np.arange(size))
    sigmas = iter(1e-3 * np.sqrt(np.array(entries)[np.cumsum(lengths) - lengths]))
    coordinates = [
        (point.findtext("{*}id").strip(), "xyz".index(child.tag[-1].lower()), float(child.text), next(sigmas))
        for point in root.iterfind(".//{*}adjusted/{*}point")
        for child in point[1:]
    ]
    return root, coordinates


@pytest.mark.filterwarnings("ignore::sparselsq.geodesy.NetworkWarning")
@pytest.mark.parametrize("name", NAMES or ["none"])
def test_network(shared_data, name):
    result, (root, coordinates) = geodesy.adjust(geodesy.read_gama(FOLDER / f"{name}.gkf")), reference(name)

    def figure(tag):
        return float(root.findtext(f".//{{*}}{tag}"))

    assert (result.dof, result.defect) == (figure("degrees-of-freedom"), figure("defect"))
    assert result.observations.used.sum() == figure("equations")
    assert np.nansum(result.observations.redundancy) == pytest.approx(result.dof, abs=1e-4)
    squares = figure("sum-of-squares") / figure("apriori") ** 2
    assert result.sum_of_squares == pytest.approx(WRONG_SIGN.get(name, squares), rel=1e-3, abs=1e-7)
    ids, axes, values, sigmas = zip(*coordinates, strict=True)
    places = [result.points.ids.index(point) for point in ids], axes
    assert (~result.points.fixed & ~np.isnan(result.points.sigma)).sum() == len(ids)
    np.testing.assert_allclose(result.points.coordinates[places], values, rtol=0, atol=5e-5)
    if result.dof or root.findtext(".//{*}used").strip() == "apriori":  # otherwise Gama scales its precisions by 0
        np.testing.assert_allclose(result.points.sigma[places], sigmas, rtol=1e-3, atol=1e-8)
        for ellipse in root.iterfind(".//{*}ellipse"):
            at, ours = result.points.ids.index(ellipse.findtext("{*}id").strip()), result.points.ellipses
            major, minor, alpha = (float(ellipse.findtext(f"{{*}}{tag}")) for tag in ("major", "minor", "alpha"))
            bearing = ours.bearing[at] * np.pi / {"gon": 200, "deg": 180}[result.angle_unit]
            assert (1e3 * ours.major[at], 1e3 * ours.minor[at]) == pytest.approx((major, minor), rel=1e-3, abs=1e-4)
            assert abs(np.sin(bearing - alpha)) * (major - minor) <= 1e-3 * major
