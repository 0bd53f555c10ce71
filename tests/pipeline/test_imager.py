"""`Imager`, and that every command makes the same linear image."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from scipy.interpolate import interpn
from scipy.spatial import KDTree
from support import BALL_IN_RINGS, as_read, ball, cli, off_by, quietly, run_here

import eit3d
from eit3d.electrodes.readings import as_frames

LINEAR = {"method": "linear", "image_mesh_size": 0.2}


@pytest.fixture(scope="module")
def readings(in_rings, rings):
    return as_read(in_rings, rings)


@pytest.fixture(scope="module")
def imager(readings, rings):
    return eit3d.Imager(readings[1], tank=rings, example=readings[0])


def peak(imager, image):
    return np.linalg.norm(100 * imager.points[image.argmax()] - BALL_IN_RINGS)


def frames_of(series, points):
    reader = pyvista.get_reader(series.directory / "series.exo")
    for step in range(reader.number_time_points):
        reader.set_active_time_point(step)
        grid = reader.read()[0][0]
        yield grid["conductivity"][KDTree(grid.points).query(points)[1]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["readings", "in_rings"])
def test_one_frame_and_one_alpha_give_one_image(request, rings, tmp_path, kind):
    data, reference = request.getfixturevalue(kind)
    options = {"reference": reference, "tank": rings, "fit": "nothing"}  # Else each frame has a liquid of its own.
    automatic = eit3d.reconstruct(data, **options, **LINEAR)
    options["alpha"] = automatic.summary["alpha"]
    single, values = eit3d.reconstruct(data, **options, **LINEAR), as_frames(data).values
    contrast = np.ptp(single.conductivity)
    np.testing.assert_allclose(single.conductivity, automatic.conductivity, atol=0.1 * contrast)  # by other weights

    # Beside a stronger frame, which is the typical one.
    film = replace(as_frames(data), values=np.hstack([values, 1.5 * values - 0.5 * as_frames(reference).values]))
    series = eit3d.series(film, tmp_path, plots=False, **options, **LINEAR)
    first, second = frames_of(series, single.points)
    assert series.summary["alpha"] == options["alpha"] and series.summary["typical_frame"] == 2
    np.testing.assert_allclose(first, single.conductivity, atol=2e-3 * contrast)
    assert np.ptp(second) > 1.3 * contrast

    imager = eit3d.Imager(**options)
    axes, cells = zip(*(np.unique(each.round(9), return_inverse=True) for each in imager.points.T), strict=True)
    cube = np.full(list(map(len, axes)), np.nan)
    cube[cells] = imager(values[:, 0])
    interpolated = interpn(axes, cube, single.points, bounds_error=False)
    within = np.isfinite(interpolated)
    assert within.mean() > 0.4
    np.testing.assert_allclose(interpolated[within], single.conductivity[within], atol=0.01 * contrast)


@pytest.mark.slow
def test_a_whole_matrix_has_one_contrast_as_a_frame_and_alone(in_rings, rings, tmp_path):
    options = {"reference": in_rings[1], "tank": rings, "truncation": 12, "directions": 1, "image_mesh_size": 0.2}
    options["fit"] = "nothing"
    (feature,) = eit3d.reconstruct(in_rings[0], **options).summary["features"]
    series = eit3d.series(in_rings[0], tmp_path, full=True, plots=False, **options)
    assert series.features["contrast"] == pytest.approx([feature["contrast"]], rel=1e-5)


def test_frames_come_singly_or_together_and_may_have_gaps(imager, readings):
    data, empty = (each.values[:, 0] for each in readings)
    gap = np.where(readings[0].sense[:, 3] != 0, np.nan, data)
    images = pickle.loads(pickle.dumps(imager))(np.column_stack([data, empty, gap, np.nan * data]))
    np.testing.assert_allclose(images[:, 0], imager(data))
    np.testing.assert_allclose(images[:, 1], imager.background)
    assert imager.background == pytest.approx(0.2, rel=0.01) and peak(imager, images[:, 0]) < 1.2
    assert 0 < np.abs(images[:, 2] - images[:, 0]).max() < 0.1 * np.ptp(images[:, 0]) and np.isnan(images[:, 3]).all()
    with pytest.raises(eit3d.InputError, match=r"shape \(928,\) or \(928, frames\)"):
        imager(images)


@pytest.mark.slow
def test_alpha_follows_the_noise_and_smooths(imager, in_rings, readings, rings):
    noisy = as_read(in_rings, rings, snr=300)
    plain, rough = (eit3d.Imager(each[1], tank=rings) for each in (readings, noisy))
    assert rough.alpha > 5 * plain.alpha and peak(plain, plain(readings[0].values)) < 1.2
    assert eit3d.Imager(noisy[1], tank=rings, example=noisy[0].values).alpha > 5 * imager.alpha
    smooth = eit3d.Imager(readings[1], tank=rings, alpha=1000 * imager.alpha)
    assert np.ptp(smooth(readings[0].values)) < 0.5 * np.ptp(imager(readings[0].values))
    with pytest.raises(eit3d.InputError, match="holds no signal"):
        eit3d.Imager(readings[1], tank=rings, example=readings[1])


def within_reach(first, second):
    """White noise within 5 cm of the ball, and nothing elsewhere."""
    near = np.linalg.norm(100 * first - BALL_IN_RINGS, axis=1) < 5
    return near * (first[:, None] == second).all(axis=2)


@pytest.mark.slow
@pytest.mark.parametrize("regularization", ["noser", "laplace", within_reach])
def test_other_priors_find_the_ball(readings, rings, regularization, tmp_path):
    options = {"tank": rings, "regularization": regularization, **LINEAR}
    result = eit3d.reconstruct(readings[0], reference=readings[1], **options)
    assert off_by(result.summary["features"][0], BALL_IN_RINGS) < 1 and result.data_misfit < 0.6
    eit3d.save_result(result, tmp_path, plots=False)
    stored = json.loads((tmp_path / "summary.json").read_text())
    assert stored["regularization"] == ("custom" if callable(regularization) else regularization)


def test_a_prior_of_ones_own_holds_exactly(readings, rings):
    imager = eit3d.Imager(readings[1], tank=rings, regularization=within_reach)
    changed = imager(readings[0].values[:, 0]) != imager.background
    assert np.array_equal(changed, np.linalg.norm(100 * imager.points - BALL_IN_RINGS, axis=1) < 5)


def test_complex_frames(readings, rings):
    """A change that is turned by a quarter is one of the susceptivity."""
    data, empty = (each.values for each in readings)
    reference = replace(readings[1], values=empty * np.exp(0.1j))
    imager = eit3d.Imager(reference, tank=rings, phase=np.degrees(0.1), alpha=1e-3)
    real, imaginary = (
        imager((empty + 0.01 * unit * (data - empty)) * np.exp(0.1j)) - imager.background for unit in (1, 1j)
    )
    np.testing.assert_allclose(imaginary, 1j * real, atol=0.02 * np.abs(real).max())


@pytest.mark.slow
@pytest.mark.parametrize("current", [1e-3, None])
def test_a_stated_contact_impedance_counts_under_a_protocol(tank_file, current):
    """No reading shows the contact then. Without the current, the tank's background turns it into β."""
    tanks = [replace(eit3d.load_tank(tank_file), contact_impedance=each) for each in (0.05, 1e-4)]
    data, empty = (
        eit3d.forward(each, tank=tanks[0], protocol="adjacent", mesh_size=0.25).values
        for each in ("off-center-ball", "homogeneous")
    )
    options = {"reference": empty, "protocol": "adjacent", "current": current, **LINEAR}
    right, wrong = (quietly(data, tank=each, **options) for each in tanks)
    assert right.summary["model_misfit"] < 0.01 < 0.03 < wrong.summary["model_misfit"]


