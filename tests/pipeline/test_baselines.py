"""Images on a known, uneven baseline, in the ball."""

from dataclasses import replace

import numpy as np
import pytest
from support import FAST, FAST_FLAGS, ball, cli, gap, quietly

import eit3d
from eit3d import Ball, Inclusion, Phantom
from eit3d.boundary import harmonics
from eit3d.boundary.layers import Layers
from eit3d.cgo.denoising import estimate_noise, truncate_eigenvalues
from eit3d.direct.peeling import peel
from eit3d.geometry.baseline import Baseline

PLACE = (0.25, 0.2, -0.1)


def head(skull=0.05, brain=1.0, *more, background=1.0):
    layers = Inclusion(Ball((0, 0, 0), 0.92), skull, "skull"), Inclusion(Ball((0, 0, 0), 0.85), brain, "brain")
    return Phantom((*layers, *more), background, "head")


def under(layers, change, degree=16):
    """The data of some ellipsoids, given as contrasts, in the core of concentric layers."""
    own, n = Layers.of(layers, degree), harmonics.degrees(degree)
    matrix = eit3d.forward(change, solver="bem", degree=degree).dtn_difference
    inner = np.linalg.solve(np.eye(len(n)) + matrix * own.reflection[n], matrix) * layers.relative(np.zeros((1, 3)))
    matrix = np.diag(own.eigenvalues[n]) + own.transmission[n, None] * inner * own.transmission[n]
    return eit3d.BoundaryData(matrix, layers.background_admittivity)


@pytest.mark.parametrize(("skull", "brain", "value"), [(0.05, 1, 3), (4, 0.3, 0.1), (0.1 + 0.05j, 0.5 - 0.1j, 2 + 1j)])
def test_peeling_concentric_layers_is_exact(comm, skull, brain, value):
    core = Inclusion(Ball((0, 0, 0), 0.5), value * brain)
    data = eit3d.forward(head(skull, brain, core), solver="bem", degree=8)
    found = peel(data, None, Baseline(head(skull, brain)), False, None, comm).matrix
    assert gap(found, eit3d.forward(ball((0, 0, 0), 0.5, value), solver="bem", degree=8).dtn_difference) < 2e-3


@pytest.mark.slow
def test_peeling_ellipsoids_gives_the_data_of_the_stroke_alone(comm):
    """Finite elements on both sides, against boundary integrals. Without the peeling it is a tenth off."""
    whole = eit3d.load_phantom("head-stroke")
    data, alone = eit3d.forward(whole, degree=6), eit3d.forward(Phantom(whole.inclusions[2:]), solver="bem", degree=6)
    healthy = Phantom(whole.inclusions[:2])
    found = peel(data, None, Baseline(healthy), False, None, comm)
    assert gap(found.matrix, alone.dtn_difference) < 0.02 and not found.warnings
    assert found.baseline.within == (2,) and found.noise.share == pytest.approx(0.66 * 0.76 * 0.68, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("value", "skull"), [(3, 0.05), (0.3, 0.0575), (3, 0.0425)])
def test_a_stroke_under_a_skull(value, skull):
    data = eit3d.add_noise(under(head(), ball(PLACE, 0.2, value), 25), 1e-4, seed=0)
    result = quietly(data, baseline=head(skull), image_mesh_size=0.2)
    (feature,) = result.summary["features"]
    assert np.linalg.norm(np.subtract(feature["position"], PLACE)) < 0.08 and not result.warnings
    assert np.log(feature["contrast"]) / np.log(value) > 0.4
    assert result.summary["baseline_conductivities"] == pytest.approx(
        {"background": 1, "skull": 0.05, "brain": 1}, rel=0.01
    )
    assert result.conductivity == pytest.approx(result.baseline * result.contrast)
    assert (result.contrast[np.linalg.norm(result.points, axis=1) > 0.87] == 1).all()
    assert result.sample([[0, 0, 0.885], [0, 0.96, 0]]) == pytest.approx([0.05, 1], rel=0.01)


@pytest.mark.slow
def test_a_healthy_head_is_blank_and_without_its_baseline_gets_a_warning():
    data = eit3d.add_noise(eit3d.forward(head(0.02, 0.2, background=0.4), solver="bem", degree=16), 1e-4)
    result = quietly(replace(data, background=0.4), baseline=head(0.023, 0.22, background=0.44), **FAST)
    assert (result.contrast == 1).all() and result.summary["background"] == pytest.approx(0.4, rel=1e-3)
    assert any("--baseline" in each for each in quietly(data, truncation=4, **FAST).warnings)
    stated = quietly(data, baseline=head(0.023, 0.22, background=0.44), fit="nothing", truncation=3, **FAST).summary
    assert stated["baseline_conductivities"] == pytest.approx({"background": 0.44, "skull": 0.023, "brain": 0.22})


@pytest.mark.slow
def test_layers_of_the_wrong_thickness_get_a_warning():
    thick = Phantom((Inclusion(Ball((0, 0, 0), 0.925), 0.05), Inclusion(Ball((0, 0, 0), 0.845), 1)))
    data = eit3d.add_noise(eit3d.forward(thick, solver="bem"), 1e-4)
    assert any("shapes are wrong" in each for each in quietly(data, baseline=head(), truncation=3, **FAST).warnings)


