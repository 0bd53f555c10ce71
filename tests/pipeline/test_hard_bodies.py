"""Bodies that are hard to image, under the default settings. Their files are the scorecard's."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import ROOT, quietly

import eit3d
from eit3d import Ball, Inclusion, Phantom
from eit3d.viz.slices import draw_slices
from eit3d.viz.volume import build_scene

pytestmark = pytest.mark.slow

INPUTS = ROOT / "scripts" / "scorecard"
JAR, CAP = INPUTS / "jar.toml", INPUTS / "cap.toml"


@cache
def exact(name):
    options = {"bump": {"degree": 16}, "wall_metal": {}}.get(name, {"degree": 16, "solver": "bem", "tolerance": 1e-6})
    return eit3d.forward(INPUTS / f"{name}.toml", **options)


def in_ball(name, level, seed=0, **options):
    return quietly(eit3d.add_noise(exact(name), level, seed=seed), truth=INPUTS / f"{name}.toml", **options)


@cache
def in_tank(name, tank="ball-32"):
    return eit3d.run(INPUTS / f"{name}.toml", tank=tank, snr=1e4)


@pytest.mark.parametrize("name", ["wall", "wall_metal"])
def test_a_conductor_at_the_wall_shows_on_its_side(name):
    result = in_ball(name, 1e-2)
    change = np.log(result.conductivity)
    peak = result.points[np.abs(change).argmax()]
    assert change.max() > -2 * change.min() and peak[0] > 0.5 and np.linalg.norm(peak[1:]) < 0.2
    assert result.data_misfit < 0.7  # The image accounts for over half of the squared signal.


@pytest.mark.parametrize("refine", ["none", "edges"])
def test_a_core_of_two_within_a_shell_reads_at_most_three(refine):
    result = in_ball("nested", 1e-3, refine=refine)
    assert 1.5 < result.conductivity.max() <= 3


@pytest.mark.parametrize(("name", "tank"), [("ball01", "ball-32"), ("updown", CAP)])
def test_the_table_is_that_of_the_picture(name, tank):
    result = in_tank(name, tank)
    feature, contrasts = result.summary["features"][0], result.conductivity / result.summary["background"]
    assert feature["contrast"] == pytest.approx(contrasts[np.abs(np.log(contrasts)).argmax()], rel=0.01)
    assert np.log(result.sample(feature["position"])) == pytest.approx(np.log(feature["contrast"]), rel=0.1)


@pytest.mark.parametrize(("name", "signs"), [("hollow", [1]), ("nested", [1, -1]), ("big", [1])])
def test_a_connected_object_is_one_feature(name, signs):
    summary = in_tank(name).summary
    assert [np.sign(each["contrast"] - 1) for each in summary["features"]] == signs
    assert np.linalg.norm(summary["features"][0]["position"]) < 0.05 * eit3d.load_tank("ball-32").radius
    assert not summary["warnings"]


def test_a_weak_ball_beside_a_strong_one_is_listed():
    phantom = Phantom([Inclusion(Ball((0.45, 0, 0), 0.25), 10.0), Inclusion(Ball((-0.45, 0, 0), 0.25), 1.5)])
    result = eit3d.run(phantom, tank="ball-32", snr=1e4)
    strong, weak = result.summary["features"]
    props = [each for view in build_scene(result).views for each in view.renderer.GetViewProps()]
    assert f"{weak['contrast'] ** 0.5:.3g}" in " ".join(each.GetInput() for each in props if each.IsA("vtkTextActor"))
    assert strong["position"][0] > 0 > weak["position"][0] and strong["contrast"] > 3 > weak["contrast"] > 1.1


def test_where_the_electrodes_see_little_the_uncertainty_covers_the_truth():
    result, center = in_tank("down", CAP), (-0.2, 0, -0.55)
    assert abs(np.log(result.sample(center) / 2)) < 2 * result.sample(center, "uncertainty")
    assert all(abs(np.log(each["contrast"] / 2)) < 2 * each["uncertainty"] for each in result.summary["features"])
    assert result.sample((0, 0, 0.8), "uncertainty") < 0.3 * result.sample((0, 0, -0.8), "uncertainty")


@pytest.mark.parametrize(
    ("name", "level", "truncation", "center"),
    [("ball2", 1e-2, 7.9, (0.3, 0.15, 0.1)), ("nested", 1e-3, 12.9, (0, 0, 0))],
)
def test_the_uncertainty_at_an_objects_centre_is_no_less_than_the_scatter(name, level, truncation, center):
    results = [in_ball(name, level, seed, truncation=truncation, image_mesh_size=0.2) for seed in range(6)]
    scatter = np.std([np.log(each.sample(center)) for each in results], ddof=1)
    assert 2 / 3 * scatter < results[0].sample(center, "uncertainty") < np.log(2)


def test_two_gaussians_keep_their_slopes_and_the_picture_says_so():
    def conductivity(points):
        high, low = (
            np.exp(-((points - at) ** 2).sum(axis=1) / (2 * 0.17**2)) for at in ([0.35, 0, 0], [-0.35, 0.1, 0])
        )
        return 1 + (high - low / 2) * np.clip(1 - (points**2).sum(axis=1) / 0.98**2, 0, None) ** 0.6

    data = eit3d.add_noise(eit3d.forward(conductivity, degree=16, order=2), 1e-2, seed=0)
    result, line = eit3d.reconstruct(data), np.linspace([0.35, 0, 0], [0.35, 0.9, 0], 181)
    rise = result.sample(line) - 1
    edge = line[rise > 0.1 * rise[0], 1].max() - line[rise > 0.9 * rise[0], 1].max()
    true_edge = 0.17 * (np.sqrt(2 * np.log(10)) - np.sqrt(2 * np.log(1 / 0.9)))
    assert true_edge < edge < np.hypot(true_edge, result.summary["typical_resolution"] / 2)
    assert result.summary["assumption"] == "slopes" and "assuming slopes" in draw_slices(result).get_suptitle()
    assert "assuming edges" in draw_slices(in_tank("ball01")).get_suptitle()


def test_edges_leave_a_smooth_body_no_worse():
    direct, refined = (in_ball("bump", 1e-3, refine=each) for each in ("none", "edges"))
    assert refined.relative_l2_error <= direct.relative_l2_error < 0.03


def test_objects_split_a_pair_of_balls():
    objects = in_ball("pair", 1e-3, refine="objects").summary["objects"]
    assert sorted(each["center"][0] for each in objects) == pytest.approx([-0.225, 0.225], abs=0.03)
    assert [each["conductivity"] for each in objects] == pytest.approx([2, 2], rel=0.2)


@pytest.mark.parametrize("factor", [1.1, 1.3, 2])
@pytest.mark.parametrize("is_own", [False, True])
def test_salt_that_is_added_later_leaves_the_first_frames_blank(factor, is_own, tmp_path):
    empty = eit3d.add_noise(eit3d.forward("homogeneous", tank=JAR, protocol="adjacent"), snr=3000, seed=1)
    exact = eit3d.forward("homogeneous", tank=JAR, protocol="adjacent").values
    values = np.outer(exact, [1] * 10 + [1 / factor] * 10)
    values += np.random.default_rng(0).normal(size=values.shape) * exact.std() / 3000
    reference = {"reference_frames": "1-10"} if is_own else {"reference": empty}
    options = {"tank": JAR, "image_mesh_size": 0.4, "plots": False}
    with warnings.catch_warnings(action="ignore", category=eit3d.Eit3dWarning):
        series = eit3d.series(replace(empty, values=values), tmp_path, **options, **reference)
    assert not (series.features["frame"] <= 10).any() and (series.curve["rms_change"][:10] < 0.01).all()


@pytest.mark.parametrize(("share", "is_listed"), [(0.7, False), (1.3, True)])
def test_smallest_detectable_foretells_what_is_listed(share, is_listed):
    def image(*inclusions):
        phantom = Phantom(inclusions, 0.2, units="m")
        return eit3d.run(phantom, tank=JAR, protocol="adjacent", snr=300, seed=3, image_mesh_size=0.2)

    with pytest.warns(eit3d.Eit3dWarning):
        blank = image()
    diameter = blank.summary["smallest_detectable"]
    assert f"{100 * diameter:.2g} cm" in draw_slices(blank).get_suptitle().replace("\n", " ")
    with warnings.catch_warnings(action="ignore", category=eit3d.Eit3dWarning):
        features = image(Inclusion(Ball((0, 0, 0), share * diameter / 2), 0.4)).summary["features"]
    assert len(features) == is_listed


def test_an_image_that_explains_next_to_nothing_lists_no_feature_and_the_picture_says_why():
    data = eit3d.forward(INPUTS / "wall.toml", tank="ball-32")
    result = quietly(data, reference=eit3d.forward("homogeneous", tank="ball-32"), tank="ball-32", truncation=3)
    assert result.data_misfit > 0.8 and result.summary["features"] == [] and result.conductivity.max() > 1.02
    heading = draw_slices(result).get_suptitle().replace("\n", " ")
    assert "Warning: the image explains the data badly" in heading and "No feature is listed" in heading
