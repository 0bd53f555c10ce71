"""One plane of electrodes, round a simulated chest and round real ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal
from support import FAST, outside, quietly

import eit3d

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")]

HEIGHT = 0.03
"""That of the simulated belt, which is not in the vessel's middle."""


@pytest.fixture(scope="module")
def belt(tmp_path_factory):
    path = tmp_path_factory.mktemp("belt") / "belt.toml"
    ring = f'ring = 16, z = {HEIGHT}, spacing = "even", radius = 0.008'
    path.write_text(
        f'shape = "elliptic-cylinder"\nunits = "m"\nradii = [0.16, 0.11]\nheight = 0.3\nelectrode = [{{{ring}}}]'
    )
    return eit3d.load_tank(path)


@pytest.fixture(scope="module")
def breath(belt):
    """After and before breathing in, with a lung in the middle of each half."""

    def chest(value):
        lungs = [eit3d.Inclusion(eit3d.Ellipsoid((x, 0, 2), (4.5, 6.5, 10)), value) for x in (-7, 7)]
        data = eit3d.forward(eit3d.Phantom(lungs, 0.4, units="cm"), tank=belt, protocol="adjacent", mesh_size=0.25)
        return eit3d.add_noise(data, snr=1e4, seed=round(100 * value))

    return chest(0.16), chest(0.2)


def plane_of(domain, height=0.0):
    x, y = np.meshgrid(*(np.linspace(-each, each, 60) for each in domain.half_widths[:2]))
    return np.stack([x, y, 0 * x + height], axis=-1)


def check_two_whole_lungs(result, height=0.0):
    """Each is one feature, unless it is much weaker than the other."""
    points, background = plane_of(result.domain, height), result.summary["background"]
    image, features = np.log(result.sample(points) / background), result.summary["features"]
    labels, count = ndimage.label(image < 0.4 * np.nanmin(image))
    assert np.nanmean(image) < 0 and count == 2
    peaks = np.sort(ndimage.minimum(image, labels, [1, 2]))
    assert np.log([each["contrast"] for each in features]) == pytest.approx(peaks[: len(features)], rel=0.1)
    assert len(features) == 2 or (len(features) == 1 and peaks[1] > 0.55 * peaks[0])
    assert all(np.isnan(each["position"][2]) for each in features)
    assert np.abs(np.log(result.conductivity / background)).max() < 1.05 * -np.nanmin(image)


@pytest.mark.parametrize("method", ["linear", "full"])
def test_the_features_and_the_picture_are_the_planes(belt, breath, method):
    result = quietly(breath[0], reference=breath[1], tank=belt, method=method, **FAST)
    check_two_whole_lungs(result, HEIGHT)
    places = sorted(each["position"][:2] for each in result.summary["features"])
    assert np.abs(np.subtract(places, [(-0.07, 0), (0.07, 0)])).max() < 0.015
    assert result.summary["plane_offset"] == pytest.approx(HEIGHT)

    wild = replace(result, conductivity=np.where(result.points[:, 2] < -0.1, 9, result.conductivity))
    (axes,) = (each for each in wild.plot().axes if each.images)
    assert axes.get_title() == "z = 3 cm" and axes.get_xlabel() == "x (cm)"
    assert axes.xaxis.get_major_formatter()(-0.08, 0) == "−8"
    assert axes.images[0].get_clim()[1] == pytest.approx(np.nanmax(np.abs(axes.images[0].get_array())), rel=0.05)


def test_the_curve_has_the_planes_mean(belt, breath, tmp_path):
    values = breath[1].values + (breath[0].values - breath[1].values) * np.linspace(0.2, 1, 5)
    series = eit3d.series(
        replace(breath[1], values=values), tmp_path, tank=belt, reference=breath[1], plots=False, **FAST
    )
    assert list(series.curve) == ["frame", "time", "mean_change", "rms_change", "unexplained", "plane_change"]
    means = np.nanmean(np.log(series.sample(plane_of(belt.vessel, HEIGHT)) / series.summary["background"]), axis=(1, 2))
    assert series.curve["plane_change"] == pytest.approx(means, rel=0.05) and (np.diff(means) < 0).all()


def test_a_body_of_another_shape_is_a_note_unless_the_image_fails(belt, breath):
    vessel = eit3d.EllipticCylinder((0, 0, 0), (0.11, 0.14), 0.3)
    centers = np.array([each.center for each in belt.electrodes]) * [11 / 16, 14 / 11, 1]
    options = {
        "tank": eit3d.Tank(vessel, [eit3d.Electrode(each, 0.008) for each in centers]),
        "method": "linear",
    } | FAST
    summary = quietly(breath[0], reference=breath[1], **options).summary
    assert "misses the reference" in str(summary["notes"]) and "misses" not in str(summary["warnings"])
    scrambled = replace(breath[1], values=breath[1].values * np.random.default_rng(0).normal(1, 0.01, (208, 1)))
    for data, reference in ((scrambled, breath[1]), (breath[0], None)):
        assert "check the tank's size" in str(quietly(data, reference=reference, **options).warnings)


def ends_of_the_breaths(name):
    """By the readings alone, which rise with the air."""
    data = eit3d.load_data(outside(f"lungs/{name}"))
    order = np.argsort(np.mean(data.values / data.values.mean(axis=1, keepdims=True), axis=0))
    ends = order[-len(order) // 10 :], order[: len(order) // 10]
    return [replace(data, values=data.values[:, each].mean(axis=1), times=None) for each in ends]


@pytest.mark.parametrize(("name", "tank"), [("P04P-1016.get", "neonate"), ("vivo150905_t1_001.get", "adult-one-ring")])
def test_tidal_images_have_whole_lungs(name, tank):
    data, reference = ends_of_the_breaths(name)
    result = quietly(data, reference=reference, tank=outside(f"lungs/{tank}.toml"), **FAST)
    check_two_whole_lungs(result)
    assert "size" not in str(result.warnings)


def test_a_held_breath():
    path = outside("lungs/landquart_data_2014.mat")
    data, reference = (eit3d.load_data(path, voltage_key="vv", frames=each) for each in ("185-200", "150-165"))
    options = {"tank": outside("lungs/landquart.toml"), "protocol": "skip-4"}
    check_two_whole_lungs(quietly(data, reference=reference, **options, **FAST))


def test_two_rings_show_two_lungs_in_space(tmp_path):
    files = outside("lungs/vivo150905_t2_001.get"), outside("lungs/adult-two-rings.toml")
    series = eit3d.series(files[0], tmp_path, tank=files[1], plots=False, **FAST)
    air = -series.curve["mean_change"]
    tops = signal.find_peaks(air, prominence=air.std())[0]
    assert np.median(np.diff(tops)) == pytest.approx(41, abs=1) and "plane_change" not in series.curve
    deepest = series.features["frame"] == air.argmax() + 1
    assert (
        sorted(np.sign(series.features["x"][deepest])) == [-1, 1] and (series.features["contrast"][deepest] < 1).all()
    )
    assert np.abs(series.features["z"][deepest]).max() < 0.06
