"""The three steps as functions, and transforms from files."""

from dataclasses import replace

import numpy as np
import pytest
from support import FAST, ROOT, ball, outside

import eit3d
from eit3d import InputError, conductivity, load_scattering, potential, scattering_transform

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def noisy(small):
    return eit3d.add_noise(small, 1e-3)


@pytest.fixture(scope="module")
def t(noisy):
    return scattering_transform(noisy, truth="heart-lungs", **FAST)


@pytest.fixture(scope="module")
def result(t):
    return conductivity(potential(t))


def test_they_are_reconstruct(noisy, t, result):
    whole = eit3d.reconstruct(noisy, truth="heart-lungs", **FAST)
    for name in ("conductivity", "potential", "uncertainty"):
        assert np.array_equal(getattr(result, name), getattr(whole, name))
    assert np.array_equal(t.t, whole.scattering.t) and t.truncation_radius == whole.truncation_radius
    q = potential(t)
    np.testing.assert_allclose(q(whole.points), whole.potential, atol=1e-9)
    assert q([[[0, 0, 2]]]).tolist() == [[0]]


def test_a_filter_on_t_is_the_window_that_it_stands_for(t):
    shares = np.clip(3 * (1 - np.linalg.norm(t.xi, axis=1) / t.truncation_radius), 0, 1)
    own = conductivity(potential(replace(t, t=t.t * np.sin(np.pi / 2 * shares) ** 2), sharpen=False))
    built_in = conductivity(potential(t, window="smooth", sharpen=False))
    np.testing.assert_allclose(own.conductivity, built_in.conductivity, atol=1e-8)
    assert own.uncertainty is None and "t was edited" in own.summary["notes"][0]
    assert own.data_misfit == pytest.approx(built_in.data_misfit)


def test_pairs_that_are_left_out_count_as_zero_and_an_edit_in_place_is_seen(noisy):
    t = scattering_transform(noisy, truncation=7, directions=1, sharpen=False, **FAST)
    low = np.linalg.norm(t.xi, axis=1) < 5
    fewer = conductivity(potential(replace(t, xi=t.xi[low], zeta=t.zeta[low], t=t.t[low])))
    t.t[~low] = 0
    np.testing.assert_allclose(conductivity(potential(t)).conductivity, fewer.conductivity, atol=1e-10)
    assert np.count_nonzero(fewer.qhat) == low.sum()


@pytest.mark.parametrize("value", [1, 4 + 3j])
def test_a_constant_potential(value, tmp_path):
    result = conductivity(lambda points: np.full(len(points), value))
    radii, root = np.maximum(np.linalg.norm(result.points, axis=1), 1e-9), np.sqrt(value)
    np.testing.assert_allclose(
        result.admittivity, (np.sinh(root * radii) / radii / np.sinh(root)) ** 2, atol=1e-4 * abs(value)
    )
    assert result.warnings == [] and result.data_misfit is None
    eit3d.save_result(result, tmp_path, plots=value == 1)
    np.testing.assert_allclose(eit3d.load_result(tmp_path).admittivity, result.admittivity)


def test_a_potential_in_a_tank_is_per_square_metre():
    tank = replace(eit3d.load_tank("ball-32"), background=0.3)
    result = conductivity(lambda points: 1 / tank.radius**2, tank=tank, **FAST)
    assert result.sample(tank.vessel.center) == pytest.approx(0.3 / np.sinh(1) ** 2, rel=1e-3)


def test_another_potential_is_still_checked_against_the_data(t, result):
    q = potential(t, sharpen=False)
    halved = conductivity(replace(q, function=lambda points: q(points) / 2))
    assert halved.data_misfit > 2 * result.data_misfit and halved.relative_l2_error > result.relative_l2_error


def test_a_potential_of_no_conductivity_is_flagged():
    with pytest.warns(eit3d.Eit3dWarning, match="that of no conductivity"):
        conductivity(lambda points: -15.0, **FAST)


