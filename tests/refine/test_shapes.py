import csv
import warnings
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread
from support import (
    BALL_IN_RINGS,
    FAST,
    FAST_FLAGS,
    ROOT,
    as_read,
    ball,
    cli,
    concentric_eigenvalues,
    gap,
    off_by,
    problem_of,
    run_here,
)
from viewers import pvpython

import eit3d
from eit3d import Ball, Box, Inclusion, Phantom
from eit3d.direct.problem import forward_model
from eit3d.fem.forward import BallForward
from eit3d.fem.recipe import MeshRecipe
from eit3d.geometry.cutting import refine_at_surface
from eit3d.geometry.level_set import LevelSet
from eit3d.geometry.shapes import UNIT_BALL
from eit3d.geometry.voxels import Voxels
from eit3d.linear.misfit import all_residuals
from eit3d.refine import refinement, shapes
from eit3d.refine.bodies import Body, parted, room_of, tidied
from eit3d.refine.interfaces import CutSolution
from eit3d.refine.shape_step import Linearization

ROOM = Voxels.mask_of(UNIT_BALL, 64**3)


def solid(*balls, room=ROOM):
    depths = [radius - np.linalg.norm(room.centers - center, axis=-1) for center, radius in balls]
    return LevelSet(replace(room, values=np.max(depths, axis=0)), room.values)


def body(center, radius, contrast, room=ROOM):
    one = solid((center, radius), room=room)
    return Body(one, contrast, one.volume)


def volume_of(radius):
    return 4 / 3 * np.pi * radius**3


def noisy(phantom, level=1e-3, solver="bem"):
    return eit3d.add_noise(eit3d.forward(phantom, solver=solver, degree=8), level, seed=0)


def test_a_level_set_has_the_measures_of_its_ball_and_ends_at_the_wall():
    inner, at_wall = solid(((0.2, 0, 0.1), 0.3)), solid(((1, 0, 0), 0.5))
    assert inner.volume == pytest.approx(volume_of(0.3), rel=0.005) and inner.thickness == pytest.approx(0.3, abs=0.02)
    assert inner.scaled(2).moved(np.ones(3)).level(np.array([2.0, 1, 1.2])) == pytest.approx(1, abs=0.01)
    assert at_wall.volume == pytest.approx(np.pi * 0.5**3 * (8 - 3 * 0.5) / 12, rel=0.02)  # The volume of a lens.


@pytest.mark.parametrize("move", [0.1, 0.004, -0.07])
def test_a_surface_moves_by_what_is_asked_even_within_a_voxel(move):
    moved = solid(((0.1, 0, 0), 0.3)).displaced(lambda points: np.full(len(points), move), 1)
    np.testing.assert_allclose(moved.depths(Ball((0.1, 0, 0), 0.3 + move).surface_points(100)), 0, atol=0.002)


def test_bodies_split_merge_and_lose_their_specks():
    apart = solid(((0.4, 0, 0), 0.2), ((-0.4, 0, 0), 0.3), ((0, 0.6, 0), 0.06))
    volumes = [piece.solid.volume for piece in tidied([Body(apart, 2.0, 1)])]
    assert volumes == pytest.approx([volume_of(0.3), volume_of(0.2)], rel=0.02)
    first = body((0.1, 0, 0), 0.3, 2.0)
    (merged,) = tidied([first, body((-0.1, 0, 0), 0.3, 2.0)])
    assert merged.solid.volume == pytest.approx(2 * volume_of(0.3) - np.pi * 1.4 * 0.4**2 / 12, rel=0.06)
    assert (
        len(tidied([first, body((-0.1, 0, 0), 0.3, 0.5)])) == len(tidied([first, body((0.1, 0, 0), 0.15, 50.0)])) == 2
    )


def test_a_body_parts_at_a_waist_and_nowhere_else():
    dumbbell, bulge = (Body(solid(((x, 0, 0), 0.3), ((-x, 0, 0), 0.25)), 2.0, 1) for x in (0.25, 0.12))
    assert [part.solid.volume for part in parted(dumbbell)] == pytest.approx([volume_of(0.25), volume_of(0.3)], rel=0.1)
    assert parted(bulge) == [bulge]


@pytest.mark.slow
def test_neighbours_that_start_as_one_get_their_own_values(monkeypatch):
    balls = ((0.3, 0, 0), 0.27), ((-0.3, 0, 0), 0.27)
    phantom = Phantom([Inclusion(Ball(*each), value) for each, value in zip(balls, (0.3, 0.6), strict=True)])
    joined = solid(*balls, ((0, 0, 0), 0.12))
    monkeypatch.setattr(shapes, "first_bodies", lambda *_: [Body(joined, 0.45, joined.volume)])
    found = eit3d.reconstruct(noisy(phantom), refine="shapes", **FAST).summary["features"]
    assert sorted(each["contrast"] for each in found) == pytest.approx([0.3, 0.6], rel=0.15)


