from dataclasses import replace

import numpy as np
import pytest
from support import ball, cli, outside, run_here

import eit3d
from eit3d import ElectrodeData
from eit3d.runtime.cache import cache_directory

pytestmark = pytest.mark.slow

OPTIONS = {"image_mesh_size": 0.12, "directions": 1}
CENTER = np.array([3.0, -2.0, 1.5])


@pytest.fixture(scope="module")
def recordings(tank_file):
    """The empty tank, a conductive sphere and a resistive one."""
    spheres = [ball(CENTER, 2, value, background=0.2, units="cm") for value in (1.0, 0.04)]
    return [eit3d.forward(each, tank=tank_file) for each in ("homogeneous", *spheres)]


def recorded(data, seed, frames=20, patterns=None):
    """As an instrument would give it: other patterns, another ground, and frames with an SNR of 60 dB."""
    random = np.random.default_rng(seed)
    currents = data.currents if patterns is None else patterns
    voltages = (data.resistance() @ currents)[..., None]
    voltages = voltages + 1e-3 * voltages.std() * random.normal(size=(*currents.shape, frames))
    return ElectrodeData(currents, voltages - voltages[0])


def miss(result, center):
    """The distance in centimetres from the middle of the image's strongest plateau."""
    change = np.abs(np.log(result.conductivity / result.summary["background"]))
    return np.linalg.norm(100 * result.points[change > 0.8 * change.max()].mean(axis=0) - center)


@pytest.mark.parametrize(("index", "method"), [(1, "full"), (2, "full"), (1, "exp"), (2, "calderon")])
def test_difference_images(recordings, tank_file, index, method):
    adjacent = 1e-3 * (np.eye(18) - (1 + 1e-7) * np.roll(np.eye(18), 1, axis=0))  # redundant, and rounded
    data, reference = recorded(recordings[index], 1, patterns=adjacent), recorded(recordings[0], 2)
    result = eit3d.reconstruct(data, reference=reference, tank=tank_file, method=method, **OPTIONS)
    (feature,) = result.summary["features"]
    assert miss(result, CENTER) < 1.5 and np.linalg.norm(100 * np.array(feature["position"]) - CENTER) < 1.5
    assert (feature["contrast"] > 1.3) if index == 1 else (feature["contrast"] < 0.8)
    assert 0.03 < feature["diameter"] < 0.08
    assert np.median(result.conductivity) == pytest.approx(0.2, rel=0.05)


def test_an_absolute_image_fits_background_and_contact(recordings, tank_file):
    unknown = replace(eit3d.load_tank(tank_file), background=None, contact_impedance=None)
    result = eit3d.reconstruct(recorded(recordings[1], 3), tank=unknown, **OPTIONS)
    assert miss(result, CENTER) < 2
    assert result.summary["background"] == pytest.approx(0.2, rel=0.03)
    assert result.summary["contact_impedance"] == pytest.approx(0.005, rel=0.3)


def test_warmer_water_and_a_worse_contact_are_no_features(recordings, tank_file):
    empty = recordings[0]
    resistance = empty.resistance() / 1.03 + np.diag(0.3 * (np.arange(18) == 4))
    drifted = ElectrodeData(empty.currents, resistance @ empty.currents)
    result = eit3d.reconstruct(recorded(drifted, 4), reference=recorded(empty, 5), tank=tank_file, **OPTIONS)
    assert result.summary["features"] == [] and result.summary["liquid_factor"] == pytest.approx(1.03, abs=0.003)


def test_the_scatter_of_frames_gives_the_noise(recordings):
    data = recorded(recordings[0], 6, frames=100)
    assert data.voltage_noise().mean() == pytest.approx(1e-3 * recordings[0].voltages.std() / 10, rel=0.1)


def test_a_bad_electrode_is_named(recordings, tank_file):
    data = recordings[1]
    gains = 1 + 0.3 * (np.arange(18) == 6)[:, None, None]
    with pytest.warns(eit3d.Eit3dWarning) as caught:
        eit3d.reconstruct(replace(data, voltages=gains * data.voltages), tank=tank_file, truncation=4, **OPTIONS)
    assert "at electrode 7" in str(caught[0].message)


def test_unusable_measurements_are_refused(recordings, tank_file, small):
    data = recordings[0]
    spoilt = np.where(np.arange(17)[:, None] == 3, np.nan, data.voltages)
    for attempt, message in [
        (lambda: ElectrodeData(data.currents[:, :9], data.voltages[:, :9]), "rank 9, but 18 electrodes need 17"),
        (lambda: ElectrodeData(data.currents, spoilt), r"NaN.*first at \(1, 4, 1\)"),
        (lambda: ElectrodeData(data.currents.T, data.voltages[..., 0].T), "do not sum to zero"),
        (lambda: ElectrodeData(1j * data.currents, data.voltages), "currents are complex"),
        (lambda: eit3d.reconstruct(data, tank="ball-32"), "18 electrodes, but the tank has 32"),
        (lambda: eit3d.reconstruct(replace(data, currents=-data.currents), tank=tank_file), "oppose the currents"),
        (lambda: eit3d.reconstruct(data), "needs the `tank`"),
        (lambda: eit3d.reconstruct(small, tank=tank_file), "goes with electrode data"),
    ]:
        with pytest.raises(eit3d.InputError, match=message):
            attempt()


def test_two_ranks_in_a_tank(tank_file, tmp_path):
    (tmp_path / "p.toml").write_text('[[inclusion]]\nshape="ball"\ncenter=[0.3,0,0]\nradius=0.25\nconductivity=3')
    arguments = [
        "run",
        tmp_path / "p.toml",
        "--tank",
        tank_file,
        "--snr",
        "1e4",
        "--truncation",
        "8",
        "--mesh-size",
        "0.2",
    ]
    run_here(*arguments, "-o", tmp_path / "one")
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "forms").symlink_to(cache_directory("forms"))
    cli(*arguments, "-o", tmp_path / "two", "--no-plots", ranks=2, env={"EIT3D_CACHE": str(tmp_path / "cache")})
    one, two = (eit3d.load_result(tmp_path / name) for name in ("one", "two"))
    np.testing.assert_allclose(two.conductivity, one.conductivity, rtol=1e-5)
    assert one.relative_l2_error < 0.9 * one.summary["errors"]["constant_l2_error"]
    assert one.tank == eit3d.load_tank(tank_file) and one.truth.max() == pytest.approx(0.6)
    assert len(one.summary["pictures"]) == 4


def test_act5_empty_halves():
    first, second = (eit3d.load_data(outside("act5/saline_opt.mat"), frames=each) for each in ("1-50", "51-100"))
    with pytest.warns(eit3d.Eit3dWarning, match="no signal"):
        assert eit3d.reconstruct(first, reference=second, tank="act5-box").summary["features"] == []