@pytest.mark.slow
def test_the_linear_method_builds_no_boundary_data(readings, rings, tmp_path, monkeypatch):
    monkeypatch.delattr("eit3d.linear.image.LinearImage.dtn_difference")
    options = {"reference": readings[1], "tank": rings, **LINEAR}
    assert eit3d.reconstruct(readings[0], **options).summary["features"]
    assert eit3d.series(readings[0], tmp_path, plots=False, **options).features["frame"].size


@pytest.mark.slow
def test_a_series_takes_the_window(readings, rings, tmp_path):
    options = {"reference": readings[1], "tank": rings, "truncation": 8, "directions": 1, "image_mesh_size": 0.2}
    sharp, smooth = (
        eit3d.series(readings[0], tmp_path, window=each, plots=False, **options).features
        for each in ("sharp", "smooth")
    )
    assert smooth["contrast"][0] - 1 < 0.8 * (sharp["contrast"][0] - 1) and smooth["diameter"][0] > sharp["diameter"][0]


@pytest.mark.slow
def test_the_options_in_a_study_and_where_they_do_not_apply(tank_file, tmp_path):
    lines = 'phantoms = "off-center-ball"', f'tanks = "{tank_file}"', 'regularization = ["smooth", "noser"]'
    options = "alpha = [1e-4, 1]", 'method = "linear"', "mesh_size = 0.4", "image_mesh_size = 0.4"
    (tmp_path / "s.toml").write_text("\n".join(lines + options))
    rows = eit3d.run_study(tmp_path / "s.toml", tmp_path / "out").rows
    peaks = {(each["regularization"], each["alpha"]): each["conductivity_max"] for each in rows}
    assert all(peaks[name, 1e-4] > peaks[name, 1] > 0.2 for name in ("smooth", "noser"))
    assert "are for electrodes" in run_here("run", "shell", "--alpha", 0.1, "-o", tmp_path / "ball", status=2).stderr