@pytest.mark.slow
def test_refining_ends_for_a_level_that_jumps(comm):
    mesh = BallForward(MeshRecipe.uniform(UNIT_BALL, 0.4), comm, 2).mesh
    random = np.random.default_rng(0)

    def level(points):
        return np.where(random.uniform(size=len(points)) < 0.02, 1, 9)

    finer, parents = refine_at_surface(mesh, np.arange(len(mesh.cells)), level, 1, 0.05)
    assert len(mesh.cells) < len(finer.cells) == len(parents) < 20 * len(mesh.cells)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [0.001, 3.0, 2 + 1j])
def test_a_concentric_ball_has_the_data_and_the_derivatives_of_the_closed_form(contrast, comm):
    def exact(radius, value=contrast):
        return np.diag(concentric_eigenvalues(3, radius, value))

    model = BallForward(MeshRecipe.uniform(UNIT_BALL, 0.2), comm, 3)
    solution = CutSolution.of(model, [body((0, 0, 0), 0.5, contrast)], 0.4, lambda points: np.ones(len(points), bool))
    (interface,) = solution.interfaces()
    by_radius = np.einsum("f,fai,faj->ij", interface.weights, interface.gradients, interface.gradients)
    assert gap(solution.change, exact(0.5)) < 0.01
    assert gap(by_radius, (exact(0.5001) - exact(0.4999)) / 2e-4) < 0.04
    assert gap(solution.by_contrast(0), (exact(0.5, contrast + 1e-6) - exact(0.5)) / 1e-6) < 0.04


@pytest.mark.slow
def test_the_linear_model_in_a_tank_predicts_a_moved_body(in_rings, rings, comm):
    problem = problem_of(*as_read(in_rings, rings)[:1], comm, as_read(in_rings, rings)[1], rings)
    model, misfits, room = (
        replace(forward_model(problem, 1.5, 0, comm), order=2),
        problem.data.measured,
        room_of(problem),
    )
    before, after = (
        Linearization(CutSolution.of(model, [body((x, 0, 0), 0.25, 4.0, room)], 0.8, problem.allows), misfits)
        for x in (0.2, 0.22)
    )
    (interface,) = before.solution.interfaces()
    predicted = interface.changes(misfits, 0.02 * interface.normals[:, :1])[:, 0]
    found = all_residuals(misfits, before.solution.change) - all_residuals(misfits, after.solution.change)
    found += after.surfaces[0].correction - before.surfaces[0].correction
    assert np.linalg.norm(found - predicted) < 0.15 * np.linalg.norm(found)


@pytest.mark.slow
def test_shapes_are_found_listed_stored_and_drawn(tmp_path):
    box, drop = Box((-0.3, 0, 0), (0.4, 0.6, 0.5)), Ball((0.45, 0.1, 0.1), 0.22)
    phantom = Phantom([Inclusion(box, 2.0), Inclusion(drop, 0.4)])
    result = eit3d.reconstruct(noisy(phantom, solver="fem"), truth=phantom, refine="shapes", **FAST)
    features = result.summary["features"]
    assert result.relative_l2_error < 0.7 * result.summary["direct_l2_error"] and not result.warnings
    assert len(np.unique(result.conductivity)) == 3
    for shape, contrast, volume in (box, 2, 0.12), (drop, 0.4, volume_of(0.22)):
        feature = features[round(result.sample(shape.center, "feature").item()) - 1]
        assert feature["contrast"] == pytest.approx(result.sample(shape.center))
        assert feature["contrast"] == pytest.approx(contrast, rel=0.1)
        assert abs(feature["volume"] - volume) < 3 * feature["volume_uncertainty"] < 0.3 * volume
        assert "contrast_bound" not in feature
        np.testing.assert_allclose(feature["position"], shape.center, atol=0.01)

    eit3d.save_result(result, tmp_path)
    np.testing.assert_array_equal(eit3d.load_result(tmp_path).feature, result.feature)
    surfaces = pyvista.read(tmp_path / "shapes.vtp")
    faces = surfaces.regular_faces
    for number, feature in enumerate(features, start=1):
        surface = pyvista.PolyData.from_regular_faces(
            surfaces.points, faces[surfaces["feature"][faces[:, 0]] == number]
        )
        assert surface.n_open_edges == 0 and surface.volume == pytest.approx(feature["volume"], rel=0.03)
    panel = next(each for each in result.plot(z=0).axes if each.get_title().startswith("refined"))
    assert len(panel.collections[-1].get_segments()) == 2
    eit3d.save_result(eit3d.reconstruct(noisy(ball()), truncation=5, **FAST), tmp_path, plots=False)
    assert not (tmp_path / "shapes.vtp").exists()


