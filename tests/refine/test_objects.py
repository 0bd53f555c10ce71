import csv
import warnings

import numpy as np
import pytest
from support import BALL_IN_RINGS, FAST, FAST_FLAGS, as_read, ball, cli, problem_of, run_here

import eit3d
from eit3d import Ball, Ellipsoid, Inclusion, Phantom
from eit3d.errors import ComputationError
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.refine import ellipsoids, refinement
from eit3d.refine.objects import fit_objects

TILTED = Ellipsoid((-0.3, 0.2, 0.1), (0.4, 0.25, 0.15), ((1, 1, 0), (-1, 1, 1), (1, -1, 2)))


def noisy(phantom, level, seed=0):
    return eit3d.add_noise(eit3d.forward(phantom, solver="bem", degree=8, tolerance=1e-5), level, seed=seed)


def searched(phantom, balls, comm):
    start = np.array([ellipsoids.first_guess(np.array(center), *rest, UNIT_BALL) for center, *rest in balls])
    return fit_objects(start, *refinement.object_models(problem_of(noisy(phantom, 1e-3), comm), comm), comm)


def test_ten_numbers_hold_an_ellipsoid(comm):
    numbers = ellipsoids.parameters_of(
        np.array(TILTED.center), TILTED.frame.T * TILTED.half_widths**2 @ TILTED.frame, 3
    )
    np.testing.assert_allclose(ellipsoids.shape_of(numbers).level(TILTED.surface_points(50)), 1)


@pytest.mark.slow
def test_objects_are_found_and_written_as_a_phantom(tmp_path):
    phantom = Phantom([Inclusion(TILTED, 0.6), Inclusion(Ball((0.45, -0.2, 0), 0.25), 6)], background=2)
    result = eit3d.reconstruct(noisy(phantom, 1e-3), truth=phantom, refine="objects", sharpen=False, **FAST)
    assert result.relative_l2_error < 0.25 * result.summary["direct_l2_error"]
    found = sorted(result.objects.inclusions, key=lambda each: each.conductivity)
    for each, true in zip(found, phantom.inclusions, strict=True):
        assert type(each.shape) is type(true.shape) and each.conductivity == pytest.approx(true.conductivity, rel=0.04)
        np.testing.assert_allclose(each.shape.level(true.shape.surface_points(50)), 1, atol=0.03)
    assert (
        len(np.unique(result.conductivity)) == 3 and (np.ptp(result.conductivity[result.mesh.cells], axis=1) == 0).all()
    )

    eit3d.save_result(result, tmp_path)
    assert eit3d.load_phantom(tmp_path / "objects.toml") == result.objects == eit3d.load_result(tmp_path).objects
    run_here("run", tmp_path / "objects.toml", "--solver", "bem", "--degree", 6, *FAST_FLAGS, "-o", tmp_path / "again")
    eit3d.save_result(eit3d.load_result(tmp_path / "again"), tmp_path, plots=False)
    assert not (tmp_path / "objects.toml").exists()


def test_standard_errors_are_the_scatter_over_many_draws_of_noise(comm):
    truth, misses = ellipsoids.first_guess(np.array([0.3, 0.1, -0.2]), 0.35, 2, UNIT_BALL), []
    exact = eit3d.forward(ball(), solver="bem", degree=6)
    for seed in range(40):
        fitter, _ = refinement.object_models(problem_of(eit3d.add_noise(exact, 3e-3, seed=seed), comm), comm)
        fit = fitter.as_balls(truth[None], np.array([True]))
        found = ellipsoids.FittedObject.of(fit.objects[0], fit.covariance)
        offsets = *np.subtract(found.center, (0.3, 0.1, -0.2)), found.radii[0] - 0.35, found.conductivity - 2
        misses.append(np.divide(offsets, [*found.center_error, found.radii_error[0], found.conductivity_error]))
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(misses), axis=0)), 1, atol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inclusions", "start"),
    [
        ([((0.4, 0, 0), 0.3, 30), ((-0.4, 0.2, 0), 0.2, 0.8)], [((0.4, 0, 0), 0.3, 10)]),
        ([((0.4, 0, 0), 0.3, 3)], [((0.4, 0, 0), 0.3, 2), ((-0.3, 0, 0), 0.2, 0.6)]),
        ([((0.3, 0.2, 0), 0.22, 0.3), ((-0.3, 0.2, 0), 0.22, 0.3)], [((0, 0.2, 0), 0.35, 0.5)]),
    ],
    ids=["a faint one is added", "a ghost is dropped", "twins are parted"],
)
def test_the_data_decides_the_number(inclusions, start, comm):
    found = searched(Phantom([Inclusion(Ball(*shape), value) for *shape, value in inclusions]), start, comm)
    centers = sorted(each.center for each in found.described(1.0))
    np.testing.assert_allclose(centers, sorted(center for center, *_ in inclusions), atol=0.02)
    assert found.warnings == []


