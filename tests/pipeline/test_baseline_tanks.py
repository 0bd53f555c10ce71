"""Images on a known, uneven baseline, with electrodes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import netcdf_file
from support import FAST, FAST_FLAGS, as_read, cli, off_by, quietly

import eit3d
from eit3d import Ball, Cylinder, Inclusion, Phantom
from eit3d.electrodes.calibration import EmptyTank
from eit3d.fem.forward import baseline_model, tank_model
from eit3d.geometry.baseline import Baseline
from eit3d.geometry.domain import Domain
from eit3d.io.phantom_file import phantom_to_toml

pytestmark = pytest.mark.slow

PLACE = (2.0, -1.0, 0.5)
STATED = Phantom((Inclusion(Cylinder((0, 0, 0), 6.5, 9), 0.04, "core"),), 0.2, "cored", "cm")
BEFORE = STATED.with_factors(np.array([1.05, 0.88]))
AFTER = replace(BEFORE, inclusions=(*BEFORE.inclusions, Inclusion(Ball(PLACE, 2), 3 * 0.04 * 0.88, "ball")))
ON = {"baseline": STATED, "within": "core"}


@pytest.fixture(scope="module")
def recordings(tank_file):
    return [eit3d.forward(each, tank=tank_file) for each in (AFTER, BEFORE)]


def test_the_reduced_model_holds_for_other_values_and_has_their_derivatives(tank_file, comm):
    tank, factors = eit3d.load_tank(tank_file), np.array([1, 1.2])
    baseline = Baseline(Domain(tank).in_unit_ball(STATED), (1,))
    model = replace(tank_model(tank, comm, baseline), uncertain=(1,))
    other = Baseline(baseline.phantom.with_factors(factors))
    before, after = (EmptyTank(each, 0.008) for each in (model, model.with_factors(factors)))
    fall = before.resistance - baseline_model(tank, other, 0.008, comm).empty
    assert before.resistance - after.resistance == pytest.approx(fall, abs=2e-3 * np.abs(fall).max())
    slope = (before.part_changes[0] + after.part_changes[0]) / 2
    assert np.log(1.2) * slope == pytest.approx(fall, abs=5e-3 * np.abs(fall).max())
    sampled = np.einsum("p,pai,paj->ij", model.samples.volumes, before.fields, before.fields)
    assert np.linalg.norm(sampled - before.part_changes[0]) < 0.1 * np.linalg.norm(sampled)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_ball_in_a_core_whose_value_is_off(tank_file, recordings, absolute):
    data, reference = (eit3d.add_noise(each, snr=1e5, seed=seed) for seed, each in enumerate(recordings))
    result = quietly(data, reference=None if absolute else reference, tank=tank_file, truth=AFTER, **ON, **FAST)
    feature = result.summary["features"][0]
    assert off_by(feature, PLACE) < 1 and feature["contrast"] > (1.1 if absolute else 1.4) and not result.warnings
    fitted = result.summary["baseline_conductivities"]
    mixed = 1 + absolute * 3 * 0.4 * (4 / 3 * 2**3) / (6.5**2 * 9)  # Maxwell's formula for the core with its ball
    assert fitted == pytest.approx({"background": 0.21, "core": 0.0352 * mixed}, rel=0.03 if absolute else 0.01)
    assert result.relative_l2_error < result.summary["errors"]["constant_l2_error"]
    assert result.summary["errors"]["inclusions"][0]["true_contrast"] == pytest.approx(3)


def test_the_baseline_itself_is_blank_and_without_it_gets_a_warning(tank_file, recordings):
    data = eit3d.add_noise(recordings[1], snr=1e4)
    assert quietly(data, tank=tank_file, **ON, **FAST).summary["features"] == []
    warnings = " ".join(quietly(data, tank=tank_file, method="linear", **FAST).warnings)
    assert "--baseline" in warnings and "amperes" not in warnings


def test_an_uneven_tissue_outside_the_image_is_no_feature_and_costs_sensitivity(tank_file):
    model = eit3d.ForwardModel(tank_file, "adjacent", None, STATED)
    waves = np.sin(25 * model.points[:, 0] + 1) * np.cos(20 * model.points[:, 2]) * (model.conductivity > 0.1)
    even, uneven = (
        quietly(
            eit3d.add_noise(replace(model.protocol, values=model.predict(model.conductivity * factor**waves)), snr=1e4),
            tank=tank_file,
            **ON,
            **FAST,
        ).summary
        for factor in (1, 1.3)
    )
    assert even["features"] == uneven["features"] == []
    assert uneven["tissue_scatter"] == pytest.approx(np.log(1.3) * waves[waves != 0].std(), rel=0.6)
    assert (uneven["smallest_detectable"] or np.inf) > 1.3 * even["smallest_detectable"]


def test_without_a_baseline_a_difference_is_scored_against_the_true_change(tank_file, recordings):
    errors = quietly(
        recordings[0], reference=recordings[1], tank=tank_file, truth=AFTER, method="linear", **FAST
    ).summary["errors"]
    share = 4 / 3 * 2**3 / (8**2 * 12)
    assert errors["constant_l2_error"] == pytest.approx((4 * share / (1 + 8 * share)) ** 0.5, rel=0.05)
    assert [each["true_contrast"] for each in errors["inclusions"]] == pytest.approx([3])


def test_a_uniform_baseline_changes_nothing(tank_file):
    data, empty = (eit3d.forward(each, tank=tank_file, mesh_size=0.3) for each in ("off-center-ball", "homogeneous"))
    options = {"reference": empty, "tank": tank_file, "truncation": 6, **FAST}
    plain, based = (quietly(data, baseline=each, **options) for each in (None, "homogeneous"))
    assert based.sample(0.9 * plain.points) == pytest.approx(plain.sample(0.9 * plain.points), rel=1e-4)


def test_a_series_and_an_imager_agree_with_one_image(tank_file, recordings, tmp_path):
    data, reference = as_read(recordings, tank_file, "skip-2")
    options = {"reference": reference, "tank": tank_file, "alpha": 1e-3, **ON}
    single = quietly(data, method="linear", image_mesh_size=0.15, **options)
    imager = eit3d.Imager(example=data, **options)
    image = imager(data.values[:, 0])
    assert imager.baseline == pytest.approx(np.full(len(image), 0.0352), rel=0.03)
    assert (np.hypot(*imager.points[:, :2].T) < 0.065).all()
    assert np.median(np.abs(single.sample(imager.points) - image)) < 0.02 * np.ptp(image)
    film = eit3d.series(data, tmp_path, method="linear", **FAST, **options)
    # A frame of a series has a liquid of its own, which takes a little of the change.
    assert film.features["contrast"][0] == pytest.approx((image / imager.baseline).max(), rel=0.03)
    with netcdf_file(tmp_path / "series.exo", mmap=False) as file:
        whole, contrast = (file.variables[f"vals_nod_var{each}"][0] for each in (1, 2))
    assert np.unique(np.round(whole / contrast, 3)) == pytest.approx([0.0352, 0.21], rel=0.04)
    assert "contrast" in (tmp_path / "series.html").read_text()


def test_the_jacobian_on_a_baseline_is_exact(tank_file):
    model = eit3d.ForwardModel(tank_file, "adjacent", None, STATED, mesh_size=0.4, order=1)
    assert set(np.round(model.conductivity, 9)) == {0.2, 0.04}
    step, before, jacobian = model.conductivity * np.sin(40 * model.points[:, 0] + 1), model.predict(), model.jacobian()
    left = [
        np.linalg.norm(model.predict(model.conductivity + h * step) - before - h * jacobian @ step)
        for h in (0.02, 0.01)
    ]
    assert left[0] / left[1] == pytest.approx(4, rel=0.03)


def test_a_complex_change_on_a_complex_baseline(tank_file):
    before = STATED.with_factors(np.array([1 + 0.05j, 1 + 0.15j]))
    after = replace(
        before, inclusions=(*before.inclusions, Inclusion(Ball(PLACE, 2), before.part_values[1] * (1 + 0.6j)))
    )
    data, reference = (eit3d.forward(each, tank=tank_file, mesh_size=0.3) for each in (after, before))
    result = quietly(data, reference=reference, tank=tank_file, baseline=before, within="core", **FAST)
    assert off_by(result.summary["susceptivity_features"][0], PLACE) < 1
    there = np.array(PLACE) / 100
    assert result.sample(there, "imaginary_contrast") > 0.2 and abs(result.sample(there, "contrast") - 1) < 0.2
    assert result.sample(there, "baseline_susceptivity") == pytest.approx(0.006, rel=0.1)


@pytest.mark.parametrize("method", ["edges", "objects"])
def test_refinements_on_two_ranks(tank_file, recordings, tmp_path, method):
    """The first has an empty cache."""
    for name, each in zip(("data", "before"), as_read(recordings, tank_file, "skip-2", 1e5), strict=True):
        eit3d.save_data(each, tmp_path / f"{name}.npz")
    (tmp_path / "b.toml").write_text(phantom_to_toml(STATED, [""]))
    flags = "--reference", "before.npz", "--tank", tank_file, "--baseline", "b.toml", "--within", "core", *FAST_FLAGS
    env = {"EIT3D_CACHE": str(tmp_path / "cache")} if method == "edges" else {}
    cli("reconstruct", "data.npz", *flags, "--refine", method, "-o", "out", ranks=2, cwd=tmp_path, env=env)
    result = eit3d.load_result(tmp_path / "out")
    summary, change = result.summary, result.mesh.sample((result.contrast - 1) / (result.contrast + 2))
    assert off_by(summary["features"][0], PLACE) < 0.5 and summary["data_misfit"] < summary["direct_data_misfit"]
    # So few electrodes cannot tell size from contrast, but they do tell the dipole moment.
    assert result.mesh.quadrature[1] @ change == pytest.approx(0.4 * 4 / 3 * np.pi * 0.02**3, rel=0.15)
    for each in summary["objects"][:1] if method == "objects" else ():
        assert each["conductivity"] == pytest.approx(result.sample(each["center"]), rel=0.01)


def test_a_smooth_baseline_that_is_a_function_and_electrodes_that_are_bands_on_two_ranks(tmp_path):
    (tmp_path / "t.toml").write_text(
        'shape = "cylinder"\nunits = "cm"\nradius = 8\nheight = 12\n'
        "electrode = [{ ring = 2, z = -3, size = [20, 3] }, { ring = 6, z = 3, size = [5, 4] }]"
    )
    code = """
import eit3d
def graded(points):
    return 1 + 0.8 * points[:, 0]
data = eit3d.forward(graded, tank="t.toml", mesh_size=0.25)
for baseline in None, graded:
    summary = eit3d.reconstruct(data, tank="t.toml", baseline=baseline, method="linear", image_mesh_size=0.3).summary
    print(f"{summary['model_misfit']} ")
"""
    done = cli(ranks=2, program=("-c", code), cwd=tmp_path, env={"EIT3D_CACHE": str(tmp_path / "cache")})
    misfits = sorted(map(float, done.stdout.split()))
    assert misfits[1] < 0.01 and misfits[2] > 0.05