def test_a_stored_result_gives_its_image_again(result, tmp_path):
    eit3d.save_result(result, tmp_path, plots=False)
    for path in (tmp_path, tmp_path / "scattering.npz"):
        again = conductivity(potential(load_scattering(path)))
        np.testing.assert_allclose(again.conductivity, result.conductivity, atol=1e-6)
        assert again.relative_l2_error == pytest.approx(result.relative_l2_error) and again.data_misfit is None
    eit3d.save_qhat(result, tmp_path / "qhat.dat")
    again = conductivity(potential(load_scattering(tmp_path / "qhat.dat", zeta="proportional", **FAST)))
    np.testing.assert_allclose(again.conductivity, result.conductivity, atol=1e-4)


@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
@pytest.mark.parametrize("case", ["flat tank", "baseline", "complex"])
def test_stored_results_of_other_kinds(case, tmp_path):
    if case == "flat tank":
        places = np.pi / 6 * (np.arange(12) + 0.1)
        strips = [eit3d.Electrode((0.1 * np.cos(a), 0.1 * np.sin(a), 0), size=(0.02, 0.03)) for a in places]
        rod = eit3d.Phantom([eit3d.Inclusion(eit3d.Cylinder((4, 0, 0), 3, 9), 0.5)], units="cm")
        dish = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.1, 0.03), strips)
        result = eit3d.run(rod, tank=dish, snr=1e4, sharpen=False, **FAST)  # The q of edges is too rough for this mesh.
    elif case == "baseline":
        known = ball((-0.4, 0, 0), 0.3, 0.5)
        phantom = eit3d.Phantom([*known.inclusions, *ball((0.4, 0, 0), 0.3).inclusions])
        result = eit3d.run(phantom, baseline=known, solver="bem", degree=10, tolerance=1e-4, noise=1e-3, **FAST)
    else:
        result = eit3d.run(ball(conductivity=2 + 1j), solver="bem", degree=10, noise=1e-3, **FAST)
    eit3d.save_result(result, tmp_path, plots=False)
    q = potential(load_scattering(tmp_path))
    np.testing.assert_allclose(conductivity(q).admittivity, result.admittivity, atol=1e-5)
    if case == "flat tank":
        assert np.corrcoef(q(result.points), result.potential)[0, 1] > 0.8


def test_a_result_of_the_first_release():
    (folder,) = (ROOT / "tests/stored/v1/study/cases").iterdir()
    then, now = eit3d.load_result(folder), conductivity(potential(load_scattering(folder)))
    np.testing.assert_allclose(now.sample(0.9 * then.points), then.sample(0.9 * then.points), atol=0.02)


def test_the_transform_of_creitive(heart_lungs):
    theirs = conductivity(potential(load_scattering(outside("creitive/heart_lungs_n25_qhat.dat"), preset="paper")))
    np.testing.assert_allclose(
        theirs.conductivity, eit3d.reconstruct(heart_lungs, preset="paper").conductivity, atol=5e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: potential(t.t), "potential takes"),
        (lambda t: potential(replace(t, t=t.t[1:])), "must have the shapes"),
        (lambda t: potential(replace(t, t=t.t * np.nan)), "must be finite"),
        (lambda t: potential(replace(t, xi=1.01 * t.xi)), "none of the"),
        (lambda t: potential(t, truncation=5), "belongs to another step"),
        (lambda t: potential(t, sharpn=False), "sharpen"),
        (lambda t: conductivity(t), "q must be"),
        (lambda t: conductivity(lambda points: points, **FAST), "q must map"),
        (lambda t: conductivity(lambda points: np.inf, **FAST), "finite"),
        (lambda t: conductivity(lambda points: 1, refine="edges", **FAST), "needs the data"),
    ],
)
def test_refusals(t, call, message):
    with pytest.raises(InputError, match=message):
        call(t)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: lines[1:], "not a qhat file"),
        (lambda lines: lines[:-1], "truncated"),
        (lambda lines: [*lines[:-1], lines[1]], "its frequencies are not"),
        (lambda lines: [*lines[:5], "1 2 3 nan 0", *lines[6:]], "line 6"),
    ],
)
def test_a_damaged_qhat_file(result, tmp_path, spoil, message):
    eit3d.save_qhat(result, path := tmp_path / "qhat.dat")
    path.write_text("\n".join(spoil(path.read_text().splitlines())) + "\n")
    with pytest.raises(InputError, match=message):
        load_scattering(path)