@pytest.mark.slow
def test_paraview_shows_the_shapes(tmp_path):
    eit3d.save_result(eit3d.reconstruct(noisy(ball()), refine="shapes", **FAST), tmp_path, plots=False)
    pvpython(
        ROOT / "scripts" / "paraview_view.py",
        tmp_path,
        "--png",
        tmp_path / "view.png",
        "--state",
        tmp_path / "view.pvsm",
    )
    red, green, blue = imread(tmp_path / "view.png")[:, :900, :3].T
    assert ((red - blue > 0.3) & (green - blue > 0.05)).mean() > 0.005  # The orange of a conductor's surface.
    assert "shapes.vtp" in (tmp_path / "view.pvsm").read_text()


@pytest.mark.slow
def test_a_false_object_goes_and_a_missing_one_comes(comm, monkeypatch):
    phantom = Phantom([Inclusion(Ball((0.4, 0, 0), 0.3), 3.0), Inclusion(Ball((-0.4, 0.2, 0), 0.2), 0.3)])
    start = [body((0.35, 0, 0), 0.3, 2.0), body((0, -0.5, 0.3), 0.15, 1.2)]
    monkeypatch.setattr(shapes, "first_bodies", lambda *_: start)
    found = eit3d.reconstruct(noisy(phantom), refine="shapes", **FAST).summary["features"]
    np.testing.assert_allclose([each["position"] for each in found], [(0.4, 0, 0), (-0.4, 0.2, 0)], atol=0.02)


@pytest.mark.slow
def test_one_object_holds_another():
    phantom = Phantom([Inclusion(Ball((0, 0, 0), 0.6), 0.5), Inclusion(Ball((0, 0, 0), 0.3), 2.0)])
    data = eit3d.add_noise(eit3d.forward(phantom, solver="bem", degree=16), 1e-3, seed=0)
    shell, core = eit3d.reconstruct(data, refine="shapes", **FAST).summary["features"]
    assert (shell["contrast"], core["contrast"]) == pytest.approx((0.5, 2), rel=0.2)
    assert shell["volume"] + core["volume"] == pytest.approx(volume_of(0.6), rel=0.03)


@pytest.mark.slow
def test_a_complex_value():
    result = eit3d.reconstruct(noisy(ball(conductivity=2 + 1j)), refine="shapes", **FAST)
    (real,), (imaginary,) = result.summary["features"], result.summary["susceptivity_features"]
    assert real["contrast"] + 1j * imaginary["susceptivity"] == pytest.approx(2 + 1j, rel=0.05)


@pytest.mark.slow
def test_a_smooth_body_keeps_its_direct_image():
    with pytest.warns(eit3d.Eit3dWarning, match="sharp objects do not explain the data; the body may be smooth"):
        result = eit3d.run("smooth-bump", degree=10, noise=1e-3, refine="shapes", **FAST)
    assert result.feature is None and result.direct_conductivity is None and result.relative_l2_error < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("conductivity", [1e-4, 1e3])
def test_a_saturated_rod_has_its_size_and_a_bound(conductivity):
    angles = 2 * np.pi * np.arange(16) / 16
    electrodes = [eit3d.Electrode((0.12 * np.cos(x), 0.12 * np.sin(x), 0), size=(0.025, 0.03)) for x in angles]
    dish = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.12, 0.03), tuple(electrodes), 0.3)
    rod = Phantom([Inclusion(eit3d.Cylinder((4, -3, 0), 3, 10), conductivity)], 0.3, units="cm")
    with warnings.catch_warnings(action="ignore", category=eit3d.Eit3dWarning):
        result = eit3d.run(rod, tank=dish, snr=3e3, mesh_size=0.25, refine="shapes", **FAST)
    (feature,) = result.summary["features"]
    assert feature["volume"] == pytest.approx(np.pi * 0.03**3, rel=0.1) and np.isnan(feature["position"][2])
    assert feature["diameter"] == pytest.approx(0.06, rel=0.05)
    logs = np.log([feature["contrast_bound"], feature["contrast"], conductivity / 0.3]) * np.sign(conductivity - 1)
    assert np.log(3) < logs[0] <= logs[1] < logs[2]