@pytest.mark.slow
def test_a_uniform_baseline_changes_nothing(small):
    data = eit3d.add_noise(small, 1e-3)
    plain, based = (quietly(data, baseline=each, **FAST) for each in (None, "homogeneous"))
    assert based.sample(plain.points[::7] * 0.99) == pytest.approx(plain.sample(plain.points[::7] * 0.99), abs=1e-6)
    assert not plain.warnings and "notes" not in plain.summary


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.8, 1.1 + 0.2j])
def test_a_background_that_is_not_the_stated_one_is_fitted(heart_lungs, factor):
    wrong = eit3d.BoundaryData(factor * heart_lungs.dtn - np.diag(harmonics.degrees(25)))
    found, right = (quietly(each, truncation=5, **FAST) for each in (wrong, heart_lungs))
    assert found.admittivity == pytest.approx(factor * right.conductivity, rel=2e-3)
    assert "background is fitted" in found.summary["notes"][0]


@pytest.mark.slow
def test_a_reference_cancels_what_the_baseline_lacks():
    scar = Inclusion(Ball((-0.4, 0, 0.2), 0.2), 0.2)
    stroke = Inclusion(Ball(PLACE, 0.2), 2 + 1j)
    data, before = (eit3d.add_noise(under(head(), Phantom(x)), 3e-5, seed=len(x)) for x in ([scar, stroke], [scar]))
    result = quietly(data, reference=before, baseline=head(), **FAST)
    for (feature,) in (result.summary[each] for each in ("features", "susceptivity_features")):
        assert np.linalg.norm(np.subtract(feature["position"], PLACE)) < 0.08
    assert result.sample(scar.shape.center, "contrast") == pytest.approx(1, abs=0.12)


def test_low_rank_keeps_an_object_and_drops_most_noise():
    exact = eit3d.forward(ball(PLACE, 0.2), solver="bem", degree=14)
    noisy = eit3d.add_noise(exact, 2e-3).dtn_difference
    found, noise = truncate_eigenvalues(noisy, estimate_noise(noisy, None))
    errors = [np.linalg.norm(each - exact.dtn_difference) for each in (found, (noisy + noisy.T) / 2)]
    n = harmonics.degrees(14)
    assert errors[0] < errors[1] / 3 and errors[0] == pytest.approx(
        (noise.variances[0][n][:, n].sum() / 2) ** 0.5, rel=0.5
    )
    alone = noisy - exact.dtn_difference
    assert not truncate_eigenvalues(alone, estimate_noise(alone, None))[0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": "brain"}, "give one"),
        ({"baseline": head(), "within": "brian"}, "did you mean 'brain'"),
        ({"baseline": head(), "within": ["brain"]}, "commas"),
        ({"baseline": "head"}, "has units"),
        ({"fit": "everything"}, "auto, nothing, electrodes, shape, contacts, gains, baseline"),
    ],
)
def test_wrong_options_are_refused(small, options, message):
    with pytest.raises(eit3d.InputError, match=message):
        eit3d.reconstruct(small, **options)


@pytest.mark.slow
def test_a_study_and_a_stored_result_on_two_ranks_with_an_empty_cache(tmp_path):
    layer = '[[inclusion]]\nname = "core"\nshape = "ellipsoid"\n'
    layer += "center = [0, 0, 0]\nradii = [0.7, 0.8, 0.7]\nconductivity = 0.5\n"
    (tmp_path / "base.toml").write_text(layer)
    (tmp_path / "p.toml").write_text(
        f'{layer}[[inclusion]]\nshape = "ball"\ncenter = [0.2, 0, 0]\nradius = 0.3\nconductivity = 1.5'
    )
    flags = "--degree", 10, "--mesh-size", 0.3, "--noise", 1e-3, "--baseline", "base.toml", *FAST_FLAGS[:2]
    done = cli(
        "run", "p.toml", *flags, "-o", "out", ranks=2, cwd=tmp_path, env={"EIT3D_CACHE": str(tmp_path / "cache")}
    )
    result = eit3d.load_result(tmp_path / "out")
    assert "fitted baseline" in done.stdout and result.summary["format_version"] == 3
    assert result.summary["pictures"] == ["slices.png", "volume.png", "diagnostics.png", "uncertainty.png"]
    assert result.baseline_phantom.inclusions[0].conductivity == pytest.approx(0.5, rel=0.03)
    (inclusion,) = result.summary["errors"]["inclusions"]
    assert inclusion["true_contrast"] == pytest.approx(3)
    assert inclusion["position_error"] < 0.05
    lists = (
        'baseline = ["none", "base.toml"]\nwithin = "core"\ndegree = 10\nmesh_size = 0.3\nnoise = 1e-3\nabsolute = true'
    )
    (tmp_path / "study.toml").write_text(f'phantoms = "p.toml"\n{lists}\nimage_mesh_size = 0.25')
    without, based = eit3d.run_study(tmp_path / "study.toml", tmp_path / "study").rows
    assert based["relative_l2_error"] < 0.8 * without["relative_l2_error"]