@pytest.fixture(scope="module")
def noisy_matrices(tank_file):
    """Ten empty frames and ten with a ball, and a reference of eight, at 60 dB."""
    phantoms = ball(BALL_IN_RINGS, 2.5, 0.4, background=0.2, units="cm"), "homogeneous"
    data, empty = (eit3d.forward(each, tank=tank_file, mesh_size=0.3) for each in phantoms)
    voltages = np.concatenate([np.repeat(each.voltages, n, axis=2) for each, n in ((empty, 18), (data, 10))], axis=2)
    voltages += 1e-3 * voltages.std() * np.random.default_rng(0).normal(size=voltages.shape)
    return replace(empty, voltages=voltages[..., 8:]), replace(empty, voltages=voltages[..., :8])


@pytest.mark.slow
def test_matrices_of_noise_list_nothing_and_a_lost_one_is_named(noisy_matrices, tank_file, tmp_path):
    film, reference = noisy_matrices
    film = replace(film, voltages=film.voltages * (np.arange(20) != 14))
    with pytest.warns(eit3d.Eit3dWarning, match="frame 15 are missing"):
        series = eit3d.series(film, tmp_path, tank=tank_file, reference=reference, plots=False, **LINEAR)
    assert set(series.features["frame"]) == set(range(11, 21)) - {15}


def test_a_noisy_matrix_without_an_example(noisy_matrices, tank_file):
    imager = eit3d.Imager(noisy_matrices[1], tank=tank_file)
    images = imager(noisy_matrices[0]) - imager.background
    assert max(peak(imager, each) for each in images.T[10:]) < 2
    assert np.abs(images[:, :10]).max() < 0.6 * images[:, 10:].max(axis=0).min()
    assert np.isnan(imager(np.zeros(18 * 17))).all()


def test_an_example_without_an_imaginary_signal_is_named(readings, rings):
    data, reference = (replace(each, values=each.values * np.exp(0.1j)) for each in readings)
    with pytest.warns(eit3d.Eit3dWarning, match="no image shows any"):
        eit3d.Imager(reference, tank=rings, example=data)


@pytest.mark.slow
def test_a_lambda_as_the_prior_on_two_ranks(noisy_matrices, tank_file, tmp_path):
    eit3d.save_data(noisy_matrices[0], tmp_path / "film.npz")
    code = f"""
import eit3d
options = dict(tank={str(tank_file)!r}, reference_frames="1-10", plots=False, **{LINEAR})
print(eit3d.series("film.npz", "out", regularization=lambda a, b: a @ b.T, **options).summary["regularization"])
try:
    eit3d.series("film.npz", "out", regularization=lambda a: a, **options)
except eit3d.InputError:
    print("refused")
"""
    printed = cli(program=("-W", "ignore", "-c", code), ranks=2, cwd=tmp_path).stdout
    assert printed.count("custom") == printed.count("refused") == 2


def test_a_record_counts_by_its_own_drives_and_senses(imager, readings):
    data = readings[0]
    other = replace(data, drive=2 * data.drive, sense=-data.sense, values=-2 * data.values)
    np.testing.assert_allclose(imager(other), imager(data))
    backwards = replace(data, drive=data.drive[::-1], sense=data.sense[::-1], values=data.values[::-1])
    with pytest.raises(eit3d.InputError, match="reading 1 of the record has other electrodes"):
        imager(backwards)
    with pytest.raises(eit3d.InputError, match="has 927 readings, but the imager is for 928"):
        imager(eit3d.Readings(data.drive[1:], data.sense[1:], data.values[1:]))