@pytest.mark.slow
def test_readings_on_two_ranks_with_an_empty_cache(in_rings, rings, tmp_path):
    for name, each in zip(("data", "empty"), as_read(in_rings, rings), strict=True):
        eit3d.save_data(each, tmp_path / f"{name}.npz")
    flags = "--reference", "empty.npz", "--tank", rings, "--refine", "shapes", *FAST_FLAGS
    empty = {"EIT3D_CACHE": str(tmp_path / "cache")}
    printed = cli("reconstruct", "data.npz", *flags, "-o", "out", ranks=2, cwd=tmp_path, env=empty).stdout
    assert "volume (cm³)" in printed and "shapes.vtp" in printed
    (feature,) = eit3d.load_result(tmp_path / "out").summary["features"]
    assert off_by(feature, BALL_IN_RINGS) < 0.1 and feature["contrast"] == pytest.approx(5, rel=0.3)
    assert feature["volume"] == pytest.approx(volume_of(0.02), rel=0.15)


@pytest.mark.slow
def test_a_shape_stays_within_its_part_of_a_baseline(rings):
    lung = Inclusion(Ball((-2, 0, 0), 5.5), 0.1, "lung")
    healthy, ill = (
        Phantom(parts, 0.2, units="cm") for parts in ([lung], [lung, Inclusion(Ball((-4, 0, 1), 2.2), 0.3)])
    )
    data, reference = as_read([eit3d.forward(each, tank=rings) for each in (ill, healthy)], rings)
    options = {"reference": reference, "baseline": healthy, "within": "lung", "refine": "shapes"}
    result = eit3d.reconstruct(data, tank=rings, **options, **FAST)
    (feature,) = result.summary["features"]
    assert off_by(feature, (-4, 0, 1)) < 0.2 and feature["contrast"] == pytest.approx(3, rel=0.25)
    np.testing.assert_allclose(result.contrast, np.where(result.feature == 1, feature["contrast"], 1))
    np.testing.assert_allclose(result.baseline[result.feature == 1], 0.1, rtol=0.05)


@pytest.mark.slow
def test_a_part_of_a_baseline_that_changes_throughout_is_one_shape(rings):
    healthy, ill = (Phantom([Inclusion(Ball((0.25, 0, 0), 0.3), value, "lung")]) for value in (0.5, 1.0))
    data, reference = as_read([eit3d.forward(each, tank=rings) for each in (ill, healthy)], rings)
    options = {"baseline": healthy, "within": "lung", "refine": "shapes", **FAST}
    (feature,) = eit3d.reconstruct(data, reference=reference, tank=rings, **options).summary["features"]
    assert feature["contrast"] == pytest.approx(2, rel=0.15)
    assert feature["volume"] == pytest.approx(volume_of(0.3 * 0.128), rel=0.15)


@pytest.mark.slow
def test_a_shape_on_a_baseline_in_the_ball():
    layers = [Inclusion(Ball((0, 0, 0), 0.92), 0.3), Inclusion(Ball((0, 0, 0), 0.85), 1.0, "brain")]
    ill = Phantom([*layers, Inclusion(Ball((0.3, 0.2, 0.3), 0.25), 3.0)])
    options = {"baseline": Phantom(layers), "within": "brain", "refine": "shapes", **FAST}
    (feature,) = eit3d.reconstruct(noisy(ill, 1e-4, "fem"), **options).summary["features"]
    np.testing.assert_allclose(feature["position"], (0.3, 0.2, 0.3), atol=0.03)
    assert feature["contrast"] == pytest.approx(3, rel=0.3)


@pytest.mark.slow
def test_a_metal_in_a_complex_liquid_stays_passive(monkeypatch):
    fit = shapes.fit_shapes

    def turned(*arguments):
        fitted = fit(*arguments)
        return replace(fitted, bodies=[replace(fitted.bodies[0], contrast=0.01 + 10j)])

    monkeypatch.setattr(refinement, "fit_shapes", turned)
    phantom = ball(conductivity=3 + 1j, background=1 + 0.3j)
    result = eit3d.reconstruct(noisy(phantom), refine="shapes", **FAST)
    assert result.conductivity.min() > 0 and result.summary["features"][0]["contrast"] > 0


@pytest.mark.slow
def test_a_study_takes_shapes(tmp_path):
    lines = 'phantoms = "off-center-ball"', 'refine = ["none", "shapes"]', 'solver = "bem"', "degree = 6"
    (tmp_path / "study.toml").write_text("\n".join([*lines, "noise = 1e-3", "image_mesh_size = 0.25"]))
    run_here("study", "study.toml", "-o", "out", cwd=tmp_path)
    with (tmp_path / "out" / "results.csv").open() as file:
        direct, refined = csv.DictReader(file)
    assert float(refined["relative_l2_error"]) < 0.5 * float(direct["relative_l2_error"])
    assert (tmp_path / "out" / refined["directory"] / "shapes.vtp").exists()