@pytest.mark.slow
def test_what_is_no_ellipsoid_gets_a_warning():
    with pytest.warns(eit3d.Eit3dWarning, match="ellipsoids do not explain the data"):
        eit3d.reconstruct(noisy("shell", 1e-3), refine="objects", **FAST)


@pytest.mark.slow
def test_a_ball_in_a_tank_from_readings_on_two_ranks(in_rings, rings, tmp_path):
    for name, each in zip(("data", "empty"), as_read(in_rings, rings), strict=True):
        eit3d.save_data(each, tmp_path / f"{name}.npz")
    flags = "--reference", "empty.npz", "--tank", rings, "--refine", "objects", *FAST_FLAGS
    assert "radii (cm)" in cli("reconstruct", "data.npz", *flags, "-o", "out", ranks=2, cwd=tmp_path).stdout
    found = eit3d.load_phantom(tmp_path / "out" / "objects.toml")
    (only,) = found.inclusions
    assert found.units == "m" and found.background == pytest.approx(0.2, rel=0.02)
    np.testing.assert_allclose(100 * np.array(only.shape.center), BALL_IN_RINGS, atol=0.1)
    np.testing.assert_allclose(100 * only.shape.half_widths, 2, rtol=0.15)


@pytest.mark.slow
def test_objects_in_a_flat_tank_are_rods(tmp_path):
    lines = (
        'shape = "cylinder"',
        'units = "cm"',
        "radius = 12",
        "height = 3",
        "electrode = [{ ring = 16, z = 0, size = [2.5, 3] }]",
    )
    (tmp_path / "flat.toml").write_text("\n".join(lines))
    rod = Phantom([Inclusion(eit3d.Cylinder((4, -3, 0), 3.5, 10), 0.1)], 0.3, units="cm")
    with warnings.catch_warnings(action="ignore", category=eit3d.Eit3dWarning):
        result = eit3d.run(rod, tank=tmp_path / "flat.toml", snr=3e3, mesh_size=0.25, refine="objects", **FAST)
    (found,) = result.summary["objects"]
    np.testing.assert_allclose(100 * np.array([*found["center"], *found["radii"][1:]]), [4, -3, 0, 3.5, 3.5], atol=0.3)
    assert found["conductivity"] == pytest.approx(0.1, rel=0.25) and result.data_misfit < 0.1


@pytest.mark.slow
def test_a_failure_leaves_the_direct_result(small, monkeypatch):
    def fail(*_):
        raise ComputationError("no room")

    monkeypatch.setattr(refinement, "fit_objects", fail)
    with pytest.warns(eit3d.Eit3dWarning, match='objects"` failed, so the result is the direct image: no room'):
        result = eit3d.reconstruct(small, refine="objects", truncation=7, **FAST)
    np.testing.assert_array_equal(result.conductivity, eit3d.reconstruct(small, truncation=7, **FAST).conductivity)
    assert result.objects is None


@pytest.mark.slow
def test_a_study_compares_refinements(tmp_path):
    lines = 'phantoms = "random-wide-7..7"', 'refine = ["none", "objects"]', 'solver = "bem"', "degree = 8"
    (tmp_path / "study.toml").write_text("\n".join([*lines, "noise = 1e-3", "image_mesh_size = 0.25"]))
    run_here("study", "study.toml", "-o", "out", cwd=tmp_path)
    with (tmp_path / "out" / "results.csv").open() as file:
        direct, refined = csv.DictReader(file)
    assert (direct["phantom"], refined["refine"]) == ("random-wide-7", "objects")
    assert float(refined["data_misfit"]) < 0.1 * float(direct["data_misfit"])
    assert (tmp_path / "out" / refined["directory"] / "objects.toml").exists()
