"""Complex admittivity in the unit ball."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread
from support import FAST, FAST_FLAGS, ROOT, ball, cli, concentric_eigenvalues, dense_scattering, gap, outside, quietly
from viewers import pvpython

import eit3d
from eit3d import BoundaryData
from eit3d.boundary import harmonics
from eit3d.viz.slices import draw_slices

pytestmark = pytest.mark.slow

PHANTOM = "complex-heart-lungs"
METHODS = [
    {},
    {"method": "zero"},
    {"method": "exp"},
    {"method": "calderon"},
    {"preset": "paper", "truncation": 7},
    {"dering": False, "pseudoinverse": True, "truncation": 5, "grid": 6},
]


@pytest.fixture(scope="module")
def exact():
    return eit3d.forward(PHANTOM, solver="bem", degree=18)


@pytest.fixture(scope="module")
def noisy(exact):
    return eit3d.add_noise(BoundaryData(exact.dtn_difference[:121, :121]), 1e-2)


def test_boundary_integrals_against_the_reference(exact):
    reference = eit3d.load_data(outside("reference/complex_heart_lungs_n18.npz"))
    assert gap(exact.dtn_difference, reference.dtn_difference) < 1e-8
    assert eit3d.operator_norm(reference.dtn_difference) == pytest.approx(0.0641058, rel=1e-6)


def test_finite_elements_against_boundary_integrals(exact):
    assert gap(eit3d.forward(PHANTOM, degree=18).dtn_difference, exact.dtn_difference) < 1e-3


@pytest.mark.parametrize("center", [0, 1e-9])
def test_boundary_integrals_against_the_closed_form(center):
    data = eit3d.forward(ball((center, 0, 0), 0.5, 1 + 3j, background=2 - 1j), solver="bem", degree=5)
    assert gap(data.dtn_difference, np.diag(concentric_eigenvalues(5, 0.5, (1 + 3j) / (2 - 1j)))) < 1e-7
    assert (data.background, data.background_susceptivity) == (2, -1)


def test_a_function_keeps_its_imaginary_part():
    def bump(points):
        return (1 + 0.5j) + (1 - 2j) * np.maximum(1 - (points**2).sum(axis=1) / 0.64, 0) ** 3

    edges = np.linspace(0.8, 0, 201)
    values = bump(np.outer(edges[1:] + edges[:-1], [0.5, 0, 0]))
    shells = [eit3d.Inclusion(eit3d.Ball((0, 0, 0), r), value) for r, value in zip(edges, values, strict=False)]
    expected = eit3d.forward(eit3d.Phantom(shells, 1 + 0.5j), solver="bem", degree=4)
    found = eit3d.forward(bump, degree=4, mesh_size=0.25)
    assert gap(found.dtn_difference, expected.dtn_difference) < 2e-3 and found.background_susceptivity == 0.5


@pytest.mark.parametrize("more", [{}, {"pseudoinverse": True, "grid": 5, "truncation": 4}])
def test_the_transform_against_a_dense_solve(noisy, more):
    pairs = quietly(noisy, **{"preset": "paper", "truncation": 7} | more, **FAST).scattering
    some = slice(None, None, len(pairs.t) // 12)
    expected = dense_scattering(noisy.dtn_difference, pairs.xi[some], pairs.zeta[some])
    assert np.abs(pairs.t[some] - expected).max() < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize("model", ["white", "relative", "pattern"])
def test_noise_is_complex_and_its_level_is_found(exact, model):
    data = eit3d.add_noise(exact, 1e-3, noise_model=model)
    noise = data.dtn_difference - exact.dtn_difference
    assert eit3d.operator_norm(noise) == pytest.approx(1e-3) == data.noise_level
    assert np.linalg.norm(noise.imag) == pytest.approx(np.linalg.norm(noise.real), rel=0.2)
    found = quietly(data.dtn_difference, truncation=2, **FAST).summary["estimated_noise"]
    assert 0.4e-3 < found < 1.3e-3


def test_a_noisy_imaginary_part_leaves_the_real_image(small):
    real = eit3d.add_noise(small, 1e-3).dtn_difference
    noise = eit3d.add_noise(small, 1e-1, seed=1).dtn_difference - small.dtn_difference
    plain, spoilt = (eit3d.reconstruct(each, truth="heart-lungs", **FAST) for each in (real, real + 1j * noise))
    assert spoilt.relative_l2_error < 1.02 * plain.relative_l2_error and not spoilt.susceptivity.any()
    with pytest.warns(eit3d.Eit3dWarning, match="times as noisy as the real part"):
        eit3d.reconstruct(real + 1j * (small.dtn_difference + noise / 10), **FAST)


@pytest.mark.parametrize("options", METHODS)
def test_no_imaginary_part_or_a_faint_one_gives_the_real_result(noisy, options):
    matrix = noisy.dtn_difference
    real, zero, faint = (quietly(matrix.real + each, **options, **FAST) for each in (0, 0j, 1e-10j * matrix.imag))
    assert np.array_equal(zero.conductivity, real.conductivity) and zero.susceptivity is None
    assert "background_susceptivity" not in zero.summary and faint.susceptivity.any()
    np.testing.assert_allclose(faint.admittivity, real.conductivity, rtol=0, atol=1e-8)


@pytest.mark.parametrize("options", METHODS)
def test_conjugated_data_gives_the_conjugate(noisy, options):
    one, other = (quietly(each, **options, **FAST) for each in (noisy.dtn_difference, noisy.dtn_difference.conj()))
    np.testing.assert_allclose(other.admittivity, one.admittivity.conj(), rtol=0, atol=1e-8)
    assert one.susceptivity.max() > 0.05


@pytest.mark.parametrize("name", ["heart-lungs", PHANTOM])
def test_a_constant_phase_turns_the_result(name):
    phantom, turn = eit3d.load_phantom(name), np.exp(0.4j)
    options = {"solver": "bem", "degree": 10, "tolerance": 1e-4, "noise": 1e-2, **FAST}
    one, other = (eit3d.run(each, **options) for each in (phantom, phantom.rescaled(1, turn, None)))
    np.testing.assert_allclose(other.admittivity, turn * one.admittivity, rtol=0, atol=1e-8)
    assert other.relative_l2_error == pytest.approx(one.relative_l2_error)


def test_real_keeps_the_currents_in_phase():
    inside, background = 1.01 + 0.52j, 1 + 0.5j
    data = eit3d.forward(ball(conductivity=inside, background=background), solver="bem", degree=6)
    expected = eit3d.forward(ball(conductivity=inside.real), solver="bem", degree=6)
    assert gap(data.real_part().dtn_difference, expected.dtn_difference) < 0.03  # to first order
    assert eit3d.reconstruct(data, real=True, **FAST).susceptivity is None


def test_objects_find_both_parts(exact, tmp_path):
    data = eit3d.add_noise(BoundaryData(exact.dtn_difference[:121, :121]), 1e-3)
    result = eit3d.reconstruct(replace(data, background=2 + 0.5j), refine="objects", **FAST)
    found = sorted(result.summary["objects"], key=lambda each: each["center"][0])
    for each, ratio in zip(found, (0.5 + 0.3j, 2 + 0.6j, 0.5), strict=True):
        miss = each["conductivity"] + 1j * each["susceptivity"] - ratio * (2 + 0.5j)
        assert abs(miss.real) < 4 * each["conductivity_error"] and abs(miss.imag) < 4 * each["susceptivity_error"]
        assert abs(miss) < 0.04 * abs(ratio * 2)
    eit3d.save_result(result, tmp_path, plots=False)
    assert eit3d.load_phantom(tmp_path / "objects.toml") == result.objects


def test_edges_sharpen_both_parts(monkeypatch):
    monkeypatch.setattr("eit3d.refine.unknowns._VOXELS", 32**3)
    phantom = eit3d.Phantom([*ball(conductivity=1 + 0.8j).inclusions, *ball((-0.45, 0, 0.2), 0.3, 0.4).inclusions])
    data = eit3d.add_noise(eit3d.forward(phantom, solver="bem", degree=4), 1e-3)
    direct, refined = (eit3d.reconstruct(data, truth=phantom, refine=each, **FAST) for each in ("none", "edges"))
    for key in ("conductivity_l2_error", "susceptivity_l2_error"):
        assert refined.summary["errors"][key] < 0.9 * direct.summary["errors"][key]
    assert refined.direct_susceptivity.max() == pytest.approx(direct.susceptivity.max(), rel=0.05)


def test_the_command_on_two_ranks_and_its_files(tmp_path):
    options = "--degree", 6, "--mesh-size", 0.3, "--noise", 1e-2, *FAST_FLAGS
    printed = cli("run", PHANTOM, *options, "-o", tmp_path, ranks=2).stdout
    two, one = eit3d.load_result(tmp_path), eit3d.run(PHANTOM, degree=6, mesh_size=0.3, noise=1e-2, **FAST)
    np.testing.assert_allclose(two.admittivity, one.admittivity, rtol=1e-6)
    assert "true susceptivity" in printed and two.phantom == one.phantom
    grid = pyvista.read(tmp_path / "conductivity.vtu")
    assert not any(np.iscomplexobj(grid[name]) for name in grid.point_data)
    assert grid["truth_susceptivity"].max() == 0.6 and grid["imaginary_potential"].any()
    assert len(eit3d.plot(tmp_path)) == 4
    conductivity, susceptivity = [each.images[0].get_array() for each in draw_slices(two).axes if each.images][::6]
    assert (np.nanmax(conductivity), np.nanmax(susceptivity)) == pytest.approx((np.log(2), 0.6))


def test_paraview_shows_the_susceptivity(noisy, tmp_path):
    eit3d.save_result(eit3d.reconstruct(noisy, **FAST), tmp_path, plots=False)
    pvpython(ROOT / "scripts" / "paraview_view.py", tmp_path, "--susceptivity", "--png", tmp_path / "view.png")
    red, green, blue = imread(tmp_path / "view.png")[:, :900, :3].T
    assert ((red - blue > 0.3) & (green - blue > 0.15)).mean() > 0.005  # orange


def test_a_study_shows_both_parts(tmp_path):
    lines = f'phantoms = ["heart-lungs", "{PHANTOM}"]', 'solver = "bem"', "degree = 8", "tolerance = 1e-3"
    (tmp_path / "study.toml").write_text("\n".join([*lines, "noise = 1e-2", "image_mesh_size = 0.25"]))
    eit3d.run_study(tmp_path / "study.toml", tmp_path / "out")
    with (tmp_path / "out" / "results.csv").open() as file:
        real, both = csv.DictReader(file)
    assert real["susceptivity_max"] == "" and 0.2 < float(both["inclusion_1_susceptivity"]) < 0.6
    first, second = (tmp_path / "out" / "report.html").read_text().split("Gallery of the susceptivity")
    assert (first.count("<figure>"), second.count("<figure>")) == (4, 2)


def test_a_complex_map_is_no_difference():
    with pytest.raises(eit3d.InputError, match="looks like Λγ itself"):
        eit3d.reconstruct(np.diag(harmonics.degrees(6) + 0.01j))
